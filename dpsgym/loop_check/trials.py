"""The trials of the loop check. Each is one change of the setpoints, with nothing random."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.envs.env import PlantEnv
from dpsgym.loop_check.environments import environment_for, start_between
from dpsgym.model import norm
from dpsgym.nominal.corners import corners
from dpsgym.nominal.limits import guarded
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.nominal.stability import grows
from dpsgym.tasks import Problem, Scenario
from dpsgym.tasks.batch_process import batch_scenario
from dpsgym.tasks.equipment import Actuator, EquipmentLayer, Instrument, OffsetStep
from dpsgym.tasks.margins import GAIN_OCTAVES, dead_time_samples

ROOM = 0.03  # half-ranges by which a setpoint keeps inside the inputs' bounds and the constraints
STAGES = 0.0, 0.3, 0.6, 0.8, 1.0  # of the way from the middle setpoints to the wanted ones
RETREAT = -0.5  # the fraction to try if none of those can be held
ENDLESS = 1e3  # settling times, which is longer than any check lasts
CHANGE_TIME = 0.5  # settling times, after which the setpoints change

# The margin trials, at margins of 1.
STEP = 0.2  # of the setpoints' half-ranges, since a wrong gain does nothing to a plant at rest
LOAD = 0.1  # of each input's half-range
GAIN_WITH_DEAD_TIME = 1.25


class EquipmentError(NamedTuple):
    """What is wrong with all the actuators in a margin trial.

    Attributes:
        load: the load on each input, in its half-range.
        delay: the dead time, in samples.
    """

    gain: float = 1.0
    load: float = 0.0
    delay: int = 0

    def __str__(self) -> str:
        if self.load:
            return f"a load of {100 * self.load:+g} % of each input's half-range"
        samples = f"{self.delay} sample{'s' if self.delay > 1 else ''}"
        return f"a gain of {self.gain:.3g}" + (
            f" and a dead time of {samples}" if self.delay else ""
        )

    def as_layer(self, problem: Problem) -> EquipmentLayer:
        """Return the hidden equipment that has this error."""
        actuators = []
        for load in self.load * problem.plant.input_spreads:
            offsets = (OffsetStep((0.0, 0.0), (load, load)),) if load else ()
            ideal = Actuator(sample_time=problem.sample_time)
            actuators.append(
                replace(ideal, gain=self.gain, delay_samples=self.delay, offsets=offsets)
            )
        instruments = [
            Instrument(own.name, sample_time=own.sample_time) for own in problem.instruments
        ]
        return EquipmentLayer(tuple(actuators), tuple(instruments))


@dataclass(frozen=True, eq=False)
class LoopTrial:
    """One change of the setpoints, on a plant with fixed parameters and nothing random.

    Attributes:
        parameters: the true values of the uncertain parameters, by name.
        first_setpoints, last_setpoints: each has the shape (outputs,).
        error: that of a margin trial.
        is_within_reach: whether the actuators can still hold the last setpoints.
    """

    problem: Problem
    parameters: dict[str, float]
    first_setpoints: Array
    last_setpoints: Array
    error: EquipmentError | None = None
    is_within_reach: bool = True

    def __str__(self) -> str:
        setpoints = ", ".join(f"{setpoint:.4g}" for setpoint in self.last_setpoints)
        place = "its batch" if batch_scenario(self.problem) else f"the setpoint {setpoints}"
        if self.error:
            return f"{place}, with {self.error}"
        if not self.parameters:
            return place
        corner = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        return f"{place}, with {corner}"

    @functools.cached_property
    def env(self) -> PlantEnv:
        """The environment in which the check runs this trial."""
        batch = batch_scenario(self.problem)
        return self.environment(batch.duration if batch else ENDLESS * self.problem.settling_time)

    def environment(self, duration: float, least_layers: int = 0) -> PlantEnv:
        """Return an environment that starts at rest at the first setpoints, or runs the batch.

        Ideal equipment is added, until there are `least_layers` hidden layers.
        """
        problem = self.problem
        scenario = batch_scenario(problem)
        if scenario is None:
            start = start_between(problem, self.first_setpoints, self.first_setpoints)
            scenario = Scenario(duration, start, self._schedules())
        mismatch = {name: (value, value) for name, value in self.parameters.items()}
        scenario = replace(scenario, duration=duration, mismatch=mismatch)
        errors = [self.error] if self.error else []
        errors += [EquipmentError()] * (least_layers - len(errors))
        hidden = tuple(error.as_layer(problem) for error in errors)
        return environment_for(_slowest_and_quiet(problem), scenario, hidden)

    def _schedules(self) -> dict[str, list[tuple[float, float]]]:
        """Return each output's (time, setpoint) pairs, which change from `CHANGE_TIME`."""
        problem = self.problem
        # A jump could take an unstable plant out of the inputs' reach, so that plant gets a ramp
        # wherever its task has ramps.
        samples = settling_samples(problem) if problem.preview and grows(problem) else 1
        paths = np.linspace(self.first_setpoints, self.last_setpoints, samples + 1).T
        times = problem.sample_time * (
            np.arange(samples + 1) + settling_samples(problem, CHANGE_TIME)
        )
        times[0] = 0.0
        return {
            name: list(zip(times, path, strict=True))
            for name, path in zip(problem.plant.output_names, paths, strict=True)
        }


