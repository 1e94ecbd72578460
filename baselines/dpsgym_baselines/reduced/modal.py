"""Approximate input-state linearisation on eigenmodes (Tawai and Panjapornpon, 12, 13, 17).

The controller has three parts, on Galerkin's model of a few eigenmodes a with the output h(a):

- The law u = Ψ(a, v) makes the modes approach the target v as nearly linearly as one input can.
- An observer estimates the modes from the measured output y.
- A compensator runs the law on a copy w of the model. It takes v = F(y_sp - y + h(w)), where F
  gives the model's steady state for an output, and so removes the offset of a wrong model.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.analysis.bases import Basis, eigenmodes
from dpsgym.analysis.collocation import jacobian
from dpsgym.analysis.galerkin import ReducedModel
from dpsgym.model.symbols import norm
from dpsgym.nominal.scales import output_spreads
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym.tasks.user_profiles import from_points
from dpsgym_baselines.estimators.reconstruction import Reconstruction
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.reduced.requirements import needs_diffusion
from dpsgym_baselines.settings import because, derived, setting

# The paper's observer gains L.
SECOND_MODE_GAIN = 0.01
LATER_MODE_GAIN = 0.002

# The table of steady states.
TABLE_ROWS = 61
MIDDLE_ROW = TABLE_ROWS // 2
TABLE_REACH = 3  # half-ranges of the setpoint to each side, since the compensator shifts it

UNDRIVEN = 1e-6  # of the input's largest effect on a mode, under which it has none
# The steps of the finite differences.
TIME_STEP = 1e-4  # of a sample
INPUT_STEP = 1e-3  # of the input's range


class _ModalSteadyStates(NamedTuple):
    """The eigenmodes, and the map F of (12) as a table."""

    basis: Basis
    outputs: Array  # rising, with the shape (rows,)
    modes: Array  # the reduced steady state of each output, with the shape (rows, modes)


@functools.lru_cache(maxsize=32)
def _steady_states(problem: Problem, mode_count: int) -> _ModalSteadyStates:
    """Tabulate the reduced model's steady states, working outwards from the middle setpoint."""
    plant = problem.plant
    targets = Targets(problem)
    model = ReducedModel(plant, eigenmodes(plant, mode_count), problem.sample_time)
    middle = np.mean(problem.setpoint_ranges, axis=1)
    outputs = middle + output_spreads(problem) * np.linspace(-TABLE_REACH, TABLE_REACH, TABLE_ROWS)

    def solve(guess: Array, output: float) -> Array:
        """Return the modes, followed by the input, at which the model rests with this output."""

        def residuals(change: Array) -> Array:
            unknowns = guess + change
            rates, model_outputs = model.evaluate(unknowns[:-1], plant.values(unknowns[-1:]))
            return np.append(rates, model_outputs - output)

        # SciPy sizes its steps by the guess and stalls on one near 0, so solve for the change.
        return guess + scipy.optimize.root(residuals, np.zeros_like(guess)).x

    steady = targets.at(middle)
    first_guess = np.append(model.basis.project(steady.at(model.basis.grid.nodes)), steady.inputs)
    table = np.empty((TABLE_ROWS, len(first_guess)))
    table[MIDDLE_ROW] = solve(first_guess, outputs[MIDDLE_ROW])
    for row in range(MIDDLE_ROW + 1, TABLE_ROWS):
        table[row] = solve(table[row - 1], outputs[row])
    for row in reversed(range(MIDDLE_ROW)):
        table[row] = solve(table[row + 1], outputs[row])
    return _ModalSteadyStates(model.basis, outputs, table[:, :-1].copy())


@dataclass(frozen=True, kw_only=True)
class ModalSettings(FeedbackSettings):
    """The settings of `modal`.

    Attributes:
        modes: the number of eigenmodes.
        first_response: the first mode's time constant ε, in samples.
        other_responses: the other modes' ε, in the plant's time unit. By default it is a quarter
            of the settling time.
        first_guess: the observer's first profile, as values at evenly spaced points. By default it
            comes from the first readings.
    """

    preview: LeadSettings
    modes: int = setting(3, 1, 12)
    first_response: float = setting(1.0, 1e-3)
    other_responses: float = derived(1e-12)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Have the other modes settle in the settling time."""
        return {"other_responses": problem.settling_time / 4}

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report `other_responses` as ignored if there are no other modes."""
        reasons = super().ignored(problem)
        return reasons | because("there is only one mode", "other_responses", when=self.modes == 1)


