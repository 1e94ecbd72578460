"""`operate`: the rule by which every plant gets its ramps, drift, actuators and instruments."""

from collections.abc import Sequence

import numpy as np

from dpsgym.model import Plant
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.starts import AtRest

# Times are fractions of the plant's settling time.
DRIFT_TIME = 1 / 2
ACTUATOR_LAG = 1 / 20
STROKE_TIME = 1 / 4  # that an actuator needs from one bound to the other
ANALYSIS_TIME = 1 / 10  # an analyser takes the next sample as it shows the last
MOVE_PENALTY = 0.03
CONSTRAINT_PENALTY = 10.0
FLOOR_ERROR = 0.01


def operate(
    plant: Plant, robust: Scenario, settling_time: float, analysers: Sequence[str]
) -> Scenario:
    """A sensor's bias is up to the standard deviation of its noise."""
    noise = float(np.mean(robust.noise))
    analysis = ANALYSIS_TIME * settling_time
    bias = -noise, noise
    instruments: dict[str, dict[str, object]] = {name: {"bias": bias} for name in plant.field_names}
    instruments |= {name: {"bias": 0.0} for name in plant.output_names}
    places = {name: plant.output_point(k) for k, name in enumerate(plant.output_names)}
    outputs = [name for name, at in places.items() if at and plant.field_names[at[0]] in analysers]
    for name in (*analysers, *outputs):
        instruments[name] |= {"delay": analysis, "period": analysis}
    return Scenario(
        robust.duration,
        AtRest(robust.random_setpoints),
        random_setpoints=robust.random_setpoints,
        noise=robust.noise,
        ramps=True,
        preview=settling_time,
        drift={
            entry.name: {"size": entry.spread, "time": DRIFT_TIME * settling_time}
            for entry in plant.parameters
            if entry.name in robust.stepped and entry.spread
        },
        actuators={
            entry.name: {
                "lag": ACTUATOR_LAG * settling_time,
                "rate": 2 * entry.spread / (STROKE_TIME * settling_time),
            }
            for entry in plant.inputs
        },
        instruments=instruments,
        move_penalty=MOVE_PENALTY,
        constraint_penalty=CONSTRAINT_PENALTY,
        borrows=(),
        floor_error=FLOOR_ERROR,
        about="Previewed ramps and drift, with real actuators and instruments.",
    )
