"""Multi-model predictive control (García, Vilas, Santos and Alonso, 43, 44 and 46).

The MPC predicts with a POD model of its latest snapshots. At each sample it compares the optimal
cost J from the measured state with the optimal cost J' from the state that the model predicted a
sample ago. It rebuilds the model if

    J - J' > ρ × (the last stage's cost)   (43),    and    J > ε   (44).
"""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.discretise.grids import grid_change
from dpsgym.nominal.scales import output_spreads, settling_samples, unit_weight
from dpsgym.nominal.targets import Targets
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPC, MPCSettings, Parts
from dpsgym_baselines.mpc.cost import Goal, margin_search_space
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.reduced.requirements import needs_diffusion
from dpsgym_baselines.reduced.snapshot_model import SnapshotModel
from dpsgym_baselines.settings import because, derived, setting

USUAL_ERROR_TRIGGER = 0.08  # of the setpoints' half-range
# A solve stops once an iteration gains under this fraction of the cost, plus this fraction of ε.
TOLERANCE = 0.01


@dataclass(frozen=True, kw_only=True)
class MultiModelSettings(MPCSettings):
    """The settings of `mmpc`. Its `input_weight` is the paper's β/α, by default from the ranges.

    Attributes:
        steps, moves: the horizons M and Mc. By default they are a fifth of the settling time and
            2, or two fifths and 6 with a preview.
        input_reference: the input that `input_weight` draws towards, in place of the setpoint's
            nominal steady input.
        iterations: the most Gauss-Newton iterations in one solve.
        open_loop: the number of samples to wait for the first snapshots.
        snapshots: how many of the latest snapshots make a model.
        first_loss, loss: the fraction of energy that the first model, and later ones, leave out.
        about: "setpoint" takes the snapshots as changes from the setpoint's nominal steady state,
            and "zero" takes them as they are.
        smooth_modes: the number of smooth shapes that are added to each field's modes. The paper
            has none.
        rebuild: whether models are rebuilt. False keeps the first model.
        contraction: ρ.
        cost_floor: ε, in squared half-ranges of the setpoints.
        error_trigger: the error of the output's one-step prediction over which the model is rebuilt
            too. By default it is 4 % of the setpoints' range. The paper has no such trigger, which
            is 0 here.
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
        """Choose the estimator, the horizons and the weights."""
        if problem.preview:
            horizon = 0.4  # settling times
            moves = 6
            weight = 0.01
        else:
            horizon = 0.2
            moves = 2
            weight = 1.0
        needs_dynamics = problem.drift or problem.has_late_readings
        return {
            "estimator": "kalman" if needs_dynamics else "reconstruction",
            "steps": settling_samples(problem, horizon),
            "moves": moves,
            "input_weight": weight * unit_weight(problem),
            "move_weight": 0.0,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report the settings of rebuilding, and the input's reference, where they are unused."""
        of_rebuilding = "loss", "contraction", "error_trigger"
        return (
            super().ignored(problem)
            | because("it never rebuilds", *of_rebuilding, when=not self.rebuild)
            | because("its input_weight is 0", "input_reference", when=not self.cost.input_weight)
        )


