"""How a feedback law uses the preview: it follows the setpoint of a little later."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.nominal.stability import is_stable, linearisation
from dpsgym_baselines.settings import Settings, because, derived


def setpoints_ahead(reading: Reading, samples: int) -> Array:
    """Or as far ahead as the preview shows."""
    samples = min(samples, len(reading.preview))
    return reading.preview[samples - 1] if samples > 0 else reading.setpoints


def actuator_lead(problem: Problem) -> float:
    """The time by which the inputs follow the commands, in settling times; 0 with no preview."""
    time = max(actuator.lag for actuator in problem.actuators) + problem.sample_time / 2
    return min(time, problem.preview) / problem.settling_time


def plant_lead(problem: Problem) -> float:
    """The same for the outputs of a stable plant: the first moment of its impulse response."""
    time = 0.0
    if problem.preview and is_stable(problem):
        model = linearisation(problem)
        once = np.linalg.solve(model.A, model.B)
        gain = model.D - model.C @ once
        moment = model.C @ np.linalg.solve(model.A, once)
        time = max(float(np.trace(moment @ np.linalg.pinv(gain))) / len(gain), 0.0)
    lead = actuator_lead(problem) + time / problem.settling_time
    return min(lead, problem.preview / problem.settling_time)


@dataclass(frozen=True, kw_only=True)
class LeadSettings(Settings):
    """How far ahead a feedback law looks.

    Attributes:
        lead: how far ahead in the preview the setpoint is taken, in settling times. By default
            the actuators' lag; for `pi`, the whole plant's.
    """

    lead: float = derived(0.0, 100.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {"lead": actuator_lead(problem)}

    def ignored(self, problem: Problem) -> dict[str, str]:
        return because("there is no preview", "lead", when=not problem.preview)

    def samples(self, problem: Problem) -> int:
        return round(self.lead * problem.settling_time / problem.sample_time)

    def ahead(self, problem: Problem, reading: Reading) -> Reading:
        """The reading, with the later setpoints in place of the present ones."""
        if not self.lead:
            return reading
        later = setpoints_ahead(reading, self.samples(problem))
        change = (later - reading.setpoints)[list(problem.sensors.measured_outputs)]
        return reading._replace(setpoints=later, errors=reading.errors + change)


def lead_search_space(problem: Problem) -> SearchSpace:
    usual = plant_lead(problem)
    longest = min(1.5 * usual, problem.preview / problem.settling_time)
    return {"lead": (0.0, longest)} if usual else {}
