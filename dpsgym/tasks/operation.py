"""`operate`: the rule by which every plant gets its ramps, drift, actuators and instruments."""

from collections.abc import Sequence

import numpy as np

from dpsgym.discretise.sections import whole_fields
from dpsgym.model import Plant
from dpsgym.tasks.equipment import lag_of_decay
from dpsgym.tasks.equipment_keywords import ByName
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.starts import AtRest

# These four times are fractions of the plant's settling time.
DRIFT_TIME = 1 / 2  # a drift's correlation time
ACTUATOR_DECAY = 1 / 20  # the time in which an actuator's gap shrinks by a factor of e
STROKE_TIME = 1 / 4  # the time that an actuator needs from one bound to the other
ANALYSIS_TIME = 1 / 10  # an analyser's delay and period: it takes a sample as it shows the last

# The values that `operate` has for the fields of `Scenario` with these names.
MOVE_PENALTY = 0.03
CONSTRAINT_PENALTY = 10.0
FLOOR_ERROR = 0.01


def operate_scenario(
    plant: Plant,
    robust: Scenario,
    sample_time: float,
    settling_time: float,
    analysers: Sequence[str],
) -> Scenario:
    """Return the scenario `operate`, which has the duration, setpoints and noise of `robust`.

    The parameters that step in `robust` drift instead, by up to their spreads.

    Args:
        analysers: the fields and outputs that are read late and seldom.
    """
    drift = {
        parameter.name: {"size": parameter.spread, "time": DRIFT_TIME * settling_time}
        for parameter in plant.parameters
        if parameter.name in robust.stepped and parameter.spread
    }
    actuators = {
        entry.name: {
            "lag": lag_of_decay(ACTUATOR_DECAY * settling_time, sample_time),
            "rate": 2 * entry.spread / (STROKE_TIME * settling_time),
        }
        for entry in plant.inputs
    }
    noise = float(np.mean(robust.noise))
    return Scenario(
        robust.duration,
        AtRest(robust.random_setpoints),
        random_setpoints=robust.random_setpoints,
        noise=robust.noise,
        ramps=True,
        preview=settling_time,
        drift=drift,
        actuators=actuators,
        instruments=_instruments(plant, noise, analysers, ANALYSIS_TIME * settling_time),
        move_penalty=MOVE_PENALTY,
        constraint_penalty=CONSTRAINT_PENALTY,
        borrows=(),
        floor_error=FLOOR_ERROR,
        about="Previewed ramps and drift, with real actuators and instruments.",
    )


def _instruments(
    plant: Plant, noise: float, analysers: Sequence[str], analysis_time: float
) -> ByName:
    """Return the settings of the instruments.

    A field's sensor has a bias of up to the standard deviation of its noise, and an output's has
    none. An output that is an analysed field at a point is analysed too.
    """
    instruments: dict[str, dict[str, object]] = {}
    for name in whole_fields(plant):
        centre = plant.field_names[plant.rows_of(name)[0]]  # The other radii depend on the grid.
        instruments[centre] = {"bias": (-noise, noise)}

    analysed = list(analysers)
    for k, name in enumerate(plant.output_names):
        instruments[name] = {"bias": 0.0}
        point = plant.output_point(k)
        if point:
            field_index, _ = point
            if plant.field_names[field_index] in analysers:
                analysed.append(name)

    for name in analysed:
        instruments[name] |= {"delay": analysis_time, "period": analysis_time}
    return instruments
