"""What `nmpc` and the oracle share: minimising the ISM itself on the compiled plant."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize

from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Reading
from dpsgym_baselines.predictive.mpc import MPC, make_predictor, unit_weight
from dpsgym_baselines.predictive.optimiser import Goal, Solution, is_linear
from dpsgym_baselines.shared.baseline import setting
from dpsgym_baselines.shared.nominal import coarse_solver, is_stable, settling_samples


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
            on an unstable plant. A linear plant, whose sensitivities are worked out once, gets
            three times as many.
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
