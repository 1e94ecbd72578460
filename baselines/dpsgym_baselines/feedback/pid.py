"""PID control with feedforward and dead-time compensation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.feedback import loops
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.measurements import (
    LoopMeasurements,
    LoopSettings,
    is_cascade,
    wirings,
)
from dpsgym_baselines.feedback.pid_law import PIDDesign, first_state, step
from dpsgym_baselines.feedback.pid_rule import tuning_rule
from dpsgym_baselines.feedback.standard_form import Gains, standard_form, with_standard_form
from dpsgym_baselines.nominal.stability import is_stable
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.settings import because, setting

MOST_SCHEDULING = 4.0  # the factor by which the gains may differ from those at the middle
STANDARD_FORM = "gain", "integral_time", "derivative_time"


@dataclass(frozen=True, kw_only=True)
class PIDSettings(FeedbackSettings):
    """Of `pid`.

    Attributes:
        gain, integral_time, derivative_time: Kp, Ti and Td in the plant's units, in place of the
            tuning rule's. Each is one number, or a list with one for each loop. `gains` shows them.
        gain_scale: multiplies all three of those gains.
        integral_scale, derivative_scale: multiply those two further.
        lead_scale: multiplies the rule's lead into the preview, and the lead of its lead-lag.
        feedforward: the fraction of a measured disturbance's steady effect that is cancelled.
        dead_time_compensation: whether a stable plant's loops act on a Smith predictor.
        scheduling: the power of the steady slope du/dr that a lone loop's gains follow.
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

    def ignored(self, problem: Problem) -> dict[str, str]:
        return (
            because("no parameter is measured", "feedforward", when=not problem.sensors.parameters)
            | because(
                "the plant is not stable", "dead_time_compensation", when=not is_stable(problem)
            )
            | because(
                "it has no lone loop on a stable output",
                "scheduling",
                when=not _is_scheduled(problem),
            )
            | super().ignored(problem)
        )


def _is_scheduled(problem: Problem) -> bool:
    is_lone = len(problem.plant.inputs) == len(problem.plant.outputs) == 1
    varies = np.ptp(problem.setpoint_ranges) > 0
    return bool(is_lone and varies and loops.candidates(problem)[0] and is_stable(problem))


class PID(FeedbackLaw[PIDSettings]):
    """u = lead-lag(u_steady(r(t + lead))) + K_d (d - d_nominal) + PID(r(t + θ) - y(t + θ)).

    y(t + θ) is the shown reading, plus what a linear model says that the moves already made will
    have added to it, between the time that it was taken and one dead time θ from now.

    That Smith predictor is for stable plants. The derivative is of the error, through a first-order
    filter, and a single loop's gains follow the slope of the steady input over the setpoint.

    The tuning rule searches a grid of settings for the least expected loss on the linear plant,
    given the stated drift, noise and move penalty. It keeps the peak sensitivity at or under 2, or
    else 1.25 times the smallest.
    """

    name = "pid"
    revision = 2
    settings_type = PIDSettings
    autotuned = *STANDARD_FORM, "gain_scale", "integral_scale", "derivative_scale"

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        # Smith's predictor is the first thing to fail where the dead time is not what it expects.
        forms = [{}, {"dead_time_compensation": False}] if is_stable(problem) else [{}]
        scales = [
            (1.0, 1.0),
            (1.0, 3.0),
            (1.0, 8.0),
            (0.7, 0.7),
            (0.5, 1.0),
            (0.5, 0.5),
            (0.25, 1.0),
            (1.0, 0.3),
        ]
        scales += [(0.25, 0.5), (1.5, 0.5), (0.5, 8.0), (0.1, 1.0), (0.1, 0.5), (2.5, 0.5)]
        ladder = [
            {"gain_scale": gain, "integral_scale": integral, **form, **wiring}
            for gain, integral in scales
            for form in forms
            for wiring in wirings(problem)
        ]
        refinements: dict[str, Sequence[object]] = {
            "dead_time_compensation": [False, True],
            "decoupling": [True],
            "lead_scale": [0.7, 1.3],
            "feedforward": [0.5, 0.0],
            "derivative_scale": [0.4, 0.0],
            "gain_scale": [1.0, 0.7, 0.5, 0.35, 1.4],
            "integral_scale": [0.5, 0.25, 2.0],
        }
        ignored = cls.ignored(problem, {name: values[0] for name, values in refinements.items()})
        return Candidates(
            ladder, {k: values for k, values in refinements.items() if k not in ignored}
        )

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return loops.needs_sensors(problem)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        space: SearchSpace = {
            "gain_scale": (0.5, 2.0, "log"),
            "integral_scale": (0.5, 2.0, "log"),
            "derivative_scale": (0.5, 1.5),
            "lead_scale": (0.75, 1.25),
        }
        if is_cascade(problem):
            return space | {"cascade_rate": (0.5, 8.0, "log")}
        return space | {"scheduling": (0.0, 1.0)}

    def prepare(self) -> None:
        problem = self.problem
        settings = self.settings
        paired = loops.loops_of(self.problem)
        wiring = settings.wiring
        scale = settings.gain_scale
        rule = tuning_rule(problem, settings.dead_time_compensation, wiring.decoupling)
        rule = with_standard_form(problem, rule, *(getattr(settings, n) for n in STANDARD_FORM))
        rule = replace(
            rule,
            gains=scale * rule.gains,
            integral_gains=scale * settings.integral_scale * rule.integral_gains,
            derivative_gains=scale * settings.derivative_scale * rule.derivative_gains,
            lead=round(settings.lead_scale * rule.lead),
            lead_time=settings.lead_scale * rule.lead_time,
            disturbance_gains=settings.feedforward * rule.disturbance_gains,
        )
        self.targets = Targets(problem)
        measured = np.array(problem.sensors.parameters, int)
        watched = LoopMeasurements.of(problem, self.targets, wiring.cascade_rate)
        self.design = PIDDesign(
            rule,
            watched,
            Timing.of(problem, paired.instruments),
            self.bounds,
            measured,
            nominal=self.plant.values()[measured],
            schedule=self._schedule(),
        )

    @property
    def gains(self) -> list[Gains]:
        """Of each loop, at the middle setpoint."""
        return standard_form(self.problem, self.design.rule)

    def _schedule(self) -> tuple[Array, Array]:
        if not _is_scheduled(self.problem):
            return np.zeros(1), np.ones(1)
        setpoints, inputs = np.array([[*s.outputs, *s.inputs] for s in self.targets.states]).T
        slopes = np.abs(np.gradient(inputs))
        factors = (slopes / slopes[len(slopes) // 2]) ** self.settings.scheduling
        return setpoints, np.clip(factors, 1 / MOST_SCHEDULING, MOST_SCHEDULING)

    def restart(self) -> None:
        self.state = first_state(self.design)

    def track(self, gap: Array) -> None:
        self.state = self.state._replace(integral=self.state.integral + gap)

    def move(self, reading: Reading) -> Array:
        self.state, commands = step(self.design, self.state, reading, self.targets.at)
        self.operations += 30 * len(commands) + 2.0 * self.design.rule.step_response[1:].size
        return commands
