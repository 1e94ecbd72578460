"""How a feedback law uses the preview: it follows the setpoint of a little later."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.nominal.stability import is_stable, linearisation
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.settings import Settings, because, derived


def setpoints_ahead(reading: Reading, samples: int) -> Array:
    """Return the setpoints of so many samples from now, or the last that the preview shows."""
    samples = min(samples, len(reading.preview))
    return reading.preview[samples - 1] if samples > 0 else reading.setpoints


def actuator_lead(problem: Problem) -> float:
    """Return the time by which the inputs follow the commands, in settling times.

    That is the slowest actuator's dead time and decay time, and half a sample for the hold, but at
    most the preview.
    """
    slowest = max(actuator.delay_time + actuator.decay_time for actuator in problem.actuators)
    time = slowest + problem.sample_time / 2
    return min(time, problem.preview) / problem.settling_time


def plant_lead(problem: Problem) -> float:
    """Return the time by which the outputs follow the commands, in settling times.

    It is at most the preview. Of a plant that is not stable, only the actuators count.
    """
    delay = _mean_delay(problem) if problem.preview and is_stable(problem) else 0.0
    lead = actuator_lead(problem) + delay / problem.settling_time
    return min(lead, problem.preview / problem.settling_time)


def _mean_delay(problem: Problem) -> float:
    """Return the first moment of a stable plant's impulse response, over its steady gain.

    The moment is C A⁻² B, and the gain is D - C A⁻¹ B. The ratio is averaged over the outputs.
    """
    model = linearisation(problem)
    inverse_a_b = np.linalg.solve(model.A, model.B)
    gain = model.D - model.C @ inverse_a_b
    moment = model.C @ np.linalg.solve(model.A, inverse_a_b)
    return max(float(np.trace(moment @ np.linalg.pinv(gain))) / len(gain), 0.0)


@dataclass(frozen=True, kw_only=True)
class LeadSettings(Settings):
    """How far ahead a feedback law looks.

    Attributes:
        lead: how far ahead in the preview the setpoint is taken, in settling times. By default it
            is the actuators' lag. It is the whole plant's lag for `pi`, half of that for `lqg`, and
            up to a quarter for `backstepping` on a melt.
    """

    lead: float = derived(0.0, 100.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Lead by the actuators' lag."""
        return {"lead": actuator_lead(problem)}

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report the lead as ignored where there is no preview."""
        return because("there is no preview", "lead", when=not problem.preview)

    def samples(self, problem: Problem) -> int:
        """Return the lead in samples."""
        return round(self.lead * problem.settling_time / problem.sample_time)

    def ahead(self, problem: Problem, reading: Reading) -> Reading:
        """Return the reading with the later setpoints, and with its errors from those."""
        if not self.lead:
            return reading
        later = setpoints_ahead(reading, self.samples(problem))
        change = (later - reading.setpoints)[list(problem.sensors.measured_outputs)]
        return reading._replace(setpoints=later, errors=reading.errors + change)


def lead_search_space(problem: Problem) -> SearchSpace:
    """Return the range of `lead` for `dpsgym tune`, or nothing if there is no preview."""
    usual = plant_lead(problem)
    longest = min(1.5 * usual, problem.preview / problem.settling_time)
    return {"lead": (0.0, longest)} if usual else {}
