"""Feedback along the characteristics (Shang, 3.10, 3.31, 3.66, 3.75, 3.78 and 3.86).

`lie.py` gives the derivatives of y = q - r(x) along the characteristics, of which the highest is
Lⁿ y = drift + gain × u. Asking for a linear response of y, and solving for the input, gives

    u = -[drift + Σ c_j Lʲ y + k (y + ∫y dt / τI)] / gain,    with j from 1 to n - 1.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.printer import count_operations
from dpsgym.model import Plant, x
from dpsgym.model.transport import derivatives
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.observer import INTERVALS, Observer, ObserverSettings
from dpsgym_baselines.feedback.formulas import Formulas
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.feedback.lie import REFERENCE_DERIVATIVES, NoLaw, lie_derivatives
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.settings import because, derived, setting

POLE_RATE = 4  # per settling time: where the default settings put every pole


@dataclass(frozen=True, kw_only=True)
class CharacteristicSettings(FeedbackSettings):
    """The settings of `characteristic-feedback`.

    Attributes:
        gain: k, the factor of y.
        damping: the factor of the derivative below the highest. The factors of the derivatives in
            between follow from this and the gain. By default all the poles are equal, at 4 per
            settling time.
        integral_time: τI. By default it is the settling time.
        slope: the slope of a straight reference profile r. By default r is the nominal steady
            profile.
    """

    observer: ObserverSettings
    preview: LeadSettings
    gain: float = derived(0.0)
    damping: float = derived(0.0)
    integral_time: float = derived(1e-12)
    slope: float | None = setting(None)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Take the gain and the damping from the polynomial (s + rate)ⁿ."""
        rate = POLE_RATE / problem.settling_time
        degree = lie_derivatives(problem.plant).degree
        return {
            "gain": rate**degree,
            "damping": degree * rate,
            "integral_time": problem.settling_time,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report the damping as ignored if the response is of first order."""
        is_first_order = lie_derivatives(problem.plant).degree == 1
        reasons = super().ignored(problem)
        return reasons | because("the relative degree is 1", "damping", when=is_first_order)


@functools.lru_cache(maxsize=64)
def _compiled_derivatives(plant: Plant) -> tuple[Formulas, int]:
    """Return a function for the drift, the gain and the lower derivatives, and its operations.

    It takes the fields followed by their slopes, the derivatives of r, x and the plant's values.
    """
    lie = lie_derivatives(plant)
    expressions = [lie.drift, lie.gain, *lie.lower]
    arguments = [
        derivatives(plant.fields, 0, 1),
        REFERENCE_DERIVATIVES[: lie.degree],
        x,
        plant.value_symbols,
    ]
    return Formulas(arguments, expressions), count_operations(expressions)


def _lower_factors(gain: float, damping: float, degree: int) -> list[float]:
    """Return the factors c_j of the derivatives between y and the highest, starting with L y.

    They are the binomial factors of (s + rate)ⁿ, for a rate that passes evenly from the one that
    the gain implies to the one that the damping implies.
    """
    rates = np.linspace(gain ** (1 / degree), damping / degree, degree)
    return [math.comb(degree, j) * rates[j] ** (degree - j) for j in range(1, degree)]


class CharacteristicFeedback(
    FeedbackLaw[CharacteristicSettings], PublishedLaw[CharacteristicSettings]
):
    """A law that chooses u so that, along the characteristics, y = q - r(x) obeys

        L y + k (y + ∫y dt / τI) = 0                  at relative degree 1,
        L L y + damping L y + k (y + ∫y dt / τI) = 0  at relative degree 2,

    and so on, with a factor for each derivative. A plant of order n along one family (3.87) is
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
        """Refuse a plant for which the derivation fails, or whose output is not measured."""
        try:
            lie_derivatives(problem.plant)
        except NoLaw as reason:
            return str(reason)
        return None if problem.sensors.measured_outputs else "its output must be measured"

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return ranges that scale with the settling time and the relative degree."""
        time = problem.settling_time
        degree = lie_derivatives(problem.plant).degree
        largest_gain = 100.0 if degree == 1 else 600.0 ** (degree / 2)
        space: SearchSpace = {
            "gain": (1 / time**degree, largest_gain / time**degree, "log"),
            "integral_time": (0.1 * time, 100 * time, "log"),
            "observer_gain": (0.02, 1.0, "log"),
        }
        if degree > 1:
            space["damping"] = (0.5 / time, 60 / time, "log")
        return lead_search_space(problem) | space

    def prepare(self) -> None:
        """Compile the derivatives, and build the observer and the matrices that feed them."""
        settings = self.settings
        self._lie = lie_derivatives(self.plant)
        self._derivatives, formula_cost = _compiled_derivatives(self.plant)
        self._lower_factors = _lower_factors(settings.gain, settings.damping, self._lie.degree)
        grid = Grid(self.plant.length, INTERVALS)
        self.targets = Targets(self.problem)
        self.observer = Observer(self.problem, settings.observer, grid)

        # The law is a weighted sum over these positions.
        output_point = self.plant.output_point(0)
        assert output_point
        self._field, self._output_position = output_point
        if self._lie.two_families:
            self._positions = grid.nodes
            self._weights = grid.quadrature() / grid.length
        else:
            self._positions = np.array([self._output_position])
            self._weights = np.ones(1)

        self._to_values = grid.interpolation(self._positions).T
        self._to_slopes = grid.differentiation().T @ self._to_values
        self._to_references = self._reference_matrices()
        cost_at_position = formula_cost + 16 * len(self.plant.fields)
        self._cost = self.observer.cost + len(self._positions) * cost_at_position

    def _reference_matrices(self) -> Array:
        """Return the matrices from a steady profile to r and its derivatives at the positions.

        The shape is (degree + 1, positions, nodes).
        """
        grid = self.targets.grid
        differentiation = grid.differentiation()
        matrices = [grid.interpolation(self._positions)]
        for _ in range(self._lie.degree):
            matrices.append(matrices[-1] @ differentiation)
        return np.array(matrices)

    def restart(self) -> None:
        """Reset the observer and the integral."""
        self.observer.reset()
        self._integral = np.zeros(1)

    def _reference(self, setpoints: Array) -> Array | list[Array | float]:
        """Return r and then each of its derivatives, at the positions where the law is taken."""
        slope = self.settings.slope
        if slope is None:
            return self._to_references @ self.targets.at(setpoints).profiles[self._field]
        line = setpoints[0] + slope * (self._positions - self._output_position)
        higher_derivatives = [0.0] * (self._lie.degree - 1)
        return [line, slope, *higher_derivatives]

    def move(self, reading: Reading) -> Array:
        """Evaluate the derivatives on the observer's profiles, and solve for the input."""
        settings = self.settings
        reading = settings.preview.ahead(self.problem, reading)
        profiles = self.observer.update(reading).profiles
        state = np.concatenate([profiles @ self._to_values, profiles @ self._to_slopes])
        reference, *reference_derivatives = self._reference(reading.setpoints)
        terms = self._derivatives(state, reference_derivatives, self._positions, reading.values)
        drift, gain, *lower = (float((self._weights * term).sum()) for term in terms)

        y_at_output = -float(reading.errors[0])
        if self._lie.two_families:
            y = float(self._weights @ (state[self._field] - reference))
        else:
            y = y_at_output
        self.operations += self._cost

        # These are Python's floats, so a gain of 0 raises, and `act` then holds the input.
        lower_terms = float(np.dot(self._lower_factors, lower))
        other_terms = -(drift + lower_terms + settings.gain * y) / gain
        integral_gain = -settings.gain / settings.integral_time / gain
        increment = y_at_output * self.sample_time
        self._integral, inputs = with_integral(
            self._integral, other_terms, integral_gain, increment, self.bounds
        )
        return inputs
