"""Adaptive Lyapunov control on POD modes (Pourkargar and Armaou, 22, 26 and 28)."""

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
from dpsgym_baselines.reduced.requirements import needs_diffusion
from dpsgym_baselines.reduced.split_model import SplitModel, unknowns
from dpsgym_baselines.settings import because, setting

SNAPSHOTS = 30


@functools.lru_cache(maxsize=64)
def open_loop(plant: Plant, duration: float) -> Array:
    """Snapshots from all fields 0, under no input or, if that moves nothing, a small one."""
    solver = Solver(plant, duration / SNAPSHOTS)
    for fraction in (0.0, 0.02):
        inputs = np.clip(0.0, *plant.bounds) + fraction * np.ptp(plant.bounds, axis=0)
        states = [np.zeros((1, solver.grid.intervals + 1))]
        for _ in range(SNAPSHOTS):
            state = solver.rollout(states[-1], inputs).state
            if solver.pointwise.has_run_away(state, plant.values(inputs)):
                break
            states.append(state)
        if np.abs(states).max() > 1e-6 * plant.fields[0].spread:
            break
    return np.array(states)


@dataclass(frozen=True, kw_only=True)
class AdaptivePODSettings(FeedbackSettings):
    """Of `adaptive-pod`.

    Attributes:
        energy: that the modes must hold.
        decay, diffusion_margin, reaction_margin: Co, α and β.
        diffusion_adaptation, reaction_adaptation: P and Z. By default Z is
            `adaptation` over ‖G(0)‖².
        first_diffusivity, first_reaction: the estimates at the start.
        width: of the tanh that stands for the sign, which would chatter.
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
        stated = self.reaction_adaptation is not None
        return super().ignored(problem) | because(
            "reaction_adaptation is given", "adaptation", when=stated
        )


class AdaptivePOD(FeedbackLaw[AdaptivePODSettings]):
    """With e the modes less those that give the setpoint, and estimates ϑ and θ:

        u = -B⁺ [(Co + α ‖A‖) e + ϑ A a + F + θ G + β ‖G‖ tanh(e / width)],
        dϑ/dt = P eᵀ A a,    dθ/dt = Z eᵀ G.

    The nominal plant gives the open-loop snapshots, as the process would. The law is not told
    its diffusivity or its reaction's size. The estimates rest while an input is at a bound.
    """

    name = "adaptive-pod"
    revision = 2
    settings_type = AdaptivePODSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        plant = problem.plant
        if not plant.is_local:
            return NEEDS_LOCAL
        if len(plant.fields) > 1 or unknowns(plant) is None:
            return "it needs one field, with a diffusivity and an uncertain reaction as parameters"
        if any(c.weights.of_slope(c.side) == 0 and c.value != 0 for c in plant.conditions):
            return "a boundary that fixes the field's value must fix it at 0"
        return needs_diffusion(problem)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        rate = 1 / problem.sample_time
        return lead_search_space(problem) | {
            "decay": (0.05 * rate, 1.2 * rate, "log"),
            "reaction_margin": (0.01, 0.5, "log"),
            "adaptation": (0.001 * rate**2, 0.5 * rate**2, "log"),
        }

    def prepare(self) -> None:
        settings = self.settings
        snapshots = open_loop(self.plant, self.problem.settling_time)
        self.basis = pod(self.plant, snapshots, energy=settings.energy)
        self._observe = self.basis.static_observer(self.problem.sensors.points)
        model = self.model = SplitModel(self.plant, self.basis, unknowns(self.plant) or ("", ""))
        self._inverse = np.linalg.pinv(model.B)
        self._aim = np.linalg.pinv(model.output_slopes(), 1e-6)
        self._gain = settings.decay + settings.diffusion_margin * np.linalg.norm(model.A, 2)
        reaction = model.known_and_reaction(np.zeros(len(self.basis)))[1]
        usual = settings.adaptation / (float(reaction @ reaction) or 1.0)
        stated = settings.reaction_adaptation
        self._adaptation = usual if stated is None else stated

    def restart(self) -> None:
        self.diffusivity = self.settings.first_diffusivity
        self.reaction = self.settings.first_reaction

    def move(self, reading: Reading) -> Array:
        settings = self.settings
        reading = self.settings.preview.ahead(self.problem, reading)
        modes = self._observe @ reading.points
        error = modes - self._aim @ reading.setpoints
        diffusion = self.model.A @ modes
        known, reaction = self.model.known_and_reaction(modes)
        rates = self._gain * error + self.diffusivity * diffusion + known + self.reaction * reaction
        margin = settings.reaction_margin * np.sqrt(reaction @ reaction)
        inputs = -self._inverse @ (rates + margin * np.tanh(error / settings.width))
        if ((self.bounds[0] < inputs) & (inputs < self.bounds[1])).all():
            self.diffusivity += (
                self.sample_time * settings.diffusion_adaptation * float(error @ diffusion)
            )
            self.reaction += self.sample_time * self._adaptation * float(error @ reaction)
        self.operations += self.model.cost + 2 * self._observe.size + 50 * len(modes)
        return inputs
