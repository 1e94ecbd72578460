"""Constrained nonlinear MPC on the compiled plant: with a Kalman filter, or with the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize

from dpsgym.arrays import Array
from dpsgym.envs.env import Truth
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.scoring.agents import TRUE_STATE
from dpsgym.solvers.native.lanes import pad
from dpsgym_baselines.optimal.kalman import KalmanFilter
from dpsgym_baselines.predictive.mpc import MPC, make_predictor, unit_weight
from dpsgym_baselines.predictive.optimiser import Goal, Solution, is_linear
from dpsgym_baselines.shared.baseline import SearchSpace, setting
from dpsgym_baselines.shared.nominal import (
    coarse_solver,
    is_stable,
    output_spreads,
    settling_samples,
)
from dpsgym_baselines.shared.observer import grid_change


def growing_moves(steps: int, moves: int) -> list[int]:
    """Lengths that start at one step and grow by a fixed ratio to fill the horizon."""
    if moves >= steps or moves == 1:
        return [1] * steps if moves > 1 else [steps]
    powers = np.arange(moves)
    ratio = scipy.optimize.brentq(lambda r: (r**powers).sum() - steps, 1.0, steps)
    return sorted(np.diff(np.round(np.cumsum([0, *ratio**powers]))).astype(int).tolist())


@dataclass(eq=False)
class PlanningMPC(MPC):
    """Minimises the ISM itself over the horizon, from the last plan.

    Attributes:
        horizon: as a share of the settling time. By default 1.2, or 0.25 on an unstable plant.
        moves: free moves, short at first and longer toward the horizon's end; by default 10, or 5
            on an unstable plant. A linear plant,
            whose sensitivities are worked out once, gets three times as many.
        iterations: by default 1, or 2 on an unstable plant.
        intervals: about the most that the model of a transport plant has. A plant with
            diffusion keeps its grid, and takes steps twice as long. None is the plant's own solver.
    """

    horizon: float | None = setting(None, 0.001, 20.0)
    moves: Any = setting(None, 1, 200)
    intervals: int | None = setting(31, 4, 100_000)
    iterations: Any = setting(None, 1, 1000)
    compensation: float = field(default=0.0, init=False)

    def prepare(self) -> None:
        super().prepare()
        problem = self.problem
        self.grid, stepper = self.model = coarse_solver(
            self.plant, self.sample_time, self.intervals
        )
        steps = settling_samples(problem, self.horizon or (1.2 if is_stable(problem) else 0.25))
        self.moves = self.moves or (10 if is_stable(problem) else 5)
        lengths = growing_moves(steps, self.moves * (3 if is_linear(self.plant) else 1))
        self.iterations = self.iterations or (1 if is_stable(problem) else 2)
        if self.move_weight is None:
            self.move_weight = 1e-3 * unit_weight(problem)
        # Simpson's rule over each sample, in samples.
        picks, weights = [stepper.substeps // 2, stepper.substeps], np.tile([2 / 3, 1 / 3], steps)
        self.use(make_predictor(problem, stepper, lengths, picks), weights)
        by_step = np.eye(len(lengths)).repeat(lengths, axis=0)
        self._shift = (by_step / lengths).T @ np.vstack([by_step[1:], by_step[-1]])

    def restart(self) -> None:
        super().restart()
        self.plan: Any = None

    def starts(self, reading: Reading) -> Array:
        """The last plan a sample on, and the setpoint's nominal steady input."""
        last = self.held(reading.inputs) if self.plan is None else self._shift @ self.plan
        steady = np.clip(self.targets.at(reading.setpoints).inputs, *self.bounds)
        return np.array([last, self.held(steady)])

    def search(self, goal: Goal, reading: Reading) -> Solution:
        raise NotImplementedError

    def linear_values(self, goal: Goal, reading: Reading) -> Array:
        """The values at which a linear plant's sensitivities are taken."""
        return reading.values

    def optimise(self, goal: Goal, reading: Reading) -> Solution:
        if self.is_linear:
            plan = self.starts(reading)[0]
            about = goal._replace(values=self.linear_values(goal, reading))
            solution = self.optimiser.solve(
                goal, plan, 1, 0.0, self.optimiser.fix_sensitivities(about, plan)
            )
        else:
            solution = self.search(goal, reading)
        self.plan = solution.plan
        return solution


