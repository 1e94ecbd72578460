"""Renou and Perrier's law for a dispersed reactor (Shang, 6.24)."""

import math
from dataclasses import dataclass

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
from dpsgym_baselines.settings import derived


def _structure(plant: Plant) -> tuple[int, list[sympy.Expr]] | None:
    """The reagent's field, then: speed, dispersion, the reaction's ratio and the product's feed."""
    place = plant.output_point(0)
    sizes = len(plant.fields), len(plant.inputs), len(plant.outputs)
    if not plant.is_local or sizes != (2, 1, 1) or place is None or place[1] != plant.length:
        return None
    product = plant.terms[place[0]]
    reagent = plant.terms[1 - place[0]]
    alike = (product.speed, product.diffusivity) == (reagent.speed, reagent.diffusivity)
    if not (alike and product.diffuses and product.source != 0):
        return None
    inlets = {c.field: c.value / c.weights.left_value for c in plant.conditions if c.side == LEFT}
    parts = [product.speed, product.diffusivity, sympy.cancel(reagent.source / product.source)]
    is_fed = sympy.cancel(inlets[1 - place[0]]) == plant.inputs[0].symbol
    if not is_fed or any(part.has(*derivatives(plant.fields, 0)) for part in parts):
        return None
    return 1 - place[0], [*parts, inlets[place[0]]]


@dataclass(frozen=True, kw_only=True)
class RenouPerrierSettings(FeedbackSettings):
    """Of `renou-perrier`.

    Attributes:
        gain, integral_rate: λ and γ. The thesis's own are the preset `paper`, and ring under a lag.
    """

    preview: LeadSettings
    gain: float = derived(-math.inf)
    integral_rate: float = derived(0.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {"gain": -4 / problem.settling_time, "integral_rate": 0.2 / problem.settling_time}


class RenouPerrier(FeedbackLaw[RenouPerrierSettings]):
    """Replaces the slopes by differences between the two ends, and linearises the rest exactly:

    C_in = C_out + [dC_out/dt + (kC/kL) (w - (v + D)(L_out - L_in))] / (v + D),
    w = λ (e + γ ∫e dt),  e = L_sp - L_out.
    """

    name = "renou-perrier"
    revision = 2
    settings_type = RenouPerrierSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        found = _structure(problem.plant)
        if found is None:
            return "it needs two dispersed fields in one reaction, with the input the feed of one"
        outlet = point_weights(problem, (found[0], problem.plant.length))
        if outlet is None or not problem.sensors.measured_outputs:
            return "it needs both fields measured at the outlet"
        return None

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        rate = 1 / problem.settling_time
        return lead_search_space(problem) | {
            "gain": (-20 * rate, -0.1 * rate),
            "integral_rate": (0.05 * rate, 5 * rate, "log"),
        }

    def prepare(self) -> None:
        reagent, constants = _structure(self.plant) or (0, [])
        self._constants = Formulas([self.plant.value_symbols], constants)
        self._outlet = np.asarray(point_weights(self.problem, (reagent, self.plant.length)))

    def restart(self) -> None:
        self._integral = np.zeros(1)
        self._last_reagent: float | None = None

    def move(self, reading: Reading) -> Array:
        reading = self.settings.preview.ahead(self.problem, reading)
        speed, dispersion, ratio, feed = self._constants(reading.values)
        exchange = speed / self.plant.length + dispersion / self.plant.length**2
        error = float(reading.errors[0])
        reagent = float(np.dot(self._outlet, reading.points))
        before = reagent if self._last_reagent is None else self._last_reagent
        self._last_reagent = reagent
        product = reading.setpoints[0] - error
        self.operations += 25
        gain = ratio * self.settings.gain / exchange
        rest = reagent + (reagent - before) / self.sample_time / exchange - ratio * (product - feed)
        weight = gain * self.settings.integral_rate
        added = error * self.sample_time
        self._integral, inputs = with_integral(
            self._integral, rest + gain * error, weight, added, self.bounds
        )
        return inputs
