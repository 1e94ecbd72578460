"""From a checked setup to the arrays that the compiled episode logic reads."""

import math

import numpy as np

from dpsgym.analysis.linear import linearise
from dpsgym.analysis.steady import steady_state
from dpsgym.envs.episodes import EpisodeConfig
from dpsgym.scenarios.setup import Setup
from dpsgym.scenarios.starts import Steady
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.solver import Solver

SETTLING_TIMES = 5  # that a mismatched plant gets to reach its own steady state
MAX_SETTLING_STEPS = 20_000


def make_config(setup: Setup, solver: Solver) -> EpisodeConfig:
    problem, scenario = setup.problem, setup.scenario
    plant, sensors = problem.plant, problem.sensors
    nominal = np.concatenate([plant.values(), np.zeros(len(plant.outputs))])
    first_setpoint = len(nominal) - len(plant.outputs)
    channels = {name: first_setpoint + k for k, name in enumerate(plant.output_names)}
    spans = np.array([nominal, nominal]).T
    spans[: len(plant.inputs)] = plant.bounds.T
    for name, span in scenario.mismatch.items():
        spans[plant.value_index(name)] = span
    for name, span in scenario.random_setpoints.items():
        spans[channels[name]] = span
    hold = problem.settling_time
    groups = [(first_setpoint, len(channels), hold, hold / 4)] * bool(scenario.random_setpoints)
    groups += [(plant.value_index(name), 1, hold, hold) for name in scenario.stepped]
    schedules = [(channels[name], pairs) for name, pairs in scenario.setpoints.items()]
    schedules += [(plant.value_index(name), pairs) for name, pairs in scenario.disturbances.items()]
    events = sorted((time, channel, value) for channel, pairs in schedules for time, value in pairs)
    start = scenario.start.tabulate(solver)
    if not np.isfinite(start.profiles).all():
        raise ValueError("With these parameters the start is not finite. Choose milder values.")
    indices = [sensors.output_sensor_index(plant, output) for output in sensors.measured_outputs]
    return EpisodeConfig(
        stepper=solver.stepper,
        sample_time=problem.sample_time,
        steps=setup.steps,
        reward_scale=setup.reward_scale,
        move_penalty=setup.move_penalty,
        worst_square=_worst_error(setup, solver) ** 2,
        start_shape=np.array(start.shape),
        start_states=pad(start.profiles).reshape(len(start.profiles), -1),
        start_inputs=start.inputs,
        settling_steps=_settling_steps(setup, start.inputs[len(start.inputs) // 2]),
        nominal=nominal,
        lows=spans[:, 0],
        highs=spans[:, 1],
        drawn=np.array([plant.value_index(name) for name in scenario.mismatch]),
        groups=np.reshape(groups, (-1, 4)),
        events=np.reshape(events, (-1, 3)),
        noise=2 * scenario.noise,
        sensor_fields=np.array([field for field, _ in sensors.points]),
        sensor_weights=pad(solver.grid.interpolation([at for _, at in sensors.points])),
        measured_channels=np.array(sensors.parameters),
        measured_outputs=np.array(sensors.measured_outputs),
        output_sensor_index=np.array([-1 if index is None else index for index in indices]),
        centres=np.array(sensors.centres),
        gains=1 / np.array(sensors.scales),
    )


def _settling_steps(setup: Setup, inputs: np.ndarray) -> int:
    """A steady start is the nominal plant's, so a stable plant that differs is left to settle."""
    problem, start = setup.problem, setup.scenario.start
    if not (setup.scenario.mismatch and isinstance(start, Steady)):
        return 0
    plant = problem.plant
    if linearise(plant, steady_state(plant, inputs=inputs), 12).eigenvalues[0].real > 0:
        return 0
    steps = math.ceil(SETTLING_TIMES * problem.settling_time / problem.sample_time)
    return min(steps, MAX_SETTLING_STEPS)


def _worst_error(setup: Setup, solver: Solver) -> float:
    """The plant's, plus however far the scenario's setpoints lie outside their usual range."""
    plant, ranges = setup.problem.plant, setup.benchmark.setpoint_ranges
    worst = plant.worst_error
    if worst is None:
        # The error at flat profiles one whole range beyond either end of each field's range.
        reach = 3 * plant.field_spreads
        middle, targets = solver.pointwise.typical(), np.mean(list(ranges.values()), axis=1)
        ends = [solver.pointwise.outputs(middle + s * reach, plant.values()) for s in (-1, 1)]
        gaps = np.nan_to_num(np.abs(np.array(ends) - targets), posinf=0.0).max(axis=0)
        worst = float(np.linalg.norm(gaps + np.ptp(list(ranges.values()), axis=1)))
    beyond = [
        max(max(ranges[name][0] - value, value - ranges[name][1], 0.0) for _, value in pairs)
        for name, pairs in setup.scenario.setpoints.items()
    ]
    return worst + math.hypot(*beyond)
