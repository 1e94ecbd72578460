"""Constrained nonlinear MPC on the estimate of a Kalman filter.

At each sample it minimises the cost J of `cost.py` over a plan u, subject to

    x(0) = the filter's profiles
    x(k + 1) = f(x(k), u(k), p)

Here f is a step of the plant's own scheme on a coarse grid. The parameters p are the filter's too,
as are the loads on the inputs and the offsets of the outputs.

It does not iterate to convergence. It takes a step or two of Gauss-Newton from the last plan, which
so improves from sample to sample.
"""

from dataclasses import dataclass, replace

from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.model.linearity import is_linear
from dpsgym.nominal.chaos import is_chaotic
from dpsgym.nominal.scales import past_dead_time, unit_weight
from dpsgym.nominal.stability import grows, is_stable
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPC, MPCSettings, Parts
from dpsgym_baselines.mpc.cost import CAUTION, margin_search_space
from dpsgym_baselines.mpc.multi_fidelity import MultiFidelity
from dpsgym_baselines.mpc.optimisers import ONE_STEP_IS_EXACT, WarmStart
from dpsgym_baselines.mpc.planning import SLOW_OPERATIONS, PlanningSettings
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.stabilising import HORIZONS, MOVE_WEIGHT, stabilising_horizon
from dpsgym_baselines.settings import because, derived

INTERVALS = 31
FEWER_INTERVALS = 15  # where finite volumes would be slow
LEAST_MOVE_WEIGHT = 1e-3  # in units of `unit_weight`


