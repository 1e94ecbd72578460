"""PI control (Shang, section 3.3.1)."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Complexes
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.feedback import loops
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import (
    LeadSettings,
    lead_search_space,
    plant_lead,
    setpoints_ahead,
)
from dpsgym_baselines.feedback.measurements import LoopMeasurements, LoopSettings, SteadyAt, wirings
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.settings import setting

PEAK_SENSITIVITY = 1.6


def _law(gain: Array | float, integral_gain: Array | float) -> Complexes:
    return gain + integral_gain / (1 - loops.BACK)


def _tune(response: Complexes, unstable: int, is_last: bool) -> tuple[float, float]:
    """The gain and the integral gain a sample: the largest whose sensitivity stays under the peak.

    Where no stable pair manages that, the limit is 1.25 times the smallest peak sensitivity.
    """
    unit = 1 / max(np.abs(response[0]), 1e-300)
    sizes = np.geomspace(0.01, 100, 41)
    gains, ratios = np.meshgrid(unit * np.concatenate([sizes, -sizes]), np.geomspace(0.003, 3, 31))
    gains, integral_gains = gains.ravel(), (gains * ratios).ravel()
    difference = 1 + response * _law(gains[:, None], integral_gains[:, None])
    peaks = 1 / np.abs(difference).min(axis=1) + np.where(
        loops.is_stabilising(difference, unstable, is_last), 0, 1e6
    )
    allowed = peaks <= max(PEAK_SENSITIVITY, 1.25 * peaks.min())
    best = np.argmax(np.abs(integral_gains) * allowed * (2 - 1e-6 * np.abs(gains) / unit))
    return float(gains[best]), float(integral_gains[best])


@functools.lru_cache(maxsize=64)
def tuning_rule(problem: Problem, decouples: bool = False) -> tuple[Array, Array, Array]:
    """Close the loops one by one, each with the most integral action that is robust.

    Gives the gains, the integral gains, and how each loop moves the inputs. Its gains are in the
    units of the input that it moves most.
    """
    paired = loops.loops_of(problem)
    spreads = problem.plant.input_spreads
    settings = []
    directions = paired.directions(spreads, decouples)
    directions = spreads[:, None] * directions / spreads[np.abs(directions).argmax(axis=0)]
    late = np.array([loops.instrument_response(problem.instruments[k]) for k in paired.instruments])
    applied = paired.response[..., : len(spreads)] * loops.actuator_response(problem)[:, None]
    response = late.T[:, :, None] * applied @ directions
    unstable = paired.unstable
    for loop in range(len(late)):
        settings.append(_tune(response[:, loop, loop], unstable, loop == len(late) - 1))
        law = _law(*settings[-1])
        unstable = loops.still_unstable(unstable, 1 + law * response[:, loop, loop])
        response = loops.with_loop_closed(response, loop, law)
    gains, integral_gains = np.array(settings).T
    return gains, integral_gains / problem.sample_time, directions


@dataclass(frozen=True, kw_only=True)
class PISettings(FeedbackSettings):
    """Of `pi`.

    Attributes:
        gain, integral_time: K and τI for every loop, in place of the tuning rule's.
        gain_scale, integral_scale: multiply K, and K/τI.
        bias: "steady", the nominal steady input of the setpoint, or "zero".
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
        return {"lead": plant_lead(problem), "cascade_rate": 0.5}


@dataclass(frozen=True, eq=False)
class PIDesign:
    measurements: LoopMeasurements
    gains: Array  # by input and loop
    integral_gains: Array  # the same, for each sample
    windup_bounds: Array
    lead: int  # samples
    has_bias: bool


class PIState(NamedTuple):
    integral: Array  # by input
    shift: Array  # by loop


def step(
    design: PIDesign, state: PIState, reading: Reading, steady_at: SteadyAt
) -> tuple[PIState, Array]:
    """The next state, which starts at 0, and the commands. It is a pure function."""
    watched = design.measurements
    later = setpoints_ahead(reading, design.lead)
    shift = watched.shifted(state.shift, reading)
    errors = watched.errors(reading, steady_at) + shift
    if design.has_bias:  # an error that led too would push the output ahead of its setpoint
        rest = steady_at(later).inputs + design.gains @ errors
    else:
        errors += watched.aims(later, steady_at) - watched.aims(reading.setpoints, steady_at)
        rest = design.gains @ errors
    added = design.integral_gains @ errors
    integral, commands = with_integral(state.integral, rest, 1.0, added, design.windup_bounds)
    return PIState(integral, shift), commands


class PI(FeedbackLaw[PISettings]):
    """u = bias + K (e + ∫e dt / τI), with e the target less the measurement.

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
    each steadying as many unstable modes as it can. A plant that integrates is given a slight leak
    for the rule.
    """

    name = "pi"
    revision = 2
    settings_type = PISettings
    autotuned = "gain", "integral_time", "gain_scale", "integral_scale"

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        scales = [(1.0, 1.0), (1.0, 0.5), (0.5, 0.5), (1.0, 0.25), (0.5, 0.25), (0.25, 0.12)]
        # An unstable plant may need more gain at a corner, and a slow one more integral action.
        scales += [(1.5, 0.5), (2.0, 2.0), (3.0, 0.5), (0.1, 0.05), (5.0, 1.0)]
        return Candidates(
            [
                {"gain_scale": gain, "integral_scale": integral, **wiring}
                for gain, integral in scales
                for wiring in wirings(problem)
            ]
        )

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return loops.needs_sensors(problem)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        if not problem.has_ideal_actuators:  # which the far ends would only saturate
            return lead_search_space(problem) | {
                "gain_scale": (0.7, 20.0, "log"),
                "integral_scale": (0.05, 1.5, "log"),
            }
        return lead_search_space(problem) | {
            "gain_scale": (0.1, 60.0, "log"),
            "integral_scale": (0.002, 5.0, "log"),
        }

    def prepare(self) -> None:
        settings = self.settings
        gains, integral_gains, directions = tuning_rule(self.problem, settings.wiring.decoupling)
        rates = integral_gains / gains
        if settings.integral_time is not None:
            rates = np.full_like(gains, 1 / settings.integral_time)
        if settings.gain is not None:
            gains = np.full_like(gains, settings.gain)
        self.targets = Targets(self.problem)
        self.design = PIDesign(
            LoopMeasurements.of(self.problem, self.targets, settings.wiring.cascade_rate),
            gains=settings.gain_scale * directions * gains,
            integral_gains=settings.integral_scale * directions * gains * rates * self.sample_time,
            windup_bounds=self.bounds if settings.anti_windup else np.array([-1e200, 1e200]),
            lead=settings.preview.samples(self.problem),
            has_bias=settings.bias == "steady",
        )

    def restart(self) -> None:
        self.state = PIState(*map(np.zeros, self.design.gains.shape))

    def track(self, gap: Array) -> None:
        self.state = self.state._replace(integral=self.state.integral + gap)

    def move(self, reading: Reading) -> Array:
        self.state, commands = step(self.design, self.state, reading, self.targets.at)
        self.operations += 10 * len(commands)
        return commands
