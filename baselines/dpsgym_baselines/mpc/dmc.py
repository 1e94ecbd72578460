"""Quadratic dynamic matrix control (Shang, section 4.1)."""

from dataclasses import dataclass

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.model import norm
from dpsgym.tasks import Problem
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.baseline import Baseline, FromAppliedInputs
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPCSettings
from dpsgym_baselines.mpc.convolution import design_dmc, first_state, step
from dpsgym_baselines.mpc.cost import margin_search_space
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.nominal.limits import guarded
from dpsgym_baselines.nominal.scales import past_dead_time, settling_samples, unit_weight
from dpsgym_baselines.nominal.stability import is_stable
from dpsgym_baselines.settings import setting


@dataclass(frozen=True, kw_only=True)
class DMCSettings(MPCSettings):
    """Of `dmc`.

    Attributes:
        horizon: p, as a fraction of the settling time. Its points are the samples.
        moves: the control horizon, mc.
        disturbance_gain: the fraction of a new disagreement that enters w. The thesis has 1.
    """

    estimation: EstimatorSettings
    horizon: float = setting(0.8, 0.001, 20.0)
    moves: int = setting(20, 1, 200)
    disturbance_gain: float = setting(1.0, 0.0, 1.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        needs_profiles = guarded(problem).plant.constraints or problem.prices
        estimator = {"estimator": "observer"} if needs_profiles else {}
        return {"move_weight": 0.3 * unit_weight(problem), **estimator}


class DMC(FromAppliedInputs, Baseline[DMCSettings]):
    """Predicts by the step response at the middle setpoint, plus a constant w: what that leaves
    unexplained of the outputs now. Only constraints and costs need an estimate of the profiles."""

    name = "dmc"
    revision = 2
    settings_type = DMCSettings
    safety = "constraints"
    autotuned = "horizon", "move_weight", "moves", "disturbance_gain"

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        horizon = past_dead_time(problem, 0.8)
        unit = unit_weight(problem)
        steps = [(1, 0.3, 1.0), (2, 0.3, 1.0), (1, 3, 0.3), (2, 3, 0.3), (4, 3, 0.3)]
        steps += [(2, 30, 0.1), (4, 30, 0.03), (4, 300, 0.01)]
        return Candidates(
            [
                {
                    "horizon": longer * horizon,
                    "move_weight": weight * unit,
                    "disturbance_gain": gain,
                }
                for longer, weight, gain in steps
            ]
        )

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        outputs = problem.plant.outputs
        has_norm = any(isinstance(output, norm) for output in outputs)
        if has_norm or len(problem.sensors.measured_outputs) < len(outputs):
            return "it needs every output measured, and none of them a norm"
        return (
            None if is_stable(problem) else "it needs a stable plant, whose step response settles"
        )

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return margin_search_space(problem) | {
            "horizon": (0.4, 1.2),
            "moves": (5, 30),
            "move_weight": (1e-3 * unit, 3 * unit, "log"),
            "disturbance_gain": (0.2, 1.0),
        }

    def prepare(self) -> None:
        problem = self.problem
        settings = self.settings
        estimation = self.settings.estimation
        horizon = Horizon(held_moves(settling_samples(problem, settings.horizon), settings.moves))
        self.design = design_dmc(problem, settings.cost, horizon, settings.disturbance_gain)
        grid = self.design.pointwise.grid
        self.estimator = estimation.build(problem, grid) if estimation.estimator else None

    def restart(self) -> None:
        self.state = first_state(self.design)
        if self.estimator:
            self.estimator.reset()

    def move(self, reading: Reading) -> Array:
        estimate = self.estimator.update(reading) if self.estimator else None
        self.state, commands, counters = step(self.design, self.state, reading, estimate)
        self.operations += counters.operations + (self.estimator.cost if self.estimator else 0.0)
        self.failures += counters.failures
        return commands
