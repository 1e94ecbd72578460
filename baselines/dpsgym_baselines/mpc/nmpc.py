"""Constrained nonlinear MPC on the estimate of a Kalman filter."""

from dataclasses import dataclass, replace

from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.model.linearity import is_linear
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPC, MPCSettings, Parts
from dpsgym_baselines.mpc.cost import margin_search_space
from dpsgym_baselines.mpc.multi_fidelity import MultiFidelity
from dpsgym_baselines.mpc.optimisers import ONE_STEP, WarmStart
from dpsgym_baselines.mpc.planning import SLOW, PlanningSettings
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.stabilising import stabilising_horizon
from dpsgym_baselines.nominal.chaos import is_chaotic
from dpsgym_baselines.nominal.scales import past_dead_time, unit_weight
from dpsgym_baselines.nominal.stability import grows, is_stable
from dpsgym_baselines.settings import because, derived


@dataclass(frozen=True, kw_only=True)
class NMPCSettings(MPCSettings):
    """Of `nmpc`.

    Its model has 31 intervals, or 15 where finite volumes would be slow. It has no compensation
    with the Kalman filter, which removes offsets itself.

    Attributes:
        iterations: of Gauss-Newton. By default 1, or 2 on an unstable plant that is local.
    """

    planning: PlanningSettings
    estimation: EstimatorSettings
    iterations: int = derived(1, 1000)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        # Unweighted moves would cancel an inverse response, and grow without end.
        least = 0.03 if stabilising_horizon(problem) >= 1 else 0.0
        return {
            "estimator": "kalman",
            "iterations": 2 if problem.plant.is_local and not is_stable(problem) else 1,
            "move_weight": max(least - problem.move_penalty, 1e-3) * unit_weight(problem),
            "compensation": 0.0 if stated.get("estimator", "kalman") == "kalman" else 0.05,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        exact = because(ONE_STEP, "iterations", when=is_linear(problem.plant))
        return super().ignored(problem) | exact

    def model(self, problem: Problem) -> SchemePrediction | MultiFidelity:
        planning = self.planning
        model = replace(planning, intervals=planning.intervals or 31).model(problem)
        if planning.intervals or problem.plant.is_local or model.prediction_cost <= SLOW:
            return model
        return replace(planning, intervals=15).model(problem)


class NMPC(MPC[NMPCSettings]):
    """A fixed effort at each step, on a Kalman filter's estimate of state and parameters.

    Its moves start one sample long and grow toward the horizon's end. With a preview or slow
    actuators the inputs ramp from move to move, and otherwise they are held. Each search starts
    from the better of the last plan and the steady input.

    On an unstable plant its horizon is the shortest that steadies the linearisation, and an inverse
    response gets a larger move weight. On a chaotic plant its horizon is a whole settling time, and
    its filter trusts the sensors more. Where the model is slow to solve, the sensitivities come
    from a coarser one and serve for up to four samples.
    """

    name = "nmpc"
    revision = 2
    settings_type = NMPCSettings
    autotuned = "horizon", "move_weight", "state_noise", "parameter_noise", "estimator"

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        rule = cls.settings_from(problem, {})
        unit = unit_weight(problem)
        kalman = rule.estimation.kalman
        horizon = rule.planning.horizon
        calm = {
            "parameter_noise": kalman.parameter_noise / 10,
            "state_noise": kalman.state_noise / 10,
        }
        lively = {"state_noise": 10 * kalman.state_noise}
        longer = {"horizon": 2 * horizon}
        longest = {"horizon": 4 * horizon}
        damped = {"move_weight": 0.1 * unit}
        heavy = {"move_weight": unit}
        changes = [{}, longer, calm, damped, lively, longest, calm | damped, longer | damped]
        changes += [lively | heavy, longest | calm | heavy, longest | {"move_weight": 10 * unit}]
        refinements = {"horizon": [2 * horizon], "state_noise": [8 * kalman.state_noise]}
        # Lightly damped zeros keep ringing if a plan has too few moves to follow them.
        finer = {"horizon": horizon, "moves": 2 * rule.planning.moves}
        ladder = [{"horizon": horizon, **change} for change in changes]
        return Candidates(ladder, refinements, 0.85, slow_tunings=[finer])

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        shortest = 0.4
        longest = 1.5
        if grows(problem):
            factor = stabilising_horizon(problem) / 0.25
            shortest, longest = (0.12, 0.35) if factor == 1 else (0.2 * factor, 0.4 * factor)
        space: SearchSpace = {
            "horizon": (past_dead_time(problem, shortest), past_dead_time(problem, longest)),
            "moves": (3, 6) if longest < 1 else (5, 14),
            "move_weight": (1e-5 * unit, 0.3 * unit, "log"),
            "state_noise": (1e-3, 0.1, "log"),
            "parameter_noise": (0.01, 3.0, "log"),
            "offset_rate": (0.05, 2.0, "log"),
        }
        if problem.drift:  # which the filter is told of, so that little else wanders
            space |= {
                "move_weight": (1e-4 * unit, 0.03 * unit, "log"),
                "state_noise": (3e-4, 0.02, "log"),
                "parameter_noise": (0.01, 0.5, "log"),
                "offset_rate": (0.02, 0.5, "log"),
            }
        if is_chaotic(problem):
            space["state_noise"] = 0.02, 0.5, "log"
        return space | margin_search_space(problem)

    def parts(self) -> Parts:
        problem = self.problem
        settings = self.settings
        model = settings.model(problem)
        estimator = settings.estimation.build(problem, model.grid, model.scheme)
        return Parts(estimator, model, WarmStart(settings.iterations))