def _slowest_and_quiet(problem: Problem) -> Problem:
    """Return the problem with its longest lags and delays, and with nothing that never rests.

    That leaves out noise, biases, drifts, loads, stiction and rounding.
    """
    actuators = tuple(
        replace(actuator.at_slowest(), offsets=(), stiction=0.0) for actuator in problem.actuators
    )
    instruments = tuple(
        Instrument(own.name, own.delay, own.period, lag=own.lag, sample_time=own.sample_time)
        for own in (instrument.at_slowest() for instrument in problem.instruments)
    )
    return replace(problem, drift=(), dips=(), actuators=actuators, instruments=instruments)


@functools.lru_cache(maxsize=8)
def corner_trials(problem: Problem) -> list[LoopTrial]:
    """Return the trials in which the setpoints go up, go down and stay put, at each corner.

    The setpoints cross their ranges as far as the inputs and the constraints allow at that corner.
    The list has one kind of change at every corner before it has the next kind.
    """
    if batch_scenario(problem):
        middle = np.mean(problem.setpoint_ranges, axis=1)
        return [LoopTrial(problem, corner, middle, middle) for corner in corners(problem)]
    plant = guarded(problem).plant
    solver = SteadySolver(plant)
    low, high = np.transpose(problem.setpoint_ranges)
    by_corner = []
    for index, corner in enumerate(_opposites_in_turn(corners(problem))):
        solver.model.nominal = plant.values(parameters=corner)
        # At every other corner, every other setpoint moves the opposite way.
        is_odd_output = np.arange(len(low)) % 2 == 1
        is_opposed = is_odd_output & (index % 2 == 1)
        ends = np.where(is_opposed, [high, low], [low, high])
        first = _within_reach(solver, problem, ends[0])
        last = _within_reach(solver, problem, ends[1])
        if first is None or last is None:
            continue
        if (low < high).any():
            changes = [(first, last), (last, first), (last, last)]
        else:  # The setpoints are fixed, so the trial starts at them, with a bump on the state.
            changes = [(low, last)]
        by_corner.append([LoopTrial(problem, corner, *change) for change in changes])
    return [trial for same_change in zip(*by_corner, strict=True) for trial in same_change]


def swing_errors(problem: Problem, margins: float) -> list[EquipmentError]:
    """Return the errors that can make a loop unstable: a dead time, a high gain and a low one."""
    factor = 2 ** (margins * GAIN_OCTAVES)
    late = EquipmentError(GAIN_WITH_DEAD_TIME**margins, delay=dead_time_samples(problem, margins))
    return [late, EquipmentError(gain=factor), EquipmentError(gain=1 / factor)]


