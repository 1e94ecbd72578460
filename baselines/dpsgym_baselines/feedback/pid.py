"""PID control with feedforward and dead-time compensation, with one loop for each input."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace
from dpsgym.analysis.collocation import jacobian
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.lateness import Lookback
from dpsgym_baselines.feedback import loops
from dpsgym_baselines.feedback.integral import Integral
from dpsgym_baselines.feedback.pid_rule import tuning_rule
from dpsgym_baselines.shared.baseline import Baseline
from dpsgym_baselines.shared.lead import setpoints_ahead
from dpsgym_baselines.shared.nominal import output_spreads, settling_samples
from dpsgym_baselines.shared.settings import Settings, setting
from dpsgym_baselines.shared.step_response import FreeResponse

MOST_SCHEDULING = 4.0  # the factor by which the gains may differ from those at the middle
MOST_SHIFT = 0.2  # of a sensor's half-range, by which a cascade may move its target


@dataclass(frozen=True, kw_only=True)
class PIDSettings(Settings):
    """
    Attributes:
        gain_scale: multiplies all three of the tuning rule's gains.
        integral_scale, derivative_scale: multiply those two further.
        lead_scale: multiplies the rule's lead into the preview, and the lead of its lead-lag.
        feedforward: the fraction of a measured disturbance's steady effect that is cancelled.
        dead_time_compensation: whether a stable plant's loops act on a Smith predictor.
        scheduling: the power of the steady slope du/dr that a lone loop's gains follow.
        cascade_rate: where the loops watch other sensors than the outputs', how fast the outputs'
            errors shift their targets, per settling time.
    """

    gain_scale: float = setting(1.0, 0.0)
    integral_scale: float = setting(1.0, 0.0)
    derivative_scale: float = setting(1.0, 0.0)
    lead_scale: float = setting(1.0, 0.0, 100.0)
    feedforward: float = setting(1.0, 0.0)
    dead_time_compensation: bool = setting(True, [False, True])
    scheduling: float = setting(0.5, 0.0, 2.0)
    cascade_rate: float = setting(2.0, 0.0)


class PID(Baseline[PIDSettings]):
    """u = lead-lag(u_steady(r(t + lead))) + K_d (d - d_nominal) + PID(r(t + θ) - y(t + θ)).

    y(t + θ) is the shown reading, plus what a linear model says that the moves already made will
    have added to it, between the time that it was taken and one dead time θ from now.
    """

    name, revision, settings_type = "pid", 1, PIDSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return loops.needs_sensors(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        space: SearchSpace = {
            "gain_scale": (0.5, 2.0, "log"),
            "integral_scale": (0.5, 2.0, "log"),
            "derivative_scale": (0.5, 1.5),
            "lead_scale": (0.75, 1.25),
        }
        is_cascade = bool(loops.loops_of(problem).points and problem.sensors.measured_outputs)
        return space | (
            {"cascade_rate": (0.5, 8.0, "log")} if is_cascade else {"scheduling": (0.0, 1.0)}
        )

    def prepare(self) -> None:
        problem, settings = self.problem, self.settings
        rule = self.rule = tuning_rule(problem, settings.dead_time_compensation)
        self.watch, paired = loops.Watch(problem), loops.loops_of(problem)
        self._gains = settings.gain_scale * rule.gains
        self._integral_gains = (
            settings.gain_scale * settings.integral_scale * rule.integral_gains / self.sample_time
        )
        self._derivative_gains = (
            settings.gain_scale * settings.derivative_scale * rule.derivative_gains
        )
        self._measured = np.array(problem.sensors.parameters, int)
        self._nominal = self.plant.values()[self._measured]
        self._model = FreeResponse(rule.step_response) if len(rule.step_response) else None
        self._past, self._scales = Lookback(problem, paired.instruments), paired.scales
        self._slopes = self._steady_slopes() if paired.outputs and paired.settles else None
        self._cascade = self._cascade_gains() if paired.points else None

    def _cascade_gains(self) -> Array:
        """From the measured outputs' errors to one sample's shift of the loops' targets."""
        problem, (low, high) = self.problem, np.array(self.problem.setpoint_ranges).T
        slopes = jacobian(self.watch.aims, (low + high) / 2, output_spreads(problem)) * (low < high)
        return (
            self.settings.cascade_rate
            / settling_samples(problem)
            * slopes[:, [*problem.sensors.measured_outputs]]
        )

    def _steady_slopes(self) -> tuple[Array, Array] | None:
        """Setpoints, and the factor on the gains at each."""
        states = self.watch.targets.states
        if len(states) < 3 or (len(self.plant.inputs), len(self.plant.outputs)) != (1, 1):
            return None
        setpoints, inputs = np.array([[*state.outputs, *state.inputs] for state in states]).T
        slopes = np.abs(np.gradient(inputs))
        factors = (slopes / slopes[len(slopes) // 2]) ** self.settings.scheduling
        return setpoints, np.clip(factors, 1 / MOST_SCHEDULING, MOST_SCHEDULING)

    def restart(self) -> None:
        self.integral = Integral(self.bounds, self.sample_time)
        self._past.reset()
        if self._model:
            self._model.reset()
        self._last: tuple[Array, Array, Array] | None = None
        self._linear_inputs, self._trend, self._derivative, self._shift = np.zeros(
            (4, len(self._gains))
        )

    def _errors(self, reading: Reading) -> Array:
        errors, dead_times = self.watch.errors(reading), self.rule.dead_times
        if self._cascade is not None:
            shift, most = self._shift + self._cascade.dot(reading.errors), MOST_SHIFT * self._scales
            self._shift = np.minimum(np.maximum(shift, -most), most)
            errors = errors + self._shift
        if self._model is None:
            return errors
        future = self._model.advance(np.append(self._linear_inputs, reading.values[self._measured]))
        coming = future[dead_times, range(len(errors))] - self._past.then(reading, future[0])[0]
        later = [
            self.watch.aims(setpoints_ahead(reading, dead))[k] for k, dead in enumerate(dead_times)
        ]
        self.operations += self._model.cost
        return errors + later - self.watch.aims(reading.setpoints) - coming

    def move(self, reading: Reading) -> Array:
        settings, rule = self.settings, self.rule
        factor = np.interp(reading.setpoints[0], *self._slopes) if self._slopes else 1.0
        ahead = setpoints_ahead(reading, round(settings.lead_scale * rule.lead))
        steady = np.clip(self.watch.targets.inputs_along(ahead[None])[0], *self.bounds)
        if self._last:
            self._linear_inputs += (reading.inputs - self._last[0]) / factor
        errors = factor * self._errors(reading)
        # On a stable plant the episode began at rest under the input that it found.
        _, last_steady, last_errors = self._last or (
            None,
            reading.inputs if self._model else steady,
            errors,
        )
        self._last = reading.inputs, steady, errors
        self._trend += (steady - last_steady - self._trend) / (1 + rule.lag_time)
        self._derivative += (errors - last_errors - self._derivative) / (
            1 + rule.derivative_filters
        )
        rest = steady + settings.lead_scale * rule.lead_time * self._trend
        rest += settings.feedforward * rule.disturbance_gains.dot(
            reading.values[self._measured] - self._nominal
        )
        rest += self._gains * errors + self._derivative_gains * self._derivative
        self.operations += 30 * len(errors)
        return self.integral.inputs(rest, self._integral_gains, errors)
