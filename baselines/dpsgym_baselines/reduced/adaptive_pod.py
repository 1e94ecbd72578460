"""Adaptive Lyapunov control on POD modes (Pourkargar and Armaou, 22, 26 and 28).

The modes a obey da/dt = ϑ A a + F(a) + θ G(a) + B u, where the diffusivity ϑ and the reaction's
size θ are unknown. The law cancels these dynamics with estimates of ϑ and θ. The estimates change
so that their errors drop out of the rate of a quadratic Lyapunov function.
"""

import functools
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace
from dpsgym.analysis.bases import pod
from dpsgym.analysis.shapes import NEEDS_LOCAL
from dpsgym.backends.numba.solver import Solver
from dpsgym.model import Plant
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.reduced.requirements import needs_diffusion
from dpsgym_baselines.reduced.split_model import SplitModel, unknown_constants
from dpsgym_baselines.settings import because, setting

SNAPSHOTS = 30
SMALL_INPUT = 0.02  # of each input's range
NO_MOVEMENT = 1e-6  # of the field's half-range, under which the snapshots show nothing


@functools.lru_cache(maxsize=64)
def _open_loop_snapshots(plant: Plant, duration: float) -> Array:
    """Simulate the plant from a field of 0, under no input or, if that moves nothing, a small one.

    The result has the shape (snapshots, 1, nodes). It ends early if the plant runs away.
    """
    solver = Solver(plant, duration / SNAPSHOTS)
    for fraction in (0.0, SMALL_INPUT):
        inputs = np.clip(0.0, *plant.bounds) + fraction * np.ptp(plant.bounds, axis=0)
        states = [np.zeros((1, solver.grid.intervals + 1))]
        for _ in range(SNAPSHOTS):
            state = solver.rollout(states[-1], inputs).state
            if solver.pointwise.has_run_away(state, plant.values(inputs)):
                break
            states.append(state)
        if np.abs(states).max() > NO_MOVEMENT * plant.fields[0].spread:
            break
    return np.array(states)


@dataclass(frozen=True, kw_only=True)
class AdaptivePODSettings(FeedbackSettings):
    """The settings of `adaptive-pod`.

    Attributes:
        energy: the fraction of the snapshots' energy that the modes must hold.
        decay: Co, the rate at which the error decays.
        diffusion_margin, reaction_margin: α and β, which allow for errors in the two estimates.
        diffusion_adaptation, reaction_adaptation: P and Z, the gains of the two estimates.
        adaptation: the default of Z, times ‖G(0)‖².
        first_diffusivity, first_reaction: the estimates at the start.
        width: the width of the tanh that stands for the sign, which would chatter.
    """

    preview: LeadSettings
    energy: float = setting(0.99, 0.0, 1.0)
    decay: float = setting(4.0, 0.0)
    diffusion_margin: float = setting(0.5, 0.0)
    reaction_margin: float = setting(0.2, 0.0)
    diffusion_adaptation: float = setting(1.0, 0.0)
    reaction_adaptation: float | None = setting(None, 0.0)
    adaptation: float = setting(6.0, 0.0)
    first_diffusivity: float = setting(0.5)
    first_reaction: float = setting(0.0)
    width: float = setting(0.02, 1e-12)

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report `adaptation` as ignored if Z itself is stated."""
        is_stated = self.reaction_adaptation is not None
        reasons = super().ignored(problem)
        return reasons | because("reaction_adaptation is given", "adaptation", when=is_stated)


class AdaptivePOD(FeedbackLaw[AdaptivePODSettings], PublishedLaw[AdaptivePODSettings]):
    """An adaptive law on POD modes a, which estimates the diffusivity ϑ and the reaction's size θ.

    With e the modes less those that give the setpoint, the law is

        u = -B⁺ [(Co + α ‖A‖) e + ϑ A a + F + θ G + β ‖G‖ tanh(e / width)],
        dϑ/dt = P eᵀ A a,    dθ/dt = Z eᵀ G.

    The nominal plant gives the open-loop snapshots, as the process would. The law is not told
    its diffusivity or its reaction's size. The estimates rest while an input is at a bound.

    Attributes:
        diffusivity, reaction: the present estimates of ϑ and θ.
    """

    name = "adaptive-pod"
    revision = 2
    settings_type = AdaptivePODSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a plant that cannot be written as a `SplitModel`."""
        plant = problem.plant
        if not plant.is_local:
            return NEEDS_LOCAL
        if len(plant.fields) > 1 or unknown_constants(plant) is None:
            return "it needs one field, with a diffusivity and an uncertain reaction as parameters"
        for condition in plant.conditions:
            if condition.weights.of_gradient(condition.side) == 0 and condition.value != 0:
                return "a boundary that fixes the field's value must fix it at 0"
        return needs_diffusion(problem)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return ranges that scale with the sampling rate."""
        rate = 1 / problem.sample_time
        return lead_search_space(problem) | {
            "decay": (0.05 * rate, 1.2 * rate, "log"),
            "reaction_margin": (0.01, 0.5, "log"),
            "adaptation": (0.001 * rate**2, 0.5 * rate**2, "log"),
        }

    def prepare(self) -> None:
        """Find the modes, project the plant on them, and work out the law's constants."""
        settings = self.settings
        snapshots = _open_loop_snapshots(self.plant, self.problem.settling_time)
        self.basis = pod(self.plant, snapshots, energy=settings.energy)
        self._points_to_modes = self.basis.static_observer(self.problem.sensors.points)
        names = unknown_constants(self.plant)
        assert names
        self.model = SplitModel(self.plant, self.basis, names)

        self._rates_to_inputs = np.linalg.pinv(self.model.B)
        self._setpoints_to_modes = np.linalg.pinv(self.model.output_jacobian(), rcond=1e-6)
        self._gain = settings.decay + settings.diffusion_margin * np.linalg.norm(self.model.A, 2)
        if settings.reaction_adaptation is None:
            _, reaction = self.model.known_and_reaction(np.zeros(len(self.basis)))
            self._reaction_adaptation = settings.adaptation / (float(reaction @ reaction) or 1.0)
        else:
            self._reaction_adaptation = settings.reaction_adaptation

    def restart(self) -> None:
        """Go back to the first estimates."""
        self.diffusivity = self.settings.first_diffusivity
        self.reaction = self.settings.first_reaction

    def move(self, reading: Reading) -> Array:
        """Apply the law, and then advance the estimates by a step of Euler's method."""
        settings = self.settings
        reading = settings.preview.ahead(self.problem, reading)
        modes = self._points_to_modes @ reading.points
        error = modes - self._setpoints_to_modes @ reading.setpoints

        diffusion = self.model.A @ modes
        known, reaction = self.model.known_and_reaction(modes)
        rates = self._gain * error + self.diffusivity * diffusion + known + self.reaction * reaction
        margin = settings.reaction_margin * np.sqrt(reaction @ reaction)
        inputs = -self._rates_to_inputs @ (rates + margin * np.tanh(error / settings.width))

        if ((self.bounds[0] < inputs) & (inputs < self.bounds[1])).all():
            step = self.sample_time
            self.diffusivity += step * settings.diffusion_adaptation * float(error @ diffusion)
            self.reaction += step * self._reaction_adaptation * float(error @ reaction)
        self.operations += self.model.cost + 2 * self._points_to_modes.size + 50 * len(modes)
        return inputs
