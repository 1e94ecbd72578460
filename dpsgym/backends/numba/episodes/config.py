"""From a checked setup to the arrays that the compiled episode logic reads."""

from collections.abc import Callable, Mapping

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.layout import EpisodeConfig, Loss, Schedules, Sensing
from dpsgym.backends.numba.equations import routine_of
from dpsgym.backends.numba.monitor import monitor_of
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.solver import Solver
from dpsgym.backends.numba.writer import Writer
from dpsgym.discretise.lowering import lower_objective
from dpsgym.model.objective import PARTS, Objective
from dpsgym.model.symbols import UNBOUNDED
from dpsgym.tasks.draw import setpoint_table, settling_steps
from dpsgym.tasks.runaway import error_limit, error_scales, worst_error
from dpsgym.tasks.scenario import SHIFT, Schedule
from dpsgym.tasks.sensors import CLIP
from dpsgym.tasks.setup import Setup


def make_config(setup: Setup, solver: Solver) -> EpisodeConfig:
    problem = setup.problem
    start = setup.scenario.start.tabulate(solver)
    if not np.isfinite(start.profiles).all():
        raise ValueError("With these parameters the start is not finite. Choose milder values.")
    worst = worst_error(setup, solver.pointwise)
    return EpisodeConfig(
        stepper=solver.stepper,
        monitor=monitor_of(solver),
        schedules=_schedules(setup),
        sensing=_sensing(setup, solver),
        reward_scale=problem.reward_scale,
        loss=_loss(problem.objective),
        error_scales=error_scales(problem),
        worst_error=worst,
        error_limit=error_limit(setup, worst),
        lags=np.array([actuator.lags for actuator in setup.true_actuators]),
        reaches=np.array(
            [actuator.rate * problem.sample_time for actuator in setup.true_actuators]
        ),
        start_shape=np.array(start.shape),
        start_states=pad(start.profiles).reshape(len(start.profiles), -1),
        start_inputs=start.inputs,
        settling_steps=settling_steps(setup, start.inputs[len(start.inputs) // 2]),
    )


def _loss(objective: Objective) -> Loss:
    lowered = lower_objective(objective)
    terms = objective.terms
    writer = Writer(lowered, "penalties")
    writer.numbers(lowered.groups["penalties"])
    return Loss(
        penalties=routine_of(writer),
        weights=np.array([term.weight for term in terms]),
        parts=np.array([PARTS.index(term.part) for term in terms]),
        persists=np.array([term.persists for term in terms]),
        worsts=np.array([term.worst for term in terms]),
    )


def _events(schedules: Mapping[str, Schedule], channel: Callable[[str], int]) -> Array:
    rows = [
        (time, channel(name), value) for name, steps in schedules.items() for time, value in steps
    ]
    return np.reshape(sorted(rows), (-1, 3))


def _schedules(setup: Setup) -> Schedules:
    problem = setup.problem
    scenario = setup.scenario
    plant = setup.problem.plant
    nominal = np.concatenate([plant.values(), np.zeros(len(plant.outputs))])
    first_setpoint = len(nominal) - len(plant.outputs)
    channels = {name: first_setpoint + k for k, name in enumerate(plant.output_names)}
    spans = np.array([nominal, nominal]).T
    gaps = np.zeros(len(nominal))
    spans[: len(plant.inputs)] = plant.bounds.T
    for name, span in scenario.mismatch.items():
        spans[plant.value_index(name)] = span
    for name, span in scenario.random_setpoints.items():
        spans[channels[name]] = span
    gaps[[plant.value_index(name) for name in setup.offsets]] = 1 / SHIFT
    hold = problem.settling_time
    is_random = bool(scenario.random_setpoints)
    dt = problem.sample_time
    groups = [(first_setpoint, len(channels), hold, hold / 4)] if is_random else []
    groups += [(plant.value_index(name), 1, hold, hold) for name in scenario.stepped]
    drifts = [(plant.value_index(d.name), d.decay(dt), d.shock(dt), d.size) for d in problem.drift]
    bounds = np.tile(UNBOUNDED, (len(nominal), 1))
    for name, ends in setup.bounds.items():
        bounds[plant.value_index(name)] = ends
    shape, table = setpoint_table(setup)
    sensors = problem.sensors
    forecasts = problem.sensors.forecasts
    errors = [f.error * sensors.ranges[sensors.names.index(f.name)] for f in forecasts]
    samples = np.array([forecast.samples for forecast in forecasts], int)
    return Schedules(
        sample_time=dt,
        steps=setup.steps,
        first_setpoint=first_setpoint,
        nominal=nominal,
        lows=spans[:, 0],
        highs=spans[:, 1],
        gaps=gaps,
        least=bounds[:, 0],
        most=bounds[:, 1],
        setpoint_shape=np.array(shape),
        setpoint_table=table,
        drawn=np.array([plant.value_index(name) for name in scenario.mismatch]),
        groups=np.reshape(groups, (-1, 4)),
        setpoint_groups=is_random,
        disturbances=_events(scenario.disturbances, plant.value_index),
        setpoints=_events(scenario.setpoints, channels.__getitem__),
        longest_ramp=hold if scenario.ramps and is_random else 0.0,
        preview=problem.sensors.preview,
        drifts=np.reshape(drifts, (-1, 4)),
        dips=np.reshape(
            [(plant.value_index(d.name), d.fraction, d.time, d.every) for d in problem.dips],
            (-1, 4),
        ),
        lead=int(samples.max(initial=0)),
        forecast_channels=np.array([plant.value_index(forecast.name) for forecast in forecasts]),
        forecast_samples=samples,
        forecast_shocks=errors / np.sqrt(samples),
    )


def _sensing(setup: Setup, solver: Solver) -> Sensing:
    plant = setup.problem.plant
    sensors = setup.problem.sensors
    instruments = setup.true_instruments
    indices = [sensors.output_sensor_index(plant, output) for output in sensors.measured_outputs]
    delays = np.reshape([gauge.delays for gauge in instruments], (-1, 2)).astype(int)
    periods = np.array([gauge.period or 1 for gauge in instruments], int)
    slots = -(-delays[:, 1] // periods) + 1
    names = [gauge.name for gauge in instruments]
    biases = np.reshape([entry.bias for entry in instruments], (-1, 2)) * sensors.ranges[:, None]
    entries = np.r_[: sensors.parts.parameters.stop, sensors.parts.errors]
    return Sensing(
        sensor_fields=np.array([field for field, _ in sensors.points]),
        sensor_weights=pad(solver.grid.interpolation([at for _, at in sensors.points])),
        measured_channels=np.array(sensors.parameters),
        measured_outputs=np.array(sensors.measured_outputs),
        output_sensor_index=np.array([-1 if index is None else index for index in indices]),
        delays=delays,
        namesakes=np.array([names.index(name) for name in names]),
        periods=periods,
        first_slots=np.cumsum(slots) - slots,
        slots=slots,
        deviations=np.reshape([entry.noises for entry in instruments], (-1, 2))
        * sensors.ranges[:, None],
        least_biases=biases[:, 0],
        most_biases=biases[:, 1],
        noise_entries=entries,
        aged=np.array(setup.problem.aged_instruments),
        noise_stride=sensors.parts.inputs.stop,  # so that a preview leaves the noise as it is
        clip=CLIP,
        centres=np.array(sensors.centres),
        gains=1 / np.array(sensors.scales),
    )
