"""Feedback along the characteristics (Shang, 3.10, 3.31, 3.66, 3.75, 3.78 and 3.86)."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.printer import count_operations
from dpsgym.model import Plant, x
from dpsgym.model.transport import derivatives
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.observer import INTERVALS, Observer, ObserverSettings
from dpsgym_baselines.feedback.formulas import Formulas
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.feedback.lie import REFERENCE_DERIVATIVES, NoLaw, lie_derivatives
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.settings import because, derived, setting


@functools.lru_cache(maxsize=64)
def _compiled(plant: Plant) -> tuple[Formulas, int]:
    law = lie_derivatives(plant)
    parts = [law.drift, law.gain, *law.lower]
    values = plant.value_symbols
    arguments = [derivatives(plant.fields, 0, 1), REFERENCE_DERIVATIVES[: law.degree], x, values]
    return Formulas(arguments, parts), count_operations(parts)


@dataclass(frozen=True, kw_only=True)
class CharacteristicSettings(FeedbackSettings):
    """Of `characteristic-feedback`.

    Attributes:
        gain, damping, integral_time: k, the factor of the derivative below the highest, and τI.
            By default they follow from the settling time. The factors between those two make
            all the poles equal if the defaults do.
        slope: of a straight reference profile. By default r is the nominal steady profile.
    """

    observer: ObserverSettings
    preview: LeadSettings
    gain: float = derived(0.0)
    damping: float = derived(0.0)
    integral_time: float = derived(1e-12)
    slope: float | None = setting(None)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        rate = 4 / problem.settling_time
        degree = lie_derivatives(problem.plant).degree
        return {
            "gain": rate**degree,
            "damping": degree * rate,
            "integral_time": problem.settling_time,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        is_first = lie_derivatives(problem.plant).degree == 1
        return super().ignored(problem) | because(
            "the relative degree is 1", "damping", when=is_first
        )


class CharacteristicFeedback(FeedbackLaw[CharacteristicSettings]):
    """Chooses u so that, along the characteristics, y = q - r(x) obeys

        L y + k (y + ∫y dt / τI) = 0                  at relative degree 1,
        L L y + damping L y + k (y + ∫y dt / τI) = 0  at relative degree 2,

    and so on with a factor for each derivative. A plant of order n along one family (3.87) is
    declared as n fields, v and its derivatives along that family, and has the degree n.

    With one family of characteristics the law is taken at the output's position. With two it is
    averaged along the plant, and the integral is of the output's own error.

    The degree may be up to 6. The reference r is the nominal steady profile, or a straight line.
    """

    name = "characteristic-feedback"
    revision = 2
    settings_type = CharacteristicSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        try:
            lie_derivatives(problem.plant)
        except NoLaw as reason:
            return str(reason)
        return None if problem.sensors.measured_outputs else "its output must be measured"

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        time = problem.settling_time
        degree = lie_derivatives(problem.plant).degree
        most = 100.0 if degree == 1 else 600.0 ** (degree / 2)
        space: SearchSpace = {
            "gain": (1 / time**degree, most / time**degree, "log"),
            "integral_time": (0.1 * time, 100 * time, "log"),
            "observer_gain": (0.02, 1.0, "log"),
        }
        if degree > 1:
            space["damping"] = 0.5 / time, 60 / time, "log"
        return lead_search_space(problem) | space

    def prepare(self) -> None:
        self.law, (self._terms, cost) = lie_derivatives(self.plant), _compiled(self.plant)
        gain = self.settings.gain
        damping = self.settings.damping
        degree = self.law.degree
        # From L y up: binomial factors, of a rate that passes from the gain's to the damping's.
        rates = np.linspace(gain ** (1 / degree), damping / degree, degree)[1:]
        self._factors = [
            math.comb(degree, k) * rate ** (degree - k) for k, rate in enumerate(rates, 1)
        ]
        grid = Grid(self.plant.length, INTERVALS)
        self.targets = Targets(self.problem)
        self.observer = Observer(self.problem, self.settings.observer, grid)
        self._field, self._outlet = self.plant.output_point(0) or (0, 0.0)
        self._positions = grid.nodes if self.law.two_families else np.array([self._outlet])
        self._weights = grid.quadrature() / grid.length if self.law.two_families else np.ones(1)
        self._values = grid.interpolation(self._positions).T
        self._slopes = grid.differentiation().T @ self._values
        at = self.targets.grid.interpolation(self._positions)
        slopes = self.targets.grid.differentiation()
        self._references = np.array([*itertools.accumulate([at, *[slopes] * degree], np.matmul)])
        self._cost = self.observer.cost + len(self._positions) * (
            cost + 16 * len(self.plant.fields)
        )

    def restart(self) -> None:
        self.observer.reset()
        self._integral = np.zeros(1)

    def _reference(self, setpoints: Array) -> Array | list[Array | float]:
        """r and its derivatives, where the law is taken."""
        if self.settings.slope is None:
            return self._references @ self.targets.at(setpoints).profiles[self._field]
        line = setpoints[0] + self.settings.slope * (self._positions - self._outlet)
        return [line, self.settings.slope, *[0.0] * (self.law.degree - 1)]

    def move(self, reading: Reading) -> Array:
        reading = self.settings.preview.ahead(self.problem, reading)
        profiles = self.observer.update(reading).profiles
        state = np.concatenate([profiles @ self._values, profiles @ self._slopes])
        reference, *reference_derivatives = self._reference(reading.setpoints)
        terms = self._terms(state, reference_derivatives, self._positions, reading.values)
        drift, gain, *lower = (float((self._weights * term).sum()) for term in terms)
        at_output = y = -float(reading.errors[0])
        if self.law.two_families:
            y = float(self._weights @ (state[self._field] - reference))
        self.operations += self._cost
        # A gain of 0 raises here, which gives the fallback.
        rest = -(drift + float(np.dot(self._factors, lower)) + self.settings.gain * y) / gain
        weight = -self.settings.gain / self.settings.integral_time / gain
        added = at_output * self.sample_time
        self._integral, inputs = with_integral(self._integral, rest, weight, added, self.bounds)
        return inputs
