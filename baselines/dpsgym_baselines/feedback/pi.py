"""PI control (Shang, section 3.3.1). The tuning rule is in `pi_rule.py`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.nominal.actuators import positions_for
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.feedback.detuning import factor_pairs
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import (
    LeadSettings,
    lead_search_space,
    plant_lead,
    setpoints_ahead,
)
from dpsgym_baselines.feedback.loops import needs_sensors
from dpsgym_baselines.feedback.measurements import LoopMeasurements, LoopSettings, SteadyAt, wirings
from dpsgym_baselines.feedback.pi_rule import tuning_rule
from dpsgym_baselines.settings import setting

NO_BOUND = 1e200  # stands for infinity in the bounds of an integral that may wind up


@dataclass(frozen=True, kw_only=True)
class PISettings(FeedbackSettings):
    """The settings of `pi`.

    Attributes:
        gain, integral_time: K and τI for every loop, in place of the tuning rule's.
        gain_scale: a factor on K.
        integral_scale: a factor on K/τI.
        bias: "steady" for the nominal steady input of the setpoint, or "zero".
        anti_windup: whether the integral stops at the inputs' bounds.
    """

    preview: LeadSettings
    wiring: LoopSettings
    gain: float | None = setting(None)
    integral_time: float | None = setting(None, 1e-12)
    gain_scale: float = setting(1.0, 0.0)
    integral_scale: float = setting(1.0, 0.0)
    bias: str = setting("steady", ["steady", "zero"])
    anti_windup: bool = setting(True, [False, True])

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Lead by the whole plant's lag, and keep a cascade slow."""
        return {"lead": plant_lead(problem), "cascade_rate": 0.5}


@dataclass(frozen=True, eq=False)
class PIDesign:
    """The constants of the law.

    Attributes:
        measurements: the maps from a reading to the loops' errors.
        gains: the proportional gains, with the shape (inputs, loops).
        integral_gains: the integral gains for one sample, with the same shape.
        windup_bounds: the lower and the upper bounds at which the integral stops.
        actuator_gains: what the bias is divided by.
        lead: how many samples ahead in the preview the setpoints are taken.
        has_bias: whether the setpoints' steady inputs are added.
    """

    measurements: LoopMeasurements
    gains: Array
    integral_gains: Array
    windup_bounds: Array
    actuator_gains: Array
    lead: int
    has_bias: bool


class PIState(NamedTuple):
    """What the law remembers from one sample to the next. It starts at 0."""

    integral: Array  # the integral term, with the shape (inputs,)
    shift: Array  # the cascade's shift of the targets, with the shape (loops,)
    start: Array | None = None  # the actuators' first positions, about which their gains act


def step(
    design: PIDesign, state: PIState, reading: Reading, steady_at: SteadyAt
) -> tuple[PIState, Array]:
    """Return the next state and the commands. This is a pure function."""
    measurements = design.measurements
    start = reading.inputs if state.start is None else state.start
    later_setpoints = setpoints_ahead(reading, design.lead)
    shift = measurements.shifted(state.shift, reading)
    errors = measurements.errors(reading, steady_at) + shift
    if design.has_bias:
        # Only the bias leads. An error that led too would push the output ahead of its setpoint.
        bias = positions_for(steady_at(later_setpoints).inputs, start, design.actuator_gains)
        other_terms = bias + design.gains @ errors
    else:
        later_targets = measurements.targets(later_setpoints, steady_at)
        errors += later_targets - measurements.targets(reading.setpoints, steady_at)
        other_terms = design.gains @ errors
    increment = design.integral_gains @ errors
    integral, commands = with_integral(
        state.integral, other_terms, 1.0, increment, design.windup_bounds
    )
    return PIState(integral, shift, start), commands


class PI(FeedbackLaw[PISettings]):
    """The law u = bias + K (e + ∫e dt / τI), with e the target less the measurement.

    The bias is the setpoint's steady input, and the integral stops wherever it would push an input
    past its bound. Each input has a loop, which watches an output. With more inputs than outputs,
    or with `decoupling`, each output has a loop, which moves all the inputs so that at rest only
    that output changes.

    A loop watches a point sensor instead if the plant declares one for it, or if spare inputs
    should shape a profile that is constrained or unmeasured. Its target then comes from the nominal
    steady state, and a measured output's error slowly shifts that target, as a cascade.

    The tuning rule works on the sampled linearisation at the middle setpoint, with the actuator's
    lag and the instrument's delay. It takes the largest integral gain that is stable with a peak
    sensitivity of at most 1.6, or else of 1.25 times the smallest. Loops are closed one at a time,
    and each stabilises as many unstable modes as it can. A plant that integrates is given a slight
    leak for the rule.
    """

    name = "pi"
    revision = 3
    settings_type = PISettings
    autotuned = ("gain", "integral_time", "gain_scale", "integral_scale")

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a problem whose loops would have too little to watch."""
        return needs_sensors(problem)

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        """Return each pair of factors with each way to wire the loops."""
        return Candidates(
            tunings=[
                {"gain_scale": of_gain, "integral_scale": of_integral, **wiring}
                for of_gain, of_integral in factor_pairs()
                for wiring in wirings(problem)
            ]
        )

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return the ranges of the lead, and of the factors on the rule's gains."""
        if problem.margins:
            # The integral action stays near the rule's, or a load would take long to remove.
            return lead_search_space(problem) | {
                "gain_scale": (0.5, 6.0, "log"),
                "integral_scale": (0.7, 2.0, "log"),
            }
        if problem.has_ideal_actuators:
            return lead_search_space(problem) | {
                "gain_scale": (0.1, 60.0, "log"),
                "integral_scale": (0.002, 5.0, "log"),
            }
        # The far ends of those ranges would only saturate a real actuator.
        return lead_search_space(problem) | {
            "gain_scale": (0.7, 20.0, "log"),
            "integral_scale": (0.05, 1.5, "log"),
        }

    def prepare(self) -> None:
        """Apply the settings to the rule's gains, and lay out the design."""
        settings = self.settings
        gains, integral_gains, directions = tuning_rule(self.problem, settings.wiring.decoupling)
        rates = integral_gains / gains  # 1 / τI
        if settings.integral_time is not None:
            rates = np.full_like(gains, 1 / settings.integral_time)
        if settings.gain is not None:
            gains = np.full_like(gains, settings.gain)
        self.targets = Targets(self.problem)
        measurements = LoopMeasurements.of(self.problem, self.targets, settings.wiring.cascade_rate)
        self.design = PIDesign(
            measurements=measurements,
            gains=settings.gain_scale * directions * gains,
            integral_gains=settings.integral_scale * directions * gains * rates * self.sample_time,
            windup_bounds=self.bounds if settings.anti_windup else np.array([-NO_BOUND, NO_BOUND]),
            actuator_gains=np.array([actuator.gain for actuator in self.problem.actuators]),
            lead=settings.preview.samples(self.problem),
            has_bias=settings.bias == "steady",
        )

    def restart(self) -> None:
        """Reset the integral and the cascade's shift."""
        inputs, loops = self.design.gains.shape
        self.state = PIState(integral=np.zeros(inputs), shift=np.zeros(loops))

    def track(self, gap: Array) -> None:
        """Add to the integral the gap between the inputs as applied and as commanded."""
        self.state = self.state._replace(integral=self.state.integral + gap)

    def move(self, reading: Reading) -> Array:
        """Take one step of the law."""
        self.state, commands = step(self.design, self.state, reading, self.targets.at)
        self.operations += 10 * len(commands)
        return commands
