"""PI control (Shang, section 3.3.1), with one loop for each input."""

from dataclasses import dataclass

import numpy as np

from dpsgym.agents.protocol import SearchSpace
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.grids import reading_matrix
from dpsgym_baselines.feedback import loops
from dpsgym_baselines.shared.baseline import Baseline
from dpsgym_baselines.shared.nominal import Targets
from dpsgym_baselines.shared.settings import Settings, setting


class Integral:
    """The integral of an error, which stops wherever it would push an input further out."""

    def __init__(self, bounds: Array, sample_time: float) -> None:
        (self.low, self.high), self.sample_time = bounds, sample_time
        self.total = np.zeros(len(self.low))

    def inputs(self, rest: Array | float, gains: Array | float, errors: Array | float) -> Array:
        """rest + gains ∫ errors dt."""
        before = rest + gains * self.total
        change = gains * errors * self.sample_time
        room = np.where(change > 0, self.high - before, before - self.low)
        fraction = np.minimum(np.maximum(room, 0) / (np.abs(change) + 1e-300), 1)
        self.total = self.total + fraction * errors * self.sample_time
        return before + fraction * change


@dataclass(frozen=True, kw_only=True)
class PISettings(Settings):
    """
    Attributes:
        gain, integral_time: K and τI for every loop, in place of the tuning rule's.
        gain_scale, integral_scale: multiply K, and K/τI.
        bias: "steady", the nominal steady input of the setpoint, or "zero".
    """

    gain: float | None = setting(None)
    integral_time: float | None = setting(None, 1e-12)
    gain_scale: float = setting(1.0, 0.0)
    integral_scale: float = setting(1.0, 0.0)
    bias: str = setting("steady", ["steady", "zero"])
    anti_windup: bool = setting(True, [False, True])


class PI(Baseline[PISettings]):
    """u = bias + K (e + ∫e dt / τI), with e the target less the measurement."""

    name, revision, settings_type = "pi", 1, PISettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        outputs, points = loops.candidates(problem)
        if len(outputs) + len(points) < len(problem.plant.inputs):
            return "it needs a sensor for each input"
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return {"gain_scale": (0.1, 60.0, "log"), "integral_scale": (0.002, 5.0, "log")}

    def prepare(self) -> None:
        self.targets, rule = Targets(self.problem), loops.design(self.problem)
        gains = (
            rule.gains
            if self.settings.gain is None
            else np.full_like(rule.gains, self.settings.gain)
        )
        rates = (
            rule.integral_gains / rule.gains
            if self.settings.integral_time is None
            else 1 / self.settings.integral_time
        )
        self.gains = self.settings.gain_scale * gains
        self.integral_gains = self.settings.integral_scale * gains * rates
        self._outputs = np.array(rule.outputs, int)
        if rule.points:
            self._measure = np.array([loops.point_weights(self.problem, p) for p in rule.points])
            aim = reading_matrix(rule.points, len(self.plant.fields), self.targets.grid)
            self._aim = aim.reshape(len(aim), -1)

    def restart(self) -> None:
        limits = (
            self.bounds
            if self.settings.anti_windup
            else np.outer([-1e200, 1e200], np.ones(len(self.gains)))
        )
        self.integral = Integral(limits, self.sample_time)

    def move(self, reading: Reading) -> Array:
        target = self.targets.at(reading.setpoints)
        if len(self._outputs):
            errors = reading.errors[self._outputs]
        else:
            errors = self._aim @ target.profiles.ravel() - self._measure @ reading.points
        self.operations += 10 * len(errors)
        bias = target.inputs if self.settings.bias == "steady" else 0.0
        return self.integral.inputs(bias + self.gains * errors, self.integral_gains, errors)