@dataclass(frozen=True, kw_only=True)
class NMPCSettings(MPCSettings):
    """The settings of `nmpc`.

    Its model has 31 intervals, or 15 where finite volumes would be slow. It has no compensation
    with the Kalman filter, which removes offsets itself.

    Attributes:
        iterations: the iterations of Gauss-Newton in each sample. By default 1, or 2 on an unstable
            plant, unless that needs the slow finite volumes (it is not `Plant.is_local`).
    """

    planning: PlanningSettings
    estimation: EstimatorSettings
    iterations: int = derived(1, 1000)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        # The need for a long horizon betrays an inverse response. Unweighted moves would cancel
        # that, and grow without end. The problem's own move penalty counts toward their weight.
        needed_weight = MOVE_WEIGHT if stabilising_horizon(problem) >= 1 else 0.0
        move_weight = max(needed_weight - problem.move_penalty, LEAST_MOVE_WEIGHT)
        has_kalman_filter = stated.get("estimator", "kalman") == "kalman"
        return {
            "estimator": "kalman",
            "iterations": 2 if problem.plant.is_local and not is_stable(problem) else 1,
            "move_weight": move_weight * unit_weight(problem),
            "compensation": 0.0 if has_kalman_filter else 0.05,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        reasons = super().ignored(problem)
        return reasons | because(ONE_STEP_IS_EXACT, "iterations", when=is_linear(problem.plant))

    def model(self, problem: Problem) -> SchemePrediction | MultiFidelity:
        """Build the prediction model."""
        if self.planning.intervals:
            return self.planning.model(problem)
        model = replace(self.planning, intervals=INTERVALS).model(problem)
        if problem.plant.is_local or model.prediction_cost <= SLOW_OPERATIONS:
            return model
        return replace(self.planning, intervals=FEWER_INTERVALS).model(problem)


class NMPC(MPC[NMPCSettings]):
    """Nonlinear MPC on a Kalman filter's estimate of the state and the parameters.

    It spends a fixed effort at each sample. Its moves start one sample long and grow toward the
    horizon's end. With a preview or slow actuators the inputs ramp from move to move, and otherwise
    they are held. Each search starts from the better of the last plan and the steady input.

    On an unstable plant its horizon is the shortest that stabilises the linearisation, and an
    inverse response gets a larger move weight. On a chaotic plant its horizon is a whole settling
    time, and its filter trusts the sensors more. Where the model is slow to solve, the
    sensitivities come from a coarser model and serve for up to four samples.
    """

    name = "nmpc"
    revision = 3
    settings_type = NMPCSettings
    needs_steady_state = False
    autotuned = (
        "horizon",
        "move_weight",
        "caution",
        "state_noise",
        "parameter_noise",
        "load_noise",
        "actuator_doubt",
        "estimator",
    )

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        rule = cls.settings_from(problem, {})
        unit = unit_weight(problem)
        horizon = rule.planning.horizon
        kalman = rule.estimation.kalman
        # A lively filter learns constant errors sooner, and a trusting one follows the sensors.
        lively = {
            "parameter_noise": 3 * kalman.parameter_noise,
            "load_noise": 10 * kalman.load_noise,
        }
        trusting = {"state_noise": 10 * kalman.state_noise}
        calm = {
            "parameter_noise": kalman.parameter_noise / 5,
            "state_noise": kalman.state_noise / 10,
        }
        wary = {"caution": 5 * CAUTION, "actuator_doubt": 3 * kalman.actuator_doubt}
        remedies: list[SettingValues] = [
            {},  # the rule's own tuning
            # One remedy at a time.
            {"load_noise": 4 * kalman.load_noise},
            lively,
            {"move_weight": 0.1 * unit},
            {"moves": 2 * rule.planning.moves},  # Too few moves leave lightly damped zeros ringing.
            {"horizon": 2 * horizon},
            wary,
            trusting,
            calm,
            # Gentler moves, together with other remedies.
            {"move_weight": 0.1 * unit, **lively, **wary},
            {"move_weight": 0.1 * unit, "horizon": 2 * horizon, **lively},
            {"move_weight": 0.1 * unit, "horizon": 4 * horizon},
            # As a last resort, much gentler moves.
            {"move_weight": unit, **lively, **trusting},
            {"move_weight": unit, "horizon": 4 * horizon, **calm},
            {"move_weight": 10 * unit, "horizon": 4 * horizon, **wary},
        ]
        return Candidates(
            tunings=[{"horizon": horizon, **remedy} for remedy in remedies],
            refinements={"horizon": [2 * horizon], "state_noise": [8 * kalman.state_noise]},
            required_ratio=0.85,
        )

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        shortest, longest = _horizons_to_search(problem)
        space: SearchSpace = {
            "horizon": (past_dead_time(problem, shortest), past_dead_time(problem, longest)),
            "moves": (3, 6) if longest < 1 else (5, 14),
            "move_weight": (1e-5 * unit, 0.3 * unit, "log"),
            "state_noise": (1e-3, 0.1, "log"),
            "parameter_noise": (0.01, 3.0, "log"),
            "load_noise": (0.005, 0.2, "log"),
        }
        if problem.drift:  # The filter is told of the drift, and so needs little other noise.
            space |= {
                "move_weight": (1e-4 * unit, 0.03 * unit, "log"),
                "state_noise": (3e-4, 0.02, "log"),
                "parameter_noise": (0.05, 0.6, "log"),
                "load_noise": (0.003, 0.1, "log"),
            }
        if problem.margins:
            space["caution"] = (CAUTION / 5, 3 * CAUTION, "log")
        if is_chaotic(problem):
            space["state_noise"] = (0.02, 0.5, "log")
        return space | margin_search_space(problem)

    def parts(self) -> Parts:
        model = self.settings.model(self.problem)
        estimator = self.settings.estimation.build(self.problem, model.grid, model.scheme)
        return Parts(estimator, model, WarmStart(self.settings.iterations))


def _horizons_to_search(problem: Problem) -> tuple[float, float]:
    """Return a range around the rule's horizon, in settling times."""
    if not grows(problem):
        return 0.4, 1.5
    horizon = stabilising_horizon(problem)
    if horizon == HORIZONS[0]:
        return 0.12, 0.35
    return 0.8 * horizon, 1.6 * horizon
