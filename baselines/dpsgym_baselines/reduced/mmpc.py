"""Multi-model predictive control (García, Vilas, Santos and Alonso, 43, 44 and 46)."""

from dataclasses import dataclass

import numpy as np

from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.discretise.grids import grid_change
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPC, MPCSettings, Parts
from dpsgym_baselines.mpc.cost import Goal, margin_search_space
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples, unit_weight
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.reduced.requirements import needs_diffusion
from dpsgym_baselines.reduced.snapshot_model import SnapshotModel
from dpsgym_baselines.settings import because, derived, setting


@dataclass(frozen=True, kw_only=True)
class MultiModelSettings(MPCSettings):
    """Of `mmpc`. Its `input_weight` is β/α, by default from the ranges.

    Attributes:
        steps, moves: the horizons M and Mc. By default a fifth of the settling time and 2, or
            two fifths and 6 with a preview.
        input_reference: in place of the setpoint's nominal steady input.
        open_loop: samples to wait for the first snapshots.
        snapshots: how many of the latest make a model.
        first_loss, loss: the fraction of energy that the first model, and later ones, leave out.
        about: "setpoint" takes the snapshots as changes from its nominal steady state, and
            "zero" takes them as they are.
        smooth_modes: added to each field. The paper has none.
        rebuild: False keeps the first model.
        contraction, cost_floor: ρ, and ε in squared half-ranges of the setpoints.
        error_trigger: a one-step error of the output over this rebuilds too. The paper has none,
            which is 0 here. By default 4 % of the setpoints' range.
    """

    estimation: EstimatorSettings
    steps: int = derived(1, 1000)
    moves: int = derived(1, 100)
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

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        horizon, moves, weight = (0.4, 6, 0.01) if problem.preview else (0.2, 2, 1.0)
        needs_dynamics = problem.drift or problem.has_late_readings
        return {
            "estimator": "kalman" if needs_dynamics else "reconstruction",
            "steps": settling_samples(problem, horizon),
            "moves": moves,
            "input_weight": weight * unit_weight(problem),
            "move_weight": 0.0,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        triggers = "loss", "contraction", "error_trigger"
        return (
            super().ignored(problem)
            | because("it never rebuilds", *triggers, when=not self.rebuild)
            | because("its input_weight is 0", "input_reference", when=not self.cost.input_weight)
        )


class Rebuilding:
    """An optimiser that rebuilds its model when that stops being good enough."""

    def __init__(
        self, problem: Problem, settings: MultiModelSettings, model: SnapshotModel
    ) -> None:
        self.settings = settings
        self.model = model
        self.targets = Targets(problem)
        self._to_grid = grid_change(self.targets.grid, model.grid)
        spreads = output_spreads(problem)
        self._floor = settings.cost_floor * float(spreads @ spreads)
        trigger = settings.error_trigger
        self._trigger = 0.08 * spreads if trigger is None else trigger or np.inf
        self._stage_cost = 0.0

    def _build(self, search: GaussNewton, goal: Goal, loss: float) -> None:
        target = self.targets.at(goal.setpoints[0]).profiles @ self._to_grid
        about = target if self.settings.about == "setpoint" else None
        search.counters.operations += self.model.build(loss, about, self.settings.smooth_modes)

    def _solve(self, search: GaussNewton, goal: Goal, start: Solution | None = None) -> Solution:
        plan = start.plan if start else goal.held
        return search.solve(goal, plan, self.settings.iterations, 1e-2, 0.01 * self._floor)

    def _solve_unless_outdated(self, search: GaussNewton, goal: Goal) -> Solution | None:
        model = self.model
        reduced = self.model.reduced
        values = self.model.estimate.values
        predicted = reduced.step(reduced.basis.project(model.history[-2]), values)
        search.counters.operations += reduced.model.operations + reduced.rate_cost
        missed = np.abs(reduced.evaluate(predicted, values)[1] - model.outputs())
        if not (missed <= self._trigger).all():
            return None
        standard = self._solve(search, goal)
        if standard.cost <= self._floor:
            return standard
        model.start_at(predicted)
        gap = standard.cost - self._solve(search, goal, standard).cost
        return standard if gap <= self.settings.contraction * self._stage_cost else None

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        settings = self.settings
        model = self.model
        solution = None
        if model.samples <= settings.open_loop:
            return Solution(goal.held)
        if settings.input_reference is not None:
            goal = goal._replace(steady_inputs=np.full_like(goal.held, settings.input_reference))
        if not model.built_at:
            self._build(search, goal, settings.first_loss)
        elif settings.rebuild and not (solution := self._solve_unless_outdated(search, goal)):
            self._build(search, goal, settings.loss)
        solution = solution or self._solve(search, goal)
        errors = model.outputs() - goal.setpoints[0]
        steady = goal.steady_inputs
        effort = 0.0 if steady is None else ((solution.plan[0] - steady[0]) ** 2).sum()
        self._stage_cost = float(errors @ errors + settings.cost.input_weight * effort)
        return solution


class MultiModelMPC(MPC[MultiModelSettings]):
    """NMPC on a POD model of the latest snapshots, rebuilt when it stops being good enough.

    The model is rebuilt if the optimal cost from the measured state exceeds that from the
    predicted one by more than ρ times the last stage's cost (43) while being over ε (44).

    Its snapshots are the last ten, each reconstructed from the sensors, or under a drift estimated
    by the Kalman filter. `rebuild=False` keeps the first model.
    """

    name = "mmpc"
    revision = 2
    settings_type = MultiModelSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return needs_diffusion(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return margin_search_space(problem) | {
            "steps": (settling_samples(problem, 0.1), settling_samples(problem, 0.5), "log"),
            "input_weight": (1e-3 * unit, 30 * unit, "log"),
            "open_loop": (0, 2),
            "loss": (1e-6, 5e-3, "log"),
            "smooth_modes": (0, 6),
        }

    def parts(self) -> Parts:
        problem = self.problem
        settings = self.settings
        lengths = held_moves(settings.steps, settings.moves)
        model = self.model = SnapshotModel(problem, Horizon(lengths), settings.snapshots)
        estimator = settings.estimation.build(problem, model.grid)
        return Parts(estimator, model, Rebuilding(problem, settings, model))

    @property
    def rebuilt_at(self) -> list[float]:
        """The times of this episode's models, after the first."""
        return self.model.built_at[1:]
