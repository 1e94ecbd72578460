"""How a feedback law uses the preview: it follows the setpoint of a little later."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.shared.nominal import is_stable, linearisation
from dpsgym_baselines.shared.settings import Settings, setting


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
        gain, moment = model.D - model.C @ once, model.C @ np.linalg.solve(model.A, once)
        time = max(float(np.trace(moment @ np.linalg.pinv(gain))) / len(gain), 0.0)
    return min(
        actuator_lead(problem) + time / problem.settling_time,
        problem.preview / problem.settling_time,
    )


@dataclass(frozen=True, kw_only=True)
class LeadSettings(Settings):
    """
    Attributes:
        lead: how far ahead in the preview the setpoint is taken, in settling times. By default
            the actuators' lag; for `pi`, the whole plant's.
    """

    lead: float | None = setting(None, 0.0, 100.0)

    def resolved(self, problem: Problem) -> Self:
        return super().resolved(problem).or_else(lead=actuator_lead(problem))

    def ahead(self, problem: Problem, reading: Reading) -> Reading:
        """The reading, with the later setpoints in place of the present ones."""
        if not self.lead:
            return reading
        later = setpoints_ahead(
            reading, round(self.lead * problem.settling_time / problem.sample_time)
        )
        errors = (
            reading.errors + (later - reading.setpoints)[list(problem.sensors.measured_outputs)]
        )
        return reading._replace(setpoints=later, errors=errors)


def lead_search_space(problem: Problem) -> SearchSpace:
    usual = plant_lead(problem)
    return (
        {"lead": (0.0, min(1.5 * usual, problem.preview / problem.settling_time))} if usual else {}
    )