class Modal(FeedbackLaw[ModalSettings], PublishedLaw[ModalSettings]):
    """A law that asks for linear responses of the eigenmodes a, towards their targets v.

    The responses are of first order for the modes that the input drives, and of second order for
    the rest:

        min over u of  Σ [(a + ε a' - v) / ε]² + Σ [(a + 2 ε a' + ε² a'' - v) / ε²]².

    The observer corrects the modes from the output. The compensator runs the law on a copy w of
    the model, and takes the targets v = F(y_sp - y + h(w)), which removes the offset.

    One Gauss-Newton step solves that minimum. The observer has the paper's gains but for the first
    mode's, which makes the output agree.
    """

    name = "modal"
    revision = 2
    settings_type = ModalSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse all but one diffusing field, with one input and one signed, measured output."""
        plant = problem.plant
        groups = plant.fields, plant.inputs, plant.outputs, problem.sensors.measured_outputs
        if any(len(group) != 1 for group in groups) or isinstance(plant.outputs[0], norm):
            return "it needs one field, one input and one measured output"
        return needs_diffusion(problem)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return the ranges of the lead, the number of modes and their time constants."""
        time = problem.settling_time
        return lead_search_space(problem) | {
            "modes": (1, 4),
            "first_response": (0.7, 10.0, "log"),
            "other_responses": (0.02 * time, 2 * time, "log"),
        }

    def prepare(self) -> None:
        """Build the reduced model, the wanted responses and the observer."""
        self._steady = _steady_states(self.problem, self.settings.modes)
        grid = self._steady.basis.grid
        self.model = ReducedModel(self.plant, self._steady.basis, self.sample_time)
        self._reconstruction = Reconstruction(self.problem, grid)
        middle = self._steady.modes[MIDDLE_ROW]
        self._set_responses(middle)
        self._gains = self._observer_gains(middle)
        guess = self.settings.first_guess
        self._first_guess = None if guess is None else from_points(self.plant, grid, guess)

    def _set_responses(self, middle: Array) -> None:
        """Set the factors of a - v, of a' and of a'' in each mode's wanted response."""
        settings = self.settings
        times = np.full(settings.modes, settings.other_responses, float)
        times[0] = settings.first_response * self.sample_time
        low, high = self.bounds
        rates_at_low = self.model.evaluate(middle, self.plant.values(low))[0]
        rates_at_high = self.model.evaluate(middle, self.plant.values(high))[0]
        effects = np.abs(rates_at_high - rates_at_low)
        is_driven = effects > UNDRIVEN * effects.max()
        self._error_factors = np.where(is_driven, 1 / times, times**-2)
        self._rate_factors = np.where(is_driven, 1.0, 2 / times)
        self._acceleration_factors = np.where(is_driven, 0.0, 1.0)

    def _observer_gains(self, middle: Array) -> Array:
        """Return the gains from the output's innovation to each mode.

        The other modes take the paper's L, and the first mode whatever explains the rest.
        """
        count = self.settings.modes
        values = self.plant.values()
        output_gradient = jacobian(
            lambda modes: self.model.evaluate(modes, values)[1], middle, np.ones(count)
        )[0]
        gains = np.zeros(count)
        gains[1:2] = SECOND_MODE_GAIN
        gains[2:] = LATER_MODE_GAIN
        gains[0] = (1 - output_gradient @ gains) / output_gradient[0]
        return gains

    def restart(self) -> None:
        """Forget the estimate, so that the next move starts the observer and the compensator."""
        self._estimate: Array | None = None

    def move(self, reading: Reading) -> Array:
        """Advance the observer and the compensator, and apply the law to the estimate."""
        reading = self.settings.preview.ahead(self.problem, reading)
        model = self.model

        # The observer predicts the modes, and corrects them by the output's innovation.
        is_first = self._estimate is None
        if self._estimate is None:
            modes = self._first_modes(reading)
        else:
            modes = model.step(self._estimate, reading.values)
        measured = reading.setpoints[0] - reading.errors[0]
        innovation = measured - model.evaluate(modes, reading.values)[1][0]
        self._estimate = modes + self._gains * innovation

        # The compensator finds the target v = F(y_sp - y + h(w)), and steers its copy w there.
        if is_first:
            self._copy_modes = self._estimate
            self._copy_values = reading.values
        copy_output = model.evaluate(self._copy_modes, self._copy_values)[1][0]
        setpoint = reading.errors[0] + copy_output
        table = self._steady
        target = np.array([np.interp(setpoint, table.outputs, mode) for mode in table.modes.T])
        self._copy_values = self._law(self._copy_modes, target, self._copy_values)
        self._copy_modes = model.step(self._copy_modes, self._copy_values)

        self.operations += 10 * model.rate_cost + 2 * model.model.operations
        return self._law(self._estimate, target, reading.values)[:1]

    def _first_modes(self, reading: Reading) -> Array:
        """Return the modes of the stated first guess, or else of what the sensors show."""
        profiles = self._first_guess
        if profiles is None:
            profiles = self._reconstruction.update(reading).profiles
        return self.model.basis.project(np.nan_to_num(profiles))

    def _law(self, modes: Array, target: Array, last_values: Array) -> Array:
        """Return `Plant.values` with the input Ψ of (13), by a Gauss-Newton step from the last."""
        low = self.bounds[0, 0]
        high = self.bounds[1, 0]
        step = INPUT_STEP * (high - low)
        values = last_values.copy()
        residuals = self._residuals(modes, target, values)
        values[0] += step
        gradient = (self._residuals(modes, target, values) - residuals) / step
        best = last_values[0] - float(gradient @ residuals) / float(gradient @ gradient)
        values[0] = min(max(best, low), high)
        return values

    def _residuals(self, modes: Array, target: Array, values: Array) -> Array:
        """Return how far each mode is from its wanted response, under the input in `values`."""
        rates = self.model.evaluate(modes, values)[0]
        step = TIME_STEP * self.sample_time
        accelerations = (self.model.evaluate(modes + step * rates, values)[0] - rates) / step
        return (
            self._error_factors * (modes - target)
            + self._rate_factors * rates
            + self._acceleration_factors * accelerations
        )
