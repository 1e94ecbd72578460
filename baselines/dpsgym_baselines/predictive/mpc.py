"""The loop that every MPC shares: estimate, predict, optimise, apply."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.stepper import Stepper
from dpsgym_baselines.predictive.compensation import MOST_WAITING, Compensation
from dpsgym_baselines.predictive.optimiser import Goal, Optimiser, Solution, is_linear
from dpsgym_baselines.predictive.predictor import Predictor
from dpsgym_baselines.shared.baseline import Baseline, SearchSpace, setting
from dpsgym_baselines.shared.nominal import Targets, output_spreads


def unit_weight(problem: Problem) -> float:
    """The weight at which an input's half-range costs as much as the outputs' half-ranges."""
    spread = problem.plant.input_spreads.mean()
    return float((output_spreads(problem) ** 2).sum() / spread**2)


def make_predictor(
    problem: Problem, stepper: Stepper, lengths: list[int], picks: list[int] | None = None
) -> Predictor:
    outputs = np.mean(problem.setpoint_ranges, axis=1), output_spreads(problem)
    plant = problem.plant
    return Predictor(stepper, lengths, outputs, plant.bounds, len(plant.values()), picks)


def held_moves(steps: int, moves: int, length: int = 1) -> list[int]:
    """Free moves of one `length` each, the last of which is held to the end."""
    moves = max(1, min(moves, steps // length))
    return [length] * (moves - 1) + [steps - length * (moves - 1)]


@dataclass(eq=False)
class MPC(Baseline):
    """A subclass gives `estimate`, and calls `use` with its predictor.

    Attributes:
        move_weight: λ, on squared changes of the inputs. By default a small one, from the ranges.
        input_weight: on the inputs' squared distance from the setpoint's nominal steady inputs.
        iterations: of Gauss-Newton. 1 is the thesis's local linearisation.
        setpoint_filter: the share of the present error that the reference asks to be removed.
        terminal_constraint: whether the horizon's last error must be its smallest (4.55).
        compensation: L of 6.10, which removes the offset that a wrong model leaves.
    """

    move_weight: float | None = setting(None, 0.0)
    input_weight: float = setting(0.0, 0.0)
    iterations: int = setting(1, 1, 1000)
    setpoint_filter: float = setting(1.0, 0.0, 1.0)
    terminal_constraint: bool = setting(False, [False, True])
    compensation: float = setting(0.05, 0.0, 2.0)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return {"move_weight": (1e-4 * unit, 10 * unit, "log"), "compensation": (0.003, 1.0, "log")}

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        """The predictor's state, and `Plant.values` as far as they are known."""
        raise NotImplementedError

    def samples_a_point(self) -> float:
        """The time between the points of the last prediction."""
        return 1.0

    def longest_samples_a_point(self) -> float:
        return self.samples_a_point()

    def use(self, predictor: Predictor, point_weights: Array | None = None) -> None:
        weights = np.ones(predictor.shape[0]) if point_weights is None else point_weights
        penalty = 0.01 * unit_weight(self.problem) if self.move_weight is None else self.move_weight
        self.optimiser = Optimiser(
            predictor, self.bounds, weights, penalty, self.input_weight, self.terminal_constraint
        )
        self.predictor, self.is_linear = predictor, is_linear(self.plant)
        self._sees_outputs = len(self.problem.sensors.measured_outputs) == len(self.plant.outputs)
        self._compensates = (
            self._sees_outputs and self.compensation and not predictor.norm_starts.any()
        )
        if (
            self._compensates
            and predictor.shape[0] ** 2 * self.longest_samples_a_point() > MOST_WAITING
        ):
            raise ValueError(
                f"Compensation would keep over the limit of {MOST_WAITING:,} predictions. "
                "Shorten the horizon, lengthen the sample, or set compensation=0."
            )

    def prepare(self) -> None:
        self.targets = Targets(self.problem)

    def restart(self) -> None:
        self.compensator: Any = None

    def goal(self, reading: Reading) -> Goal:
        state, values = self.estimate(reading)
        references = reading.setpoints
        if self._sees_outputs and self.setpoint_filter < 1:
            references = references - (1 - self.setpoint_filter) * reading.errors
        if self._compensates:
            if self.compensator is None:
                sizes = self.predictor.shape[0], len(references), self.longest_samples_a_point()
                self.compensator = Compensation(self.compensation, *sizes)
            references = references - self.compensator.offsets(reading.setpoints - reading.errors)
        steady = self.targets.at(reading.setpoints).inputs if self.input_weight else None
        return Goal(state, values, references, steady)

    def held(self, inputs: Array) -> Array:
        """The plan that keeps `inputs`."""
        return inputs[None].repeat(len(self.predictor.lengths), axis=0)

    def optimise(self, goal: Goal, reading: Reading) -> Solution:
        plan = self.held(reading.inputs)
        fixed = self.optimiser.fix_sensitivities(goal, plan) if self.is_linear else None
        return self.optimiser.solve(
            goal, plan, self.iterations, 1e-3, fixed, line_search=self.iterations > 1
        )

    def move(self, reading: Reading) -> Array:
        goal = self.goal(reading)
        solution = self.optimise(goal, reading)
        inputs = solution.plan[0]
        if self._compensates:
            change = self.held(inputs - reading.inputs).reshape(-1)
            effect = change.dot(solution.sensitivities).reshape(solution.free.shape)
            self.compensator.record(solution.free, effect, self.samples_a_point())
            self.operations += self.compensator.cost
        optimiser = self.optimiser
        self.operations += optimiser.operations
        self.failures += optimiser.failures
        optimiser.operations, optimiser.failures = 0.0, 0
        return inputs
