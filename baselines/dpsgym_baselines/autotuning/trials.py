"""The corner trials: changes of the setpoints, at the corners of the uncertain parameters."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.envs.env import PlantEnv
from dpsgym.model import norm
from dpsgym.tasks import Problem, Scenario
from dpsgym.tasks.equipment import Instrument
from dpsgym_baselines.autotuning.episodes import environment_for, start_between
from dpsgym_baselines.nominal.corners import corners
from dpsgym_baselines.nominal.limits import guarded
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.stability import grows

ROOM = 0.03  # half-ranges by which a setpoint keeps inside the inputs' bounds and the constraints
FRACTIONS = 0.0, 0.3, 0.6, 0.8, 1.0  # of the way from the middle setpoints to the wanted ones
RETREAT = -0.5  # the fraction to try if none of those can be held
ENDLESS = 1e3  # settling times, which is longer than any check lasts


@dataclass(frozen=True, eq=False)
class CornerTrial:
    """One change of the setpoints, on a plant with fixed parameters and nothing random.

    Attributes:
        parameters: the true values of the uncertain parameters, by name.
        first_setpoints, last_setpoints: each has the shape (outputs,).
    """

    problem: Problem
    parameters: dict[str, float]
    first_setpoints: Array
    last_setpoints: Array

    def __str__(self) -> str:
        setpoints = ", ".join(f"{setpoint:.4g}" for setpoint in self.last_setpoints)
        if not self.parameters:
            return f"the setpoint {setpoints}"
        corner = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        return f"the setpoint {setpoints}, with {corner}"

    @functools.cached_property
    def env(self) -> PlantEnv:
        """The environment, which starts at rest at the first setpoints."""
        problem = self.problem
        scenario = Scenario(
            ENDLESS * problem.settling_time,
            start_between(problem, self.first_setpoints, self.first_setpoints),
            self._schedules(),
            mismatch={name: (value, value) for name, value in self.parameters.items()},
        )
        return environment_for(_slowest_and_quiet(problem), scenario)

    def _schedules(self) -> dict[str, list[tuple[float, float]]]:
        """Return each output's (time, setpoint) pairs, which change from half a settling time."""
        problem = self.problem
        # A jump could take an unstable plant out of the inputs' reach, so that plant gets a ramp
        # wherever its task has ramps.
        samples = settling_samples(problem) if problem.preview and grows(problem) else 1
        paths = np.linspace(self.first_setpoints, self.last_setpoints, samples + 1).T
        times = (np.arange(samples + 1) + settling_samples(problem, 0.5)) * problem.sample_time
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
def corner_trials(problem: Problem) -> list[CornerTrial]:
    """Return the trials in which the setpoints go up, go down and stay put, at each corner.

    The setpoints cross their ranges as far as the inputs and the constraints allow at that corner.
    The list has one kind of change at every corner before it has the next kind.
    """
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
        by_corner.append([CornerTrial(problem, corner, *change) for change in changes])
    return [trial for same_change in zip(*by_corner, strict=True) for trial in same_change]


def _opposites_in_turn(ordered: list[dict[str, float]]) -> list[dict[str, float]]:
    """Take corners from the list's two ends in turn, so that the first few differ the most."""
    return [ordered[n // 2] if n % 2 == 0 else ordered[-1 - n // 2] for n in range(len(ordered))]


def _within_reach(solver: SteadySolver, problem: Problem, wanted: Array) -> Array | None:
    """Return the setpoints nearest `wanted` that the solver's plant can hold, or None."""
    middle = np.mean(problem.setpoint_ranges, axis=1)
    farthest = None
    for fraction in FRACTIONS:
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
