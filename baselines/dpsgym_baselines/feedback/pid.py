"""PID control with feedforward and dead-time compensation.

This module turns the settings into a design. The tuning rule is in `pid_rule.py`, and one sample of
the law is in `pid_law.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.nominal.actuators import Pipeline
from dpsgym.nominal.stability import is_stable
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.feedback.detuning import factor_pairs
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.loops import loops_of, needs_sensors, watchable
from dpsgym_baselines.feedback.measurements import (
    LoopMeasurements,
    LoopSettings,
    is_cascade,
    wirings,
)
from dpsgym_baselines.feedback.override import Override, no_override, override_of
from dpsgym_baselines.feedback.pid_law import PIDDesign, first_state, step
from dpsgym_baselines.feedback.pid_rule import PIDTuning, tuning_rule
from dpsgym_baselines.feedback.standard_form import Gains, standard_form, with_standard_form
from dpsgym_baselines.settings import setting

MAX_SCHEDULING = 4.0  # the factor by which the gains may differ from those at the middle setpoint

# The values that the automatic tuning tries once the loop settles, for one setting after another.
REFINEMENTS: dict[str, Sequence[object]] = {
    "dead_time_compensation": [False, True],
    "decoupling": [True],
    "lead_scale": [0.7, 1.3],
    "feedforward": [0.5, 0.0],
    "derivative_scale": [0.4, 0.0],
    "gain_scale": [1.0, 0.7, 0.5, 0.35, 1.4],
    "integral_scale": [0.5, 0.25, 2.0],
}


@dataclass(frozen=True, kw_only=True)
class PIDSettings(FeedbackSettings):
    """The settings of `pid`.

    Attributes:
        gain, integral_time, derivative_time: Kp, Ti and Td in the plant's units, in place of the
            tuning rule's. Each is one number, or a list with one for each loop. `gains` shows them.
        gain_scale: a factor on the proportional, the integral and the derivative gains.
        integral_scale, derivative_scale: further factors on the integral and the derivative gains.
        lead_scale: a factor on the rule's lead into the preview, and on the lead of its lead-lag.
        feedforward: the fraction of a measured disturbance's steady effect that is cancelled.
        dead_time_compensation: whether a stable plant's loops act on a Smith predictor.
        scheduling: the power of the steady slope du/dr that a single loop's gains follow.
        override_scale: a factor on the gains of the override that keeps the constraints. With 0
            there is no override.
    """

    wiring: LoopSettings
    gain: float | Sequence[float] | None = None
    integral_time: float | Sequence[float] | None = None
    derivative_time: float | Sequence[float] | None = None
    gain_scale: float = setting(1.0, 0.0)
    integral_scale: float = setting(1.0, 0.0)
    derivative_scale: float = setting(1.0, 0.0)
    lead_scale: float = setting(1.0, 0.0, 100.0)
    feedforward: float = setting(1.0, 0.0)
    dead_time_compensation: bool = setting(True, [False, True])
    scheduling: float = setting(0.5, 0.0, 2.0)
    override_scale: float = setting(1.0, 0.0, 100.0)

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report the parts of the law that do not apply to this problem."""
        reasons = {}
        if not problem.sensors.parameters:
            reasons["feedforward"] = "no parameter is measured"
        if not is_stable(problem):
            reasons["dead_time_compensation"] = "the plant is not stable"
        if not _is_scheduled(problem):
            reasons["scheduling"] = "it has no lone loop on a stable output"
        if not len(override_of(problem).gains):
            reasons["override_scale"] = "no sensor of a stable plant sees a constraint"
        return reasons | super().ignored(problem)


def _is_scheduled(problem: Problem) -> bool:
    """Return whether a single loop watches a stable plant's output, whose setpoint varies."""
    is_single = len(problem.plant.inputs) == len(problem.plant.outputs) == 1
    setpoint_varies = np.ptp(problem.setpoint_ranges) > 0
    return bool(is_single and setpoint_varies and watchable(problem).outputs and is_stable(problem))