@functools.lru_cache(maxsize=16)
def margin_trials(problem: Problem, margins: float) -> list[LoopTrial]:
    """Return the trials with a wrong gain, a dead time and a load, of the size that `margins` says.

    The setpoints step up or down from the middle of their ranges. A plant's gain may differ in the
    two directions, so the errors that can make a loop swing are tried in both.
    """
    if not margins:
        return []
    late, high_gain, low_gain = swing_errors(problem, margins)
    cases = [
        (late, 1),
        (high_gain, -1),
        (low_gain, 1),
        (EquipmentError(load=-margins * LOAD), 1),
        (EquipmentError(load=margins * LOAD), -1),
    ]
    middle = np.mean(problem.setpoint_ranges, axis=1)
    if batch_scenario(problem):
        return [LoopTrial(problem, {}, middle, middle, error) for error, _ in cases]
    half_ranges = np.ptp(problem.setpoint_ranges, axis=1) / 2
    if half_ranges.any():
        cases += [(high_gain, 1), (late, -1)]

    solver = SteadySolver(guarded(problem).plant)
    first = _RestingPlace.near(solver, problem, middle)
    steps = STEP * np.where(half_ranges > 0, output_spreads(problem), 0.0)
    lasts = {side: _RestingPlace.near(solver, problem, middle + side * steps) for side in (1, -1)}
    trials = []
    for error, side in cases:
        last = lasts[side]
        # An actuator must make up for its own gain and for the error, from where it started.
        gains = error.gain * np.array([actuator.gain for actuator in problem.actuators])
        positions = first.inputs + (last.inputs - first.inputs - error.load) / gains
        is_within_reach = bool((np.abs(positions) <= 1 - ROOM).all())
        trials.append(LoopTrial(problem, {}, first.outputs, last.outputs, error, is_within_reach))
    return trials


def all_trials(problem: Problem, fraction: float = 1.0) -> list[LoopTrial]:
    """Return the trials of the check at a fraction of the problem's margins."""
    return margin_trials(problem, fraction * problem.margins) + corner_trials(problem)


class _RestingPlace(NamedTuple):
    """Some setpoints, and their steady inputs scaled to [-1, 1]."""

    outputs: Array
    inputs: Array

    @classmethod
    def near(cls, solver: SteadySolver, problem: Problem, wanted: Array) -> "_RestingPlace":
        """Return the setpoints nearest `wanted` that can be held, or else it with NaN inputs."""
        plant = problem.plant
        held = _within_reach(solver, problem, wanted)
        if held is None:
            return cls(wanted, np.full(len(plant.inputs), np.nan))
        inputs = solver.for_outputs_or_nearest(held).inputs
        return cls(held, (inputs - plant.bounds.mean(axis=0)) / plant.input_spreads)


def _opposites_in_turn(ordered: list[dict[str, float]]) -> list[dict[str, float]]:
    """Take corners from the list's two ends in turn, so that the first few differ the most."""
    return [ordered[n // 2] if n % 2 == 0 else ordered[-1 - n // 2] for n in range(len(ordered))]


def _within_reach(solver: SteadySolver, problem: Problem, wanted: Array) -> Array | None:
    """Return the setpoints nearest `wanted` that the solver's plant can hold, or None."""
    middle = np.mean(problem.setpoint_ranges, axis=1)
    farthest = None
    for fraction in STAGES:
        setpoints = middle + fraction * (wanted - middle)
        held = _held_outputs(solver, setpoints, from_last_state=farthest is not None)
        if held is not None:
            farthest = held
    if farthest is not None:
        return farthest
    return _held_outputs(solver, middle + RETREAT * (wanted - middle), from_last_state=False)


def _held_outputs(solver: SteadySolver, setpoints: Array, from_last_state: bool) -> Array | None:
    """Return the steady outputs for some setpoints, or None if they leave no room to control."""
    model = solver.model
    plant = model.plant
    try:
        state = solver.step_to(setpoints) if from_last_state else solver.for_outputs(setpoints)
    except NoSteadyState:
        return None
    excesses = model.parts.excesses(model.readings(*model.split(solver.unknowns)))
    from_middle = np.abs(state.inputs - plant.bounds.mean(axis=0))
    if not ((from_middle <= (1 - ROOM) * plant.input_spreads).all() and (excesses < -ROOM).all()):
        return None
    # A norm can only be brought near its setpoint, so it keeps the setpoint that was asked for.
    is_norm = [isinstance(output, norm) for output in plant.outputs]
    return np.where(is_norm, setpoints, state.outputs)
