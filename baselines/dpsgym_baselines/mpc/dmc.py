"""Quadratic dynamic matrix control (Shang, section 4.1). Its equations are in `convolution.py`."""

from dataclasses import dataclass

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.model import norm
from dpsgym.nominal.actuators import InputMap
from dpsgym.nominal.limits import guarded
from dpsgym.nominal.scales import past_dead_time, settling_samples, unit_weight
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks import Problem
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.mpc.agent import MPCSettings
from dpsgym_baselines.mpc.convolution import design_dmc, first_state, step
from dpsgym_baselines.mpc.cost import margin_search_space
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.settings import setting

HORIZON = 0.8  # settling times
MOVE_WEIGHT = 0.3  # in units of `unit_weight`
DISTURBANCE_GAINS = 1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015  # that the automatic tuning tries


@dataclass(frozen=True, kw_only=True)
class DMCSettings(MPCSettings):
    """The settings of `dmc`.

    Attributes:
        horizon: p, as a fraction of the settling time. Its points are the samples, and the
            actuators' dead time is added to it.
        moves: the control horizon, mc.
        disturbance_gain: the fraction of a new prediction error that enters the disturbance w. The
            thesis has 1.
    """

    estimation: EstimatorSettings
    horizon: float = setting(HORIZON, 0.001, 20.0)
    moves: int = setting(20, 1, 200)
    disturbance_gain: float = setting(1.0, 0.0, 1.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        defaults: dict[str, object] = {"move_weight": MOVE_WEIGHT * unit_weight(problem)}
        if guarded(problem).plant.constraints or problem.prices:  # These are read off the profiles.
            # Under a load or a wrong gain the observer misjudges them, and only the filter learns.
            defaults["estimator"] = "kalman" if problem.margins else "observer"
        return defaults


class DMC(Baseline[DMCSettings]):
    """Dynamic matrix control, which predicts by the step response at the middle setpoint.

    To each prediction it adds a constant disturbance w: what the step response leaves unexplained
    of the outputs now. Only constraints and running costs need an estimate of the profiles.
    """

    name = "dmc"
    revision = 3
    settings_type = DMCSettings
    safety = "constraints"
    autotuned = ("horizon", "move_weight", "moves", "disturbance_gain")

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        horizon = past_dead_time(problem, HORIZON)
        unit = unit_weight(problem)

        # The disturbance's gain calms the feedback alone, so it is lowered first. A longer view and
        # gentler moves also slow the response to a setpoint.
        plans = (
            (1, MOVE_WEIGHT),
            (2, MOVE_WEIGHT),
            (1, 3),
            (2, 3),
            (4, 3),
            (2, 30),
            (4, 30),
            (4, 300),
        )
        estimators: list[SettingValues] = [{}]
        if cls.settings_from(problem, {}).estimation.estimator == "observer":
            # The observer can misjudge a constraint where the parameters are off.
            estimators.append({"estimator": "kalman"})
        return Candidates(
            tunings=[
                {
                    "horizon": horizons * horizon,
                    "move_weight": move_weight * unit,
                    "disturbance_gain": gain,
                    **estimator,
                }
                for horizons, move_weight in plans
                for estimator in estimators
                for gain in DISTURBANCE_GAINS
            ]
        )

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        outputs = problem.plant.outputs
        has_norm = any(isinstance(output, norm) for output in outputs)
        if has_norm or len(problem.sensors.measured_outputs) < len(outputs):
            return "it needs every output measured, and none of them a norm"
        if not is_stable(problem):
            return "it needs a stable plant, whose step response settles"
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return margin_search_space(problem) | {
            "horizon": (0.4, 1.2),
            "moves": (5, 30),
            "move_weight": (1e-3 * unit, 3 * unit, "log"),
            "disturbance_gain": (0.05, 1.0, "log"),
        }

    def prepare(self) -> None:
        problem = self.problem
        settings = self.settings
        dead_time = max(actuator.delay_samples for actuator in problem.actuators)
        steps = settling_samples(problem, settings.horizon) + dead_time
        horizon = Horizon(held_moves(steps, settings.moves))
        self.input_map = InputMap(problem, problem.actuators)
        self.design = design_dmc(problem, settings.cost, horizon, settings.disturbance_gain)
        self.estimator: Estimator | None = None
        if settings.estimation.estimator:
            self.estimator = settings.estimation.build(problem, self.design.pointwise.grid)

    def restart(self) -> None:
        self.state = first_state(self.design)
        if self.estimator:
            self.estimator.reset()

    def reset(self) -> None:
        self.input_map.reset()
        super().reset()

    def track(self, gap: Array) -> None:
        """Amend the commands that are under way. The observation shows all that have arrived."""
        if self.state.pending is not None:
            pending = self.design.pipeline.overridden(self.state.pending, gap)
            self.state = self.state._replace(pending=pending)

    def move(self, reading: Reading) -> Array:
        estimate = self.estimator.update(self.input_map.felt(reading)) if self.estimator else None
        self.state, commands, counters = step(self.design, self.state, reading, estimate)
        if self.estimator:
            counters.operations += self.estimator.cost
        self.operations += counters.operations
        self.failures += counters.failures
        return commands
