"""Renou and Perrier's law for a dispersed reactor (Shang, 6.24).

A reagent C, whose feed is the input, reacts with a product L, whose outlet value is the output:

    C_t = D C_xx - v C_x - kC r,    L_t = D L_xx - v L_x - kL r.

With differences between the two ends in place of the derivatives in x, both outlets obey ordinary
differential equations. Eliminating the reaction's rate r between them leaves the feed of C that
gives the outlet of L any wanted rate of change w.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT
from dpsgym.model.transport import derivatives
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.feedback.formulas import Formulas
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.feedback.loops import point_weights
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.settings import derived

OPERATIONS = 25  # in one move


class _DispersedReactor(NamedTuple):
    """What the law needs to know of the plant."""

    reagent_field: int
    speed: sympy.Expr  # v
    dispersion: sympy.Expr  # D
    reaction_ratio: sympy.Expr  # kC / kL
    product_feed: sympy.Expr  # L_in


def _as_reactor(plant: Plant) -> _DispersedReactor | None:
    """Read the reactor's coefficients off the plant, or return None if it has another form."""
    output_point = plant.output_point(0)
    sizes = len(plant.fields), len(plant.inputs), len(plant.outputs)
    if not plant.is_local or sizes != (2, 1, 1) or output_point is None:
        return None
    product_field, output_position = output_point
    if output_position != plant.length:
        return None

    reagent_field = 1 - product_field
    product = plant.terms[product_field]
    reagent = plant.terms[reagent_field]
    flow_alike = product.speed == reagent.speed and product.diffusivity == reagent.diffusivity
    if not (flow_alike and product.diffuses and product.source != 0):
        return None

    feeds = {
        condition.field: condition.value / condition.weights.left_value
        for condition in plant.conditions
        if condition.side == LEFT
    }
    if sympy.cancel(feeds[reagent_field]) != plant.inputs[0].symbol:
        return None
    ratio = sympy.cancel(reagent.source / product.source)
    fields = derivatives(plant.fields, 0)
    if any(constant.has(*fields) for constant in (product.speed, product.diffusivity, ratio)):
        return None
    return _DispersedReactor(
        reagent_field, product.speed, product.diffusivity, ratio, feeds[product_field]
    )


@dataclass(frozen=True, kw_only=True)
class RenouPerrierSettings(FeedbackSettings):
    """The settings of `renou-perrier`.

    The thesis's own values are the preset `paper`. They oscillate if the actuator has a lag.

    Attributes:
        gain: λ.
        integral_rate: γ.
    """

    preview: LeadSettings
    gain: float = derived(-math.inf)
    integral_rate: float = derived(0.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Scale both rates by the settling time."""
        return {"gain": -4 / problem.settling_time, "integral_rate": 0.2 / problem.settling_time}


class RenouPerrier(FeedbackLaw[RenouPerrierSettings], PublishedLaw[RenouPerrierSettings]):
    """Exact linearisation of a reactor, with differences between its ends for the derivatives in x.

    On a reactor of unit length, the law is

        C_in = C_out + [dC_out/dt + (kC/kL) (w - (v + D)(L_out - L_in))] / (v + D),
        w = λ (e + γ ∫e dt),  e = L_sp - L_out.
    """

    name = "renou-perrier"
    revision = 2
    settings_type = RenouPerrierSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a plant of another form, or one whose outlet is not measured."""
        reactor = _as_reactor(problem.plant)
        if reactor is None:
            return "it needs two dispersed fields in one reaction, with the input the feed of one"
        outlet_weights = point_weights(problem, (reactor.reagent_field, problem.plant.length))
        if outlet_weights is None or not problem.sensors.measured_outputs:
            return "it needs both fields measured at the outlet"
        return None

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return ranges that scale with the settling time."""
        rate = 1 / problem.settling_time
        return lead_search_space(problem) | {
            "gain": (-20 * rate, -0.1 * rate),
            "integral_rate": (0.05 * rate, 5 * rate, "log"),
        }

    def prepare(self) -> None:
        """Compile the reactor's coefficients, and find the sensor of the reagent's outlet."""
        reactor = _as_reactor(self.plant)
        assert reactor
        self._coefficients = Formulas(
            [self.plant.value_symbols],
            [reactor.speed, reactor.dispersion, reactor.reaction_ratio, reactor.product_feed],
        )
        outlet = reactor.reagent_field, self.plant.length
        self._outlet_weights = np.asarray(point_weights(self.problem, outlet))

    def restart(self) -> None:
        """Reset the integral, and forget the last reading."""
        self._integral = np.zeros(1)
        self._last_reagent: float | None = None

    def move(self, reading: Reading) -> Array:
        """Return the reagent's feed."""
        reading = self.settings.preview.ahead(self.problem, reading)
        speed, dispersion, ratio, product_feed = self._coefficients(reading.values)
        exchange = speed / self.plant.length + dispersion / self.plant.length**2  # v + D
        error = float(reading.errors[0])
        product = reading.setpoints[0] - error
        reagent = float(np.dot(self._outlet_weights, reading.points))
        before = reagent if self._last_reagent is None else self._last_reagent
        self._last_reagent = reagent
        reagent_rate = (reagent - before) / self.sample_time
        self.operations += OPERATIONS

        # This feed would keep the product's outlet where it is. The PI terms add w.
        holding_feed = reagent + reagent_rate / exchange - ratio * (product - product_feed)
        gain = ratio * self.settings.gain / exchange
        integral_gain = gain * self.settings.integral_rate
        increment = error * self.sample_time
        self._integral, inputs = with_integral(
            self._integral, holding_feed + gain * error, integral_gain, increment, self.bounds
        )
        return inputs
