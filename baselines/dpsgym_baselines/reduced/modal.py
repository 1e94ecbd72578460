"""Approximate input-state linearisation on eigenmodes (Tawai and Panjapornpon, 12, 13, 17)."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.analysis.bases import Basis, eigenmodes
from dpsgym.analysis.collocation import jacobian
from dpsgym.analysis.galerkin import ReducedModel
from dpsgym.model.symbols import norm
from dpsgym.tasks.problem import Problem, Reading
from dpsgym.tasks.user_profiles import from_points
from dpsgym_baselines.estimators.reconstruction import Reconstruction
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.nominal.scales import output_spreads
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.reduced.requirements import needs_diffusion
from dpsgym_baselines.settings import because, derived, setting

OBSERVER_GAINS = (0.01, 0.002)  # the paper's L for the second mode, and for each later one


@functools.lru_cache(maxsize=32)
def _model(problem: Problem, modes: int) -> tuple[Basis, Array, Array]:
    """The basis, and F of (12) as a table: outputs, and the reduced steady state for each."""
    plant = problem.plant
    targets = Targets(problem)
    model = ReducedModel(plant, eigenmodes(plant, modes), problem.sample_time)
    middle = np.mean(problem.setpoint_ranges, axis=1)
    outputs = middle + output_spreads(problem) * np.linspace(-3, 3, 61)
    target = targets.at(middle)

    def missed(change: Array, start: Array, output: float) -> Array:
        unknowns = start + change
        rates, outputs = model.evaluate(unknowns[:-1], plant.values(unknowns[-1:]))
        return np.append(rates, outputs - output)

    table = {30: np.append(model.basis.project(target.at(model.basis.grid.nodes)), target.inputs)}
    for k in (*range(30, 61), *range(29, -1, -1)):
        nearest = table[min(table, key=lambda known: abs(known - k))]
        # For the change, since SciPy sizes its steps by the guess and stalls on one near 0.
        table[k] = nearest + scipy.optimize.root(missed, 0 * nearest, (nearest, outputs[k])).x
    return model.basis, outputs, np.array([table[k][:-1] for k in range(61)])


@dataclass(frozen=True, kw_only=True)
class ModalSettings(FeedbackSettings):
    """Of `modal`.

    Attributes:
        modes: how many eigenmodes.
        first_response: the first mode's ε, in samples.
        other_responses: the others' ε, in the plant's time unit. By default a quarter of the
            settling time.
        first_guess: values at evenly spaced points. By default it comes from the first readings.
    """

    preview: LeadSettings
    modes: int = setting(3, 1, 12)
    first_response: float = setting(1.0, 1e-3)
    other_responses: float = derived(1e-12)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {"other_responses": problem.settling_time / 4}

    def ignored(self, problem: Problem) -> dict[str, str]:
        lone = because("there is only one mode", "other_responses", when=self.modes == 1)
        return super().ignored(problem) | lone


class Modal(FeedbackLaw[ModalSettings]):
    """Asks for first-order responses of the modes that the input drives, second-order of the rest:

        min over u of  Σ [(a + ε a' - v) / ε]² + Σ [(a + 2 ε a' + ε² a'' - v) / ε²]².

    The observer corrects the modes from the output. The compensator runs the law on a copy w of
    the model, and aims at v = F(y_sp - y + h(w)), which removes the offset.

    One Gauss-Newton step solves that minimum. The observer has the paper's gains but for the first
    mode's, which makes the output agree.
    """

    name = "modal"
    revision = 2
    settings_type = ModalSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        plant = problem.plant
        measured = problem.sensors.measured_outputs
        sizes = {*map(len, (plant.fields, plant.inputs, plant.outputs, measured))}
        if sizes != {1} or isinstance(plant.outputs[0], norm):
            return "it needs one field, one input and one measured output"
        return needs_diffusion(problem)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        time = problem.settling_time
        return lead_search_space(problem) | {
            "modes": (1, 4),
            "first_response": (0.7, 10.0, "log"),
            "other_responses": (0.02 * time, 2 * time, "log"),
        }

    def prepare(self) -> None:
        basis, self._outputs, self._steady = _model(self.problem, self.settings.modes)
        self.model = ReducedModel(self.plant, basis, self.sample_time)
        self.reconstruction = Reconstruction(self.problem, basis.grid)
        settings = self.settings
        values = self.plant.values()
        middle = self._steady[30]
        ones = np.ones(settings.modes)
        times = settings.other_responses * ones
        times[0] = settings.first_response * self.sample_time
        low, high = (self.model.evaluate(middle, self.plant.values(u))[0] for u in self.bounds)
        is_driven = np.abs(high - low) > 1e-6 * np.abs(high - low).max()
        self._factors = np.where(
            is_driven, [1 / times, ones, 0 * ones], [times**-2, 2 / times, ones]
        )
        slopes = jacobian(lambda modes: self.model.evaluate(modes, values)[1], middle, ones)[0]
        # The other modes take L of an output's surprise, and the first whatever meets the rest.
        second, later = OBSERVER_GAINS
        self._gains = np.array([0.0, second, *[later] * settings.modes][: settings.modes])
        self._gains[0] = (1 - slopes @ self._gains) / slopes[0]
        guess = settings.first_guess
        self._given = None if guess is None else from_points(self.plant, basis.grid, guess)

    def restart(self) -> None:
        self.estimate: Array | None = None

    def _missed(self, modes: Array, aim: Array, values: Array) -> Array:
        rates = self.model.evaluate(modes, values)[0]
        step = 1e-4 * self.sample_time
        accelerations = (self.model.evaluate(modes + step * rates, values)[0] - rates) / step
        return (
            self._factors[0] * (modes - aim)
            + self._factors[1] * rates
            + self._factors[2] * accelerations
        )

    def _law(self, modes: Array, aim: Array, last: Array) -> Array:
        """Ψ of (13), as `Plant.values`, by a Gauss-Newton step from the last input."""
        values = last.copy()
        perturbation = 1e-3 * (self.bounds[1, 0] - self.bounds[0, 0])
        missed = self._missed(modes, aim, values)
        values[0] += perturbation
        slopes = (self._missed(modes, aim, values) - missed) / perturbation
        best = last[0] - float(slopes @ missed) / float(slopes @ slopes)
        values[0] = min(max(best, self.bounds[0, 0]), self.bounds[1, 0])
        return values

    def move(self, reading: Reading) -> Array:
        reading = self.settings.preview.ahead(self.problem, reading)
        model = self.model
        measured = reading.setpoints[0] - reading.errors[0]
        is_first = self.estimate is None
        if self.estimate is None:
            guess = (
                self.reconstruction.update(reading).profiles if self._given is None else self._given
            )
            modes = model.basis.project(np.nan_to_num(guess))
        else:
            modes = model.step(self.estimate, reading.values)
        self.estimate = modes + self._gains * (
            measured - model.evaluate(modes, reading.values)[1][0]
        )
        if is_first:
            self.copy = self.estimate
            self._copy_values = reading.values
        shifted = reading.errors[0] + model.evaluate(self.copy, self._copy_values)[1][0]
        aim = np.array([np.interp(shifted, self._outputs, column) for column in self._steady.T])
        self._copy_values = self._law(self.copy, aim, self._copy_values)
        self.copy = model.step(self.copy, self._copy_values)
        self.operations += 10 * model.rate_cost + 2 * model.model.operations
        return self._law(self.estimate, aim, reading.values)[:1]
