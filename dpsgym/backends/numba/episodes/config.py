"""From a checked setup to the arrays that the compiled episode logic reads."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import INTERVALS
from dpsgym.analysis.linear import linearise
from dpsgym.analysis.steady import NoSteadyState, steady_state
from dpsgym.backends.numba.episodes.layout import EpisodeConfig, Schedules, Sensing
from dpsgym.backends.numba.monitor import monitor_of
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.grids import Grid
from dpsgym.tasks.scenario import SHIFT, Schedule
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.starts import AtRest, Steady

SETTLING_TIMES = 5  # that a mismatched plant gets to reach its own steady state
MAX_SETTLING_STEPS = 20_000
DIVERGENCE = 20  # times the worst error, past which a plant with no limits has run away


def make_config(setup: Setup, solver: Solver) -> EpisodeConfig:
    problem, start = setup.problem, setup.scenario.start.tabulate(solver)
    if not np.isfinite(start.profiles).all():
        raise ValueError("With these parameters the start is not finite. Choose milder values.")
    worst = _worst_error(setup, solver)
    return EpisodeConfig(
        stepper=solver.stepper,
        monitor=monitor_of(solver),
        schedules=_schedules(setup),
        sensing=_sensing(setup, solver),
        reward_scale=problem.reward_scale,
        move_penalty=problem.move_penalty,
        constraint_penalty=problem.constraint_penalty,
        worst_error=worst,
        error_limit=math.inf if problem.plant.limits else DIVERGENCE * worst,
        approaches=np.array([own.approach(problem.sample_time) for own in setup.true_actuators]),
        reaches=np.array([own.rate * problem.sample_time for own in setup.true_actuators]),
        start_shape=np.array(start.shape),
        start_states=pad(start.profiles).reshape(len(start.profiles), -1),
        start_inputs=start.inputs,
        settling_steps=_settling_steps(setup, start.inputs[len(start.inputs) // 2]),
    )


def _events(schedules: Mapping[str, Schedule], channel: Callable[[str], int]) -> Array:
    rows = [(time, channel(name), value) for name, own in schedules.items() for time, value in own]
    return np.reshape(sorted(rows), (-1, 3))


def _schedules(setup: Setup) -> Schedules:
    problem, scenario, plant = setup.problem, setup.scenario, setup.problem.plant
    nominal = np.concatenate([plant.values(), np.zeros(len(plant.outputs))])
    first_setpoint = len(nominal) - len(plant.outputs)
    channels = {name: first_setpoint + k for k, name in enumerate(plant.output_names)}
    spans, gaps = np.array([nominal, nominal]).T, np.zeros(len(nominal))
    spans[: len(plant.inputs)] = plant.bounds.T
    for name, span in scenario.mismatch.items():
        spans[plant.value_index(name)] = span
    for name, span in scenario.random_setpoints.items():
        spans[channels[name]] = span
    gaps[[plant.value_index(name) for name in setup.offsets]] = 1 / SHIFT
    hold, is_random, dt = (
        problem.settling_time,
        bool(scenario.random_setpoints),
        problem.sample_time,
    )
    groups = [(first_setpoint, len(channels), hold, hold / 4)] * is_random
    groups += [(plant.value_index(name), 1, hold, hold) for name in scenario.stepped]
    drifts = [(plant.value_index(d.name), d.decay(dt), d.shock(dt), d.size) for d in problem.drift]
    return Schedules(
        sample_time=dt,
        steps=setup.steps,
        first_setpoint=first_setpoint,
        nominal=nominal,
        lows=spans[:, 0],
        highs=spans[:, 1],
        gaps=gaps,
        drawn=np.array([plant.value_index(name) for name in scenario.mismatch]),
        groups=np.reshape(groups, (-1, 4)),
        setpoint_groups=is_random,
        disturbances=_events(scenario.disturbances, plant.value_index),
        setpoints=_events(scenario.setpoints, channels.__getitem__),
        longest_ramp=hold * (scenario.ramps and is_random),
        preview=problem.sensors.preview,
        drifts=np.reshape(drifts, (-1, 4)),
        dips=np.reshape(
            [(plant.value_index(d.name), d.fraction, d.time, d.every) for d in problem.dips],
            (-1, 4),
        ),
    )


def _sensing(setup: Setup, solver: Solver) -> Sensing:
    plant, sensors, instruments = setup.problem.plant, setup.problem.sensors, setup.true_instruments
    indices = [sensors.output_sensor_index(plant, output) for output in sensors.measured_outputs]
    delays = np.array([own.delay for own in instruments], int)
    periods = np.array([own.period or 1 for own in instruments], int)
    slots = -(-delays // periods) + 1
    names = [own.name if own.period else None for own in instruments]
    errors = [
        (2 * own.noise, *np.multiply(own.bias, size))
        for own, size in zip(instruments, sensors.ranges, strict=True)
    ]
    return Sensing(
        sensor_fields=np.array([field for field, _ in sensors.points]),
        sensor_weights=pad(solver.grid.interpolation([at for _, at in sensors.points])),
        measured_channels=np.array(sensors.parameters),
        measured_outputs=np.array(sensors.measured_outputs),
        output_sensor_index=np.array([-1 if index is None else index for index in indices]),
        timing=np.column_stack([delays, periods, np.cumsum(slots) - slots, slots]),
        errors=np.reshape(errors, (-1, 3)),
        aged=np.array([names.index(name) for name in sensors.ages]),
        noise_stride=sensors.parts.inputs.stop,  # so that a preview leaves the noise as it is
        centres=np.array(sensors.centres),
        gains=1 / np.array(sensors.scales),
    )


def _settling_steps(setup: Setup, inputs: Array) -> int:
    """A steady start is the nominal plant's, so a stable plant that differs is left to settle."""
    problem, start = setup.problem, setup.scenario.start
    if not (setup.scenario.mismatch and isinstance(start, Steady | AtRest)):
        return 0
    plant = problem.plant
    try:
        steady = steady_state(plant, inputs=inputs)
    except NoSteadyState:
        return 0
    is_smooth = steady.grid == Grid(plant.length, INTERVALS, spectral=True)
    if linearise(plant, steady, 12 if is_smooth else None).growth_rate >= 0:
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