class PID(FeedbackLaw[PIDSettings]):
    """PID control with feedforward of the setpoints r and of the measured disturbances d:

        u = lead-lag(u_steady(r(t + lead))) + K_d (d - d_nominal) + PID(r(t + θ) - y(t + θ)).

    y(t + θ) is the shown reading, plus what a linear model says that the moves already made will
    have added to it, between the time that it was taken and one dead time θ from now.

    That Smith predictor is for stable plants. The derivative is of the error, through a first-order
    filter, and a single loop's gains follow the slope of the steady input over the setpoint.

    The tuning rule searches a grid of settings for the least expected loss on the linear plant,
    given the stated drift, noise and move penalty. It keeps the peak sensitivity at or under 2, or
    else 1.25 times the smallest. It keeps the loop stable under the task's margins, and removes a
    load at least as quickly as `pi` does.

    An override keeps each constraint that a sensor can see. `override.py` has its law.
    """

    name = "pid"
    revision = 3
    settings_type = PIDSettings
    autotuned = (
        "gain",
        "integral_time",
        "derivative_time",
        "gain_scale",
        "integral_scale",
        "derivative_scale",
    )

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a problem whose loops would have too little to watch."""
        return needs_sensors(problem)

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        """Return each pair of factors with and without the predictor, in each wiring."""
        compensations: list[SettingValues] = [{}]
        if is_stable(problem):
            # Smith's predictor is the first thing to fail where the dead time is not as expected.
            compensations.append({"dead_time_compensation": False})
        ignored = cls.ignored(problem, {name: values[0] for name, values in REFINEMENTS.items()})
        refinements = {name: values for name, values in REFINEMENTS.items() if name not in ignored}
        if problem.margins:
            # The score would trade the rejection of loads for a little less noise.
            refinements |= {"gain_scale": [1.0, 1.4], "integral_scale": [1.5]}
        return Candidates(
            tunings=[
                {
                    "gain_scale": of_gain,
                    "integral_scale": round(of_integral / of_gain, 3),
                    **compensation,
                    **wiring,
                }
                for of_gain, of_integral in factor_pairs()
                for compensation in compensations
                for wiring in wirings(problem)
            ],
            refinements=refinements,
        )

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return narrow ranges about the rule's tuning."""
        space: SearchSpace = {
            "gain_scale": (0.5, 2.0, "log"),
            "integral_scale": (0.5, 2.0, "log"),
            "derivative_scale": (0.5, 1.5),
            "lead_scale": (0.75, 1.25),
        }
        if problem.margins:  # A load must not take much longer to remove than by the rule.
            space |= {"gain_scale": (0.85, 2.0, "log"), "integral_scale": (0.85, 2.0, "log")}
        if is_cascade(problem):
            space["cascade_rate"] = 0.5, 8.0, "log"
        if _is_scheduled(problem):
            space["scheduling"] = 0.0, 1.0
        return space

    def prepare(self) -> None:
        """Tune the loops, and lay out the design."""
        problem = self.problem
        tuning = self._tuning()
        self.targets = Targets(problem)
        measured = np.array(problem.sensors.parameters, int)
        cascade_rate = self.settings.wiring.cascade_rate
        self.design = PIDDesign(
            rule=tuning,
            measurements=LoopMeasurements.of(problem, self.targets, cascade_rate),
            timing=Timing.of(problem, loops_of(problem).instruments),
            pipeline=Pipeline(problem, problem.actuators),
            actuator_gains=np.array([actuator.gain for actuator in problem.actuators]),
            override=self._override(),
            measured_outputs=np.array(problem.sensors.measured_outputs, int),
            bounds=self.bounds,
            measured=measured,
            nominal=self.plant.values()[measured],
            schedule=self._schedule(),
        )

    def _tuning(self) -> PIDTuning:
        """Return the rule's tuning, with any stated gains in its place, and then the factors."""
        problem = self.problem
        settings = self.settings
        rule = tuning_rule(problem, settings.dead_time_compensation, settings.wiring.decoupling)
        tuning = with_standard_form(
            problem, rule, settings.gain, settings.integral_time, settings.derivative_time
        )
        scale = settings.gain_scale
        return replace(
            tuning,
            gains=scale * tuning.gains,
            integral_gains=scale * settings.integral_scale * tuning.integral_gains,
            derivative_gains=scale * settings.derivative_scale * tuning.derivative_gains,
            lead=round(settings.lead_scale * tuning.lead),
            lead_time=settings.lead_scale * tuning.lead_time,
            disturbance_gains=settings.feedforward * tuning.disturbance_gains,
        )

    def _override(self) -> Override:
        scale = self.settings.override_scale
        override = override_of(self.problem) if scale else no_override(self.problem)
        return replace(override, proportional_gains=scale * override.proportional_gains)

    def _schedule(self) -> tuple[Array, Array]:
        """Return a table of setpoints, and of the factor on the gains at each."""
        if not _is_scheduled(self.problem):
            return np.zeros(1), np.ones(1)
        setpoints = np.array([steady.outputs[0] for steady in self.targets.states])
        inputs = np.array([steady.inputs[0] for steady in self.targets.states])
        slopes = np.abs(np.gradient(inputs))
        factors = (slopes / slopes[len(slopes) // 2]) ** self.settings.scheduling
        return setpoints, np.clip(factors, 1 / MAX_SCHEDULING, MAX_SCHEDULING)

    @property
    def gains(self) -> list[Gains]:
        """Each loop's sensor and inputs, and its Kp, Ti and Td at the middle setpoint."""
        return standard_form(self.problem, self.design.rule)

    def restart(self) -> None:
        """Reset the integral, the filters and the predictor."""
        self.state = first_state(self.design)

    def track(self, gap: Array) -> None:
        """Add to the integral the gap between the inputs as applied and as commanded."""
        pending = self.design.pipeline.overridden(self.state.pending, gap)
        self.state = self.state._replace(integral=self.state.integral + gap, pending=pending)

    def move(self, reading: Reading) -> Array:
        """Take one step of the law."""
        self.state, commands = step(self.design, self.state, reading, self.targets.at)
        self.operations += 30 * len(commands) + 2.0 * self.design.rule.step_response[1:].size
        return commands