@dataclass(eq=False)
class NMPC(PlanningMPC):
    """A fixed effort a move, on a Kalman filter's estimate of the state and the parameters.

    The parameters that have a spread are estimated. Whatever else the model gets wrong shows as
    a lasting correction of the filter, whose average is added to every predicted step. At rest
    the predictions then stand still at the measured output, so no offset is left.

    Attributes:
        state_noise, parameter_noise: how far the filter expects each to wander in one settling
            time, in half-ranges.
        offset_rate: how fast that average forgets, per settling time.
        first_guess: values at evenly spaced points, by field.
    """

    name = "nmpc"

    state_noise: float = setting(0.03, 0.0)
    parameter_noise: float = setting(0.5, 0.0)
    offset_rate: float = setting(0.7, 0.0)
    first_guess: Any = field(default=None, kw_only=True)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return {
            "horizon": (0.4, 1.5) if is_stable(problem) else (0.12, 0.35),
            "moves": (5, 14) if is_stable(problem) else (3, 6),
            "move_weight": (1e-5 * unit, 0.3 * unit, "log"),
            "state_noise": (1e-3, 0.1, "log"),
            "parameter_noise": (0.01, 3.0, "log"),
            "offset_rate": (0.05, 2.0, "log"),
        }

    def prepare(self) -> None:
        super().prepare()
        noises = self.state_noise, self.parameter_noise
        self.filter = KalmanFilter(self.problem, self.model, *noises, self.first_guess)
        self._forgetting = min(1.0, self.offset_rate / settling_samples(self.problem))

    def restart(self) -> None:
        super().restart()
        self.filter.reset()
        self.predictor.horizon.drift[:] = 0.0
        self._bias = np.zeros_like(self.filter.misses)

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        estimate, drift, bias = (
            self.filter.update(reading),
            self.predictor.horizon.drift,
            self._bias,
        )
        drift += self._forgetting * (self.filter.correction - drift)
        bias += self._forgetting * (self.filter.misses - bias)
        self.operations += self.filter.cost
        return estimate

    def search(self, goal: Goal, reading: Reading) -> Solution:
        starts = self.starts(reading)
        best = starts[self.optimiser.costs(goal, starts).argmin()]
        return self.optimiser.solve(goal, best, self.iterations)

    def goal(self, reading: Reading) -> Goal:
        goal = super().goal(reading)
        biases = np.tile(self._bias + self.filter.biases, (self.predictor.shape[0] // 2, 1))
        return goal._replace(references=goal.references - biases)


@dataclass(eq=False)
class Oracle(PlanningMPC):
    """The same optimisation, converged, on the true state and the true present parameters.

    It knows when the episode ends, but no future setpoint or disturbance.
    It is a reference, not a proven bound.
    """

    name = "oracle"
    knows = TRUE_STATE

    truth: Callable[[], Truth] = field(kw_only=True, repr=False)
    moves: int = setting(24, 1, 200)
    intervals: int | None = setting(None, 4, 100_000)
    iterations: int = setting(40, 1, 1000)
    tolerance: float = setting(2e-3, 0.0, 1.0)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return {}  # converged, so there is nothing to tune

    def prepare(self) -> None:
        self.horizon = self.horizon or (1.5 if is_stable(self.problem) else 0.5)
        if self.move_weight is None:
            self.move_weight = 1e-7 * unit_weight(self.problem)
        super().prepare()
        self._to_grid = pad(grid_change(self.truth().grid, self.grid))
        self._negligible = self.optimiser.negligible = 3e-5 * float(
            (output_spreads(self.problem) ** 2).sum()
        )

    def restart(self) -> None:
        super().restart()
        self._last_cost = 0.0

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        truth = self.truth()
        self._steps_left = truth.steps_left
        return truth.profiles @ self._to_grid, truth.values

    def goal(self, reading: Reading) -> Goal:
        goal = super().goal(reading)
        return goal._replace(points=2 * self._steps_left) if self._steps_left > 0 else goal

    def linear_values(self, goal: Goal, reading: Reading) -> Array:
        return goal.values

    def _pulses(self, steady: Array) -> Array:
        """Plans that hold a bound for a while, and then the steady input."""
        early = np.arange(len(steady))[:, None] < np.array([1, 2, 4])[:, None, None]
        return np.concatenate([np.where(early, bound, steady) for bound in self.bounds])

    def search(self, goal: Goal, reading: Reading) -> Solution:
        starts = self.starts(reading)
        costs, tries = self.optimiser.costs(goal, starts), 1
        if costs.min() < self._negligible:
            return Solution(starts[costs.argmin()], costs.min(), *[np.empty(0)] * 2)
        # A cost that has jumped means a new problem, which may have several minima.
        if costs.min() > 1.5 * self._last_cost + 300 * self._negligible:
            starts = np.concatenate([starts, self._pulses(starts[1])])
            costs, tries = self.optimiser.costs(goal, starts), 1 if is_stable(self.problem) else 4
        solutions = [
            self.optimiser.solve(goal, starts[k], self.iterations, self.tolerance)
            for k in costs.argsort()[:tries]
        ]
        best = min(solutions, key=lambda solution: solution.cost)
        self._last_cost = best.cost
        return best
