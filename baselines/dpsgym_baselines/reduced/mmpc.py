"""Multi-model predictive control (García, Vilas, Santos and Alonso, 43, 44 and 46)."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpsgym.analysis.bases import pod
from dpsgym.analysis.galerkin import ReducedModel
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.native.lanes import pad
from dpsgym_baselines.predictive.mpc import MPC, held_moves, make_predictor, unit_weight
from dpsgym_baselines.predictive.optimiser import Goal, Solution
from dpsgym_baselines.reduced.snapshots import Reconstruction, needs_diffusion
from dpsgym_baselines.shared.baseline import SearchSpace, setting
from dpsgym_baselines.shared.nominal import output_spreads, settling_samples


@dataclass(eq=False)
class MultiModelMPC(MPC):
    """NMPC on a POD model of the latest snapshots, rebuilt when it stops being good enough.

    The model is rebuilt if the optimal cost from the measured state exceeds that from the
    predicted one by more than ρ times the last stage's cost (43) while being over ε (44).

    Attributes:
        steps, moves: the horizons M and Mc. M is by default a fifth of the settling time.
        input_weight: β/α. By default from the ranges.
        input_reference: in place of the setpoint's nominal steady input.
        open_loop: samples to wait for the first snapshots.
        snapshots: how many of the latest make a model.
        first_loss, loss: the share of energy that the first model, and later ones, may leave out.
        about: "setpoint" takes the snapshots as changes from its nominal steady state, and
            "zero" takes them as they are.
        smooth_modes: added to each field. The paper has none.
        rebuild: False keeps the first model.
        contraction, cost_floor: ρ, and ε in squared half-ranges of the setpoints.
        error_trigger: a one-step error of the output over this rebuilds too. The paper has none,
            which is 0 here. By default 4 % of the setpoints' range.
    """

    name = "mmpc"

    steps: int | None = setting(None, 1, 1000)
    moves: int = setting(2, 1, 100)
    input_weight: Any = setting(None, 0.0)
    input_reference: float | None = setting(None)
    iterations: int = setting(2, 1, 1000)
    open_loop: int = setting(2, 0, 1000)
    snapshots: int = setting(10, 2, 1000)
    first_loss: float = setting(1e-3, 0.0, 1.0)
    loss: float = setting(1e-5, 0.0, 1.0)
    about: str = setting("setpoint", ["setpoint", "zero"])
    smooth_modes: int = setting(2, 0, 10)
    rebuild: bool = setting(True, [False, True])
    contraction: float = setting(0.5, 0.0)
    cost_floor: float = setting(0.01, 0.0)
    error_trigger: float | None = setting(None, 0.0)
    compensation: float = setting(0.0, 0.0, 2.0)

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return needs_diffusion(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return {
            "steps": (settling_samples(problem, 0.1), settling_samples(problem, 0.5), "log"),
            "input_weight": (1e-3 * unit, 30 * unit, "log"),
            "open_loop": (0, 2),
            "loss": (1e-6, 5e-3, "log"),
            "smooth_modes": (0, 6),
        }

    def prepare(self) -> None:
        super().prepare()
        if self.input_weight is None:
            self.input_weight = unit_weight(self.problem)
        self.move_weight = self.move_weight or 0.0
        self.reconstruct, spreads = Reconstruction(self.problem), output_spreads(self.problem)
        self._lengths = held_moves(self.steps or settling_samples(self.problem, 0.2), self.moves)
        self._floor = self.cost_floor * float(spreads @ spreads)
        self._trigger = (
            0.08 * spreads if self.error_trigger is None else self.error_trigger or np.inf
        )

    def restart(self) -> None:
        super().restart()
        self.history: deque[Array] = deque(maxlen=self.snapshots)
        self.model: Any = None
        self.rebuilt_at: list[float] = []
        self._sample, self._stage_cost = 0, 0.0

    def _build(self, loss: float, reading: Reading) -> None:
        grid, snapshots = self.reconstruct.frame.grid, np.array(self.history)
        basis = pod(
            self.plant,
            snapshots,
            grid,
            energy=1 - loss,
            about=self.reconstruct.target(reading) if self.about == "setpoint" else None,
            smooth_modes=self.smooth_modes,
        )
        self.model = ReducedModel(self.plant, basis, self.sample_time)
        self.predictor = make_predictor(self.problem, self.model.stepper, self._lengths)
        if hasattr(self, "optimiser"):
            self.optimiser.replace(self.predictor)
        else:
            self.use(self.predictor)
        self.operations += (
            12 * snapshots.size * len(snapshots) + 6 * basis.modes.size * snapshots.shape[2]
        )

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        return pad(self.model.basis.project(self.history[-1])), reading.values

    def _solve(self, goal: Goal, plan: Array) -> Solution:
        self.optimiser.negligible = 0.01 * self._floor
        return self.optimiser.solve(goal, plan, self.iterations, 1e-2)

    def _is_outdated(self, goal: Goal, reading: Reading) -> tuple[bool, Solution | None]:
        """Whether to rebuild, and the standard optimisation if it was needed to tell."""
        before = self.model.basis.project(self.history[-2])
        predicted = self.model.step(before, reading.values)
        outputs = self.reconstruct.pointwise.outputs(self.history[-1], reading.values)
        self.operations += self.model.stepper.operations + self.model.rate_cost
        missed = np.abs(self.model.evaluate(predicted, reading.values)[1] - outputs)
        if not (missed <= self._trigger).all():
            return True, None
        standard = self._solve(goal, self.held(reading.inputs))
        if standard.cost <= self._floor:
            return False, standard
        expected = self._solve(goal._replace(state=pad(predicted)), standard.plan)
        return not standard.cost - expected.cost <= self.contraction * self._stage_cost, standard

    def optimise(self, goal: Goal, reading: Reading) -> Solution:
        if self.input_reference is not None:
            goal = goal._replace(steady_inputs=np.full_like(reading.inputs, self.input_reference))
        solution = None
        if self.rebuild and self._sample > self.open_loop + 1:
            is_outdated, solution = self._is_outdated(goal, reading)
            if is_outdated:
                self._build(self.loss, reading)
                self.rebuilt_at.append((self._sample - 1) * self.sample_time)
                goal, solution = goal._replace(state=self.estimate(reading)[0]), None
        solution = solution or self._solve(goal, self.held(reading.inputs))
        errors = (
            self.reconstruct.pointwise.outputs(self.history[-1], reading.values) - reading.setpoints
        )
        effort = (
            0.0
            if goal.steady_inputs is None
            else ((solution.plan[0] - goal.steady_inputs) ** 2).sum()
        )
        self._stage_cost = float(errors @ errors + self.input_weight * effort)
        return solution

    def move(self, reading: Reading) -> Array:
        self.history.append(self.reconstruct(reading))
        self.operations += self.reconstruct.cost
        self._sample += 1
        if self._sample <= self.open_loop:
            return reading.inputs
        if self.model is None:
            self._build(self.first_loss, reading)
        return super().move(reading)