class RebuildingOptimiser:
    """An optimiser that rebuilds its model when that stops being good enough."""

    def __init__(
        self, problem: Problem, settings: MultiModelSettings, model: SnapshotModel
    ) -> None:
        self.settings = settings
        self.model = model
        self.targets = Targets(problem)
        self._to_model_grid = grid_change(self.targets.grid, model.grid)
        spreads = output_spreads(problem)
        self._cost_floor = settings.cost_floor * float(spreads @ spreads)  # ε
        self._error_trigger: Array | float
        if settings.error_trigger is None:
            self._error_trigger = USUAL_ERROR_TRIGGER * spreads
        elif settings.error_trigger == 0:
            self._error_trigger = np.inf
        else:
            self._error_trigger = settings.error_trigger
        self._last_stage_cost = 0.0

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        """Return the best plan, on a new model if there is none or the present one is outdated."""
        settings = self.settings
        model = self.model
        if model.samples <= settings.open_loop:
            return Solution(goal.held)
        if settings.input_reference is not None:
            goal = goal._replace(steady_inputs=np.full_like(goal.held, settings.input_reference))

        solution = None
        if not model.built_at:
            self._build(search, goal, settings.first_loss)
        elif settings.rebuild:
            solution = self._solve_unless_outdated(search, goal)
            if solution is None:
                self._build(search, goal, settings.loss)
        if solution is None:
            solution = self._solve(search, goal, goal.held)

        # The next sample's test (43) needs the cost of the stage that starts now.
        errors = model.outputs() - goal.setpoints[0]
        effort = 0.0
        if goal.steady_inputs is not None:
            effort = ((solution.plan[0] - goal.steady_inputs[0]) ** 2).sum()
        self._last_stage_cost = float(errors @ errors + settings.cost.input_weight * effort)
        return solution

    def _build(self, search: GaussNewton, goal: Goal, energy_loss: float) -> None:
        """Build a model from the latest snapshots, and count the work."""
        target = self.targets.at(goal.setpoints[0]).profiles @ self._to_model_grid
        about = target if self.settings.about == "setpoint" else None
        operations = self.model.build(energy_loss, about, self.settings.smooth_modes)
        search.counters.operations += operations

    def _solve(self, search: GaussNewton, goal: Goal, first_plan: Array) -> Solution:
        negligible = TOLERANCE * self._cost_floor
        return search.solve(goal, first_plan, self.settings.iterations, TOLERANCE, negligible)

    def _solve_unless_outdated(self, search: GaussNewton, goal: Goal) -> Solution | None:
        """Solve on the present model, or return None if the model must be rebuilt."""
        model = self.model
        reduced = model.reduced
        values = model.estimate.values
        predicted = reduced.step(reduced.basis.project(model.history[-2]), values)
        search.counters.operations += reduced.model.operations + reduced.rate_cost
        prediction_error = np.abs(reduced.evaluate(predicted, values)[1] - model.outputs())
        if not (prediction_error <= self._error_trigger).all():
            return None

        from_measured = self._solve(search, goal, goal.held)
        if from_measured.cost <= self._cost_floor:  # (44)
            return from_measured

        model.start_at(predicted)
        from_predicted = self._solve(search, goal, from_measured.plan)
        gap = from_measured.cost - from_predicted.cost
        if gap <= self.settings.contraction * self._last_stage_cost:  # (43)
            return from_measured
        return None


class MultiModelMPC(MPC[MultiModelSettings], PublishedLaw[MultiModelSettings]):
    """An NMPC on a POD model of the latest snapshots, rebuilt when it stops being good enough.

    The model is rebuilt if the optimal cost from the measured state exceeds that from the
    predicted one by more than ρ times the last stage's cost (43) while being over ε (44).

    Its snapshots are the last ten, each reconstructed from the sensors, or under a drift estimated
    by the Kalman filter. `rebuild=False` keeps the first model.
    """

    name = "mmpc"
    revision = 3
    settings_type = MultiModelSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a plant that a few modes cannot describe."""
        return needs_diffusion(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        """Return the ranges of the horizon, the weight and the settings of the models."""
        unit = unit_weight(problem)
        return margin_search_space(problem) | {
            "steps": (settling_samples(problem, 0.1), settling_samples(problem, 0.5), "log"),
            "input_weight": (1e-3 * unit, 30 * unit, "log"),
            "open_loop": (0, 2),
            "loss": (1e-6, 5e-3, "log"),
            "smooth_modes": (0, 6),
        }

    def parts(self) -> Parts:
        """Return the estimator, the model of snapshots and the optimiser that rebuilds it."""
        problem = self.problem
        settings = self.settings
        horizon = Horizon(held_moves(settings.steps, settings.moves))
        self.model = SnapshotModel(problem, horizon, settings.snapshots)
        estimator = settings.estimation.build(problem, self.model.grid)
        return Parts(estimator, self.model, RebuildingOptimiser(problem, settings, self.model))

    @property
    def rebuilt_at(self) -> list[float]:
        """The times at which this episode's models were built, but for the first."""
        return self.model.built_at[1:]
