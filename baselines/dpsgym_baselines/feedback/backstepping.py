"""Backstepping: boundary feedback that turns the plant into one that is known to be stable."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.baseline import FromAppliedInputs
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.estimators.resting_point import RestingPoint
from dpsgym_baselines.feedback.backstepping_forms import FORMS, form_of
from dpsgym_baselines.feedback.backstepping_kernels import ReactionDiffusion, Stefan, Transport
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings
from dpsgym_baselines.nominal.model import nominal_model
from dpsgym_baselines.settings import because, derived

INTERVALS = 47
DECAY = 4.0  # per settling time


@dataclass(frozen=True, kw_only=True)
class BacksteppingSettings(FeedbackSettings):
    """Of `backstepping`. Its estimator is the Kalman filter, unless the whole state is seen.

    Attributes:
        decay: c, a rate that the closed loop decays at besides its diffusion. By default 4 per
            settling time, or 0 on a rod whose other end is held.
    """

    preview: LeadSettings
    estimation: EstimatorSettings
    decay: float = derived(0.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        form = form_of(problem.plant)
        is_seen = problem.sensors.is_full and not problem.drift
        is_held = isinstance(form, ReactionDiffusion) and not form.is_insulated
        decay = 0.0 if is_held else DECAY / problem.settling_time
        found = {"estimator": "observer" if is_seen else "kalman", "decay": decay}
        if isinstance(form, Stefan):  # whose energy follows a ramp 1 / c behind
            found["lead"] = min(1 / DECAY, problem.preview / problem.settling_time)
        return found

    def ignored(self, problem: Problem) -> dict[str, str]:
        is_finite = isinstance(form_of(problem.plant), Transport)
        return super().ignored(problem) | because(
            "a flow empties in one crossing", "decay", when=is_finite
        )


class Backstepping(FromAppliedInputs, FeedbackLaw[BacksteppingSettings]):
    """U = U* + law(u) - law(u*), where u* and U* are the steady state that it aims at.

    Its kernel is for the nominal parameters. It commands what takes the actuator to U in a sample.

    With point sensors it runs the Kalman filter of `nmpc`, and aims at the steady state under that
    filter's parameters and disturbance. It keeps within the input's bounds, and never takes heat
    out of a melt.
    """

    name = "backstepping"
    revision = 1
    settings_type = BacksteppingSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return None if form_of(problem.plant) else FORMS

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        space: SearchSpace = {
            "decay": (0.0, 4 * DECAY / problem.settling_time),
            "state_noise": (3e-4, 0.1, "log"),
            "offset_rate": (0.02, 1.0, "log"),
            "lead": (0.0, 0.6),
        }
        ignored = cls.settings_from(problem, {}).ignored(problem)
        return {name: span for name, span in space.items() if name not in ignored}

    def prepare(self) -> None:
        problem = self.problem
        form = form_of(self.plant)
        assert form
        model = nominal_model(problem, None if problem.sensors.is_full else INTERVALS)
        self._law = form.law(model.grid, self.settings.decay)
        self._is_melt = isinstance(form, Stefan) and form.conductivity > 0
        self._estimator = self.settings.estimation.build(problem, model.grid, model)
        self._aim = RestingPoint(problem, model)
        self._approach = problem.actuators[0].approach(self.sample_time)

    def restart(self) -> None:
        self._estimator.reset()
        self._aim.reset()

    def move(self, reading: Reading) -> Array:
        estimate = self._estimator.update(reading)
        setpoints = self.settings.preview.ahead(self.problem, reading).setpoints
        profiles, inputs = self._aim.update(estimate, setpoints)
        self.operations += self._estimator.cost + self._aim.cost + 4 * profiles.size
        wanted = inputs + self._law(estimate.profiles) - self._law(profiles)
        if self._is_melt:  # which would freeze at the wall if heat were taken out
            wanted = np.maximum(wanted, 0.0)
        return np.asarray(reading.inputs + (wanted - reading.inputs) / self._approach)
