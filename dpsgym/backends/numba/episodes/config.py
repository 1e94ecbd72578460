"""Laying out a checked `Setup` as the `EpisodeConfig` that the compiled episode logic reads."""

from collections.abc import Callable, Mapping

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.backends.numba.episodes.equipment_config import make_actuation, make_sensing
from dpsgym.backends.numba.episodes.layout import EpisodeConfig, Loss, Schedules
from dpsgym.backends.numba.equations import routine_of
from dpsgym.backends.numba.monitor import monitor_of
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.solver import Solver
from dpsgym.backends.numba.writer import Writer
from dpsgym.discretise.lowering import lower_objective
from dpsgym.model import Plant
from dpsgym.model.objective import PARTS, Objective
from dpsgym.model.symbols import UNBOUNDED
from dpsgym.tasks.draw import setpoint_table, settling_steps
from dpsgym.tasks.runaway import error_limit, error_scales, worst_error
from dpsgym.tasks.scenario import SHIFT, Schedule
from dpsgym.tasks.setup import Setup


def make_config(setup: Setup, solver: Solver) -> EpisodeConfig:
    """Return everything that the copies of a task share, for a solver of its plant."""
    problem = setup.problem
    starts = setup.scenario.start.tabulate(solver)
    if not np.isfinite(starts.profiles).all():
        raise ValueError("With these parameters the start is not finite. Choose milder values.")
    middle_inputs = starts.inputs[len(starts.inputs) // 2]
    settling = settling_steps(setup, middle_inputs)
    worst = worst_error(setup, solver.pointwise)
    return EpisodeConfig(
        stepper=solver.stepper,
        monitor=monitor_of(solver),
        schedules=_schedules(setup),
        actuation=make_actuation(setup),
        sensing=make_sensing(setup, solver),
        reward_scale=problem.reward_scale,
        loss=_loss(problem.objective),
        error_scales=error_scales(problem),
        worst_error=worst,
        error_limit=error_limit(setup, worst),
        cost_time=problem.sample_time / problem.relative_sample_time,
        layer_shares=np.array([layer.share for layer in setup.layers]),
        start_shape=np.array(starts.shape),
        start_states=pad(starts.profiles).reshape(len(starts.profiles), -1),
        start_inputs=starts.inputs,
        settling_steps=np.array([settling if kind.mismatch else 0 for kind in setup.kinds]),
    )


def _loss(objective: Objective) -> Loss:
    """Return the objective's terms, with the generated routine that computes their penalties."""
    lowered = lower_objective(objective)
    writer = Writer(lowered, "penalties")
    writer.numbers(lowered.groups["penalties"])
    terms = objective.terms
    return Loss(
        penalties=routine_of(writer),
        weights=np.array([term.weight for term in terms]),
        parts=np.array([PARTS.index(term.part) for term in terms]),
        persists=np.array([term.persists for term in terms]),
        worst_penalties=np.array([term.worst for term in terms]),
    )


def _schedules(setup: Setup) -> Schedules:
    """Return how the scenario changes the parameters and the setpoints."""
    problem = setup.problem
    scenario = setup.scenario
    plant = problem.plant
    dt = problem.sample_time
    channel_of = plant.value_index
    nominal = np.concatenate([plant.values(), np.zeros(len(plant.outputs))])

    ranges = _channel_ranges(setup, scenario.mismatch, nominal)
    by_kind = np.array([_channel_ranges(setup, kind.mismatch, nominal) for kind in setup.kinds])
    # A shifted parameter is drawn between 1 and SHIFT spreads from its nominal value.
    gaps = np.zeros(len(nominal))
    gaps[[channel_of(name) for name in setup.shifted_parameters]] = 1 / SHIFT
    bounds = np.tile(UNBOUNDED, (len(nominal), 1))
    for name, ends in setup.bounds.items():
        bounds[channel_of(name)] = ends

    has_random_setpoints = bool(scenario.random_setpoints)
    has_ramps = scenario.ramps and has_random_setpoints
    table_shape, table = setpoint_table(setup)
    drifts = [
        (channel_of(drift.name), drift.decay(dt), drift.shock(dt), drift.size)
        for drift in problem.drift
    ]
    dips = [(channel_of(dip.name), dip.fraction, dip.time, dip.every) for dip in problem.dips]

    sensors = problem.sensors
    forecasts = sensors.forecasts
    forecast_samples = np.array([forecast.samples for forecast in forecasts], int)
    # A forecast's stated error is the standard deviation at its far end, as a part of the range.
    final_errors = [
        forecast.error * sensors.ranges[sensors.names.index(forecast.name)]
        for forecast in forecasts
    ]
    return Schedules(
        sample_time=dt,
        steps=setup.steps,
        first_setpoint=len(plant.value_symbols),
        nominal=nominal,
        lows=ranges[:, 0],
        highs=ranges[:, 1],
        gaps=gaps,
        lower_bounds=bounds[:, 0],
        upper_bounds=bounds[:, 1],
        kind_shares=np.array([kind.share for kind in setup.kinds]),
        kind_slowdowns=np.array([kind.slowdown for kind in setup.kinds]),
        mismatch_lows=by_kind[..., 0],
        mismatch_highs=by_kind[..., 1],
        mismatched_channels=np.array([channel_of(name) for name in setup.kinds[-1].mismatch]),
        setpoint_shape=np.array(table_shape),
        setpoint_table=table,
        random_groups=_random_groups(setup),
        setpoint_groups=int(has_random_setpoints),
        disturbance_events=_events(scenario.disturbances, channel_of),
        setpoint_events=_events(scenario.setpoints, lambda name: _setpoint_channel(plant, name)),
        longest_ramp=problem.settling_time if has_ramps else 0.0,
        preview=sensors.preview,
        drifts=np.reshape(drifts, (-1, 4)),
        dips=np.reshape(dips, (-1, 4)),
        lead=int(forecast_samples.max(initial=0)),
        forecast_channels=np.array([channel_of(forecast.name) for forecast in forecasts]),
        forecast_samples=forecast_samples,
        forecast_shocks=final_errors / np.sqrt(forecast_samples),
        window_width=2 * len(plant.value_symbols) + len(forecasts),
    )


def _setpoint_channel(plant: Plant, output_name: str) -> int:
    return len(plant.value_symbols) + plant.output_names.index(output_name)


def _channel_ranges(setup: Setup, mismatch: Mapping[str, Interval], nominal: Array) -> Array:
    """Return each channel's range, with the shape (channels, 2).

    A channel that is neither an input nor drawn has its nominal value at both ends.
    """
    plant = setup.problem.plant
    ranges = np.column_stack([nominal, nominal])
    ranges[: len(plant.inputs)] = plant.bounds.T
    for name, ends in mismatch.items():
        ranges[plant.value_index(name)] = ends
    for name, ends in setup.scenario.random_setpoints.items():
        ranges[_setpoint_channel(plant, name)] = ends
    return ranges


def _random_groups(setup: Setup) -> Array:
    """Return a row (first channel, channel count, hold, mean wait) for each random group.

    The setpoints step together, and each stepped parameter steps alone. Every value is held for at
    least the plant's settling time.
    """
    plant = setup.problem.plant
    hold = setup.problem.settling_time
    groups = []
    if setup.scenario.random_setpoints:
        groups.append((len(plant.value_symbols), len(plant.outputs), hold, hold / 4))
    for name in setup.scenario.stepped:
        groups.append((plant.value_index(name), 1, hold, hold))
    return np.reshape(groups, (-1, 4))


def _events(schedules: Mapping[str, Schedule], channel_of: Callable[[str], int]) -> Array:
    """Return a row (time, channel, value) for each stated change, in order of time."""
    rows = [
        (time, channel_of(name), value)
        for name, changes in schedules.items()
        for time, value in changes
    ]
    return np.reshape(sorted(rows), (-1, 3))
