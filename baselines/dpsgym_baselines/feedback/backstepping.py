"""Backstepping: boundary feedback that turns the plant into one that is known to be stable.

`backstepping_forms.py` recognises the plant's form, and `backstepping_kernels.py` derives the law
for each form and names its source.
"""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.nominal.model import nominal_model
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.baseline import FromAppliedInputs
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.estimators.resting_point import RestingPoint
from dpsgym_baselines.feedback.backstepping_forms import NEEDS_KNOWN_FORM, form_of
from dpsgym_baselines.feedback.backstepping_kernels import ReactionDiffusion, Stefan, Transport
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings
from dpsgym_baselines.published_law import PublishedLaw
from dpsgym_baselines.settings import because, derived

INTERVALS = 47  # of the estimator's grid, unless the whole state is seen
DECAY = 4.0  # per settling time, which leaves 2 % of an error after that time


@dataclass(frozen=True, kw_only=True)
class BacksteppingSettings(FeedbackSettings):
    """The settings of `backstepping`.

    Its estimator is the Kalman filter, unless the whole state is seen and nothing drifts.

    Attributes:
        decay: c, a rate at which the closed loop decays besides its diffusion. By default it is 4
            per settling time, or 0 on a rod whose other end is held.
    """

    preview: LeadSettings
    estimation: EstimatorSettings
    decay: float = derived(0.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Choose the estimator and the decay, and for a melt the lead."""
        form = form_of(problem.plant)
        is_fully_seen = problem.sensors.is_full and not problem.drift
        is_held_rod = isinstance(form, ReactionDiffusion) and not form.is_insulated
        defaults = {
            "estimator": "observer" if is_fully_seen else "kalman",
            "decay": 0.0 if is_held_rod else DECAY / problem.settling_time,
        }
        if isinstance(form, Stefan):
            # A melt's energy follows a ramp with a delay of 1 / c.
            defaults["lead"] = min(1 / DECAY, problem.preview / problem.settling_time)
        return defaults

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report the decay as ignored on a flow, whose closed loop settles in finite time."""
        is_flow = isinstance(form_of(problem.plant), Transport)
        reasons = super().ignored(problem)
        return reasons | because("a flow empties in one crossing", "decay", when=is_flow)


class Backstepping(
    FromAppliedInputs, FeedbackLaw[BacksteppingSettings], PublishedLaw[BacksteppingSettings]
):
    """Boundary feedback by backstepping, about a target steady state u* with the input U*:

        U = U* + law(u) - law(u*).

    The law's kernel is for the nominal parameters. The agent commands whatever takes the actuator
    to U in one sample.

    With point sensors it runs the Kalman filter of `nmpc`, and the target is the steady state under
    that filter's parameters and disturbance. It keeps within the input's bounds, and never takes
    heat out of a melt.
    """

    name = "backstepping"
    revision = 2
    settings_type = BacksteppingSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a plant that has none of the known forms."""
        return None if form_of(problem.plant) else NEEDS_KNOWN_FORM

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return the ranges of those settings that have an effect on this problem."""
        space: SearchSpace = {
            "decay": (0.0, 4 * DECAY / problem.settling_time),
            "state_noise": (3e-4, 0.1, "log"),
            "offset_rate": (0.02, 1.0, "log"),
            "lead": (0.0, 0.6),
        }
        ignored = cls.settings_from(problem, {}).ignored(problem)
        return {name: span for name, span in space.items() if name not in ignored}

    def prepare(self) -> None:
        """Solve for the kernel, and build the estimator."""
        problem = self.problem
        form = form_of(self.plant)
        assert form
        model = nominal_model(problem, None if problem.sensors.is_full else INTERVALS)
        self._law = form.law(model.grid, self.settings.decay)
        self._is_melt = isinstance(form, Stefan) and form.conductivity > 0
        self._estimator = self.settings.estimation.build(problem, model.grid, model)
        self._target = RestingPoint(problem, model)
        self._approach = problem.actuators[0].approach

    def restart(self) -> None:
        """Forget the estimate and the target."""
        self._estimator.reset()
        self._target.reset()

    def move(self, reading: Reading) -> Array:
        """Update the estimate and the target, and apply the law to their difference."""
        estimate = self._estimator.update(reading)
        setpoints = self.settings.preview.ahead(self.problem, reading).setpoints
        target_profiles, target_inputs = self._target.update(estimate, setpoints)
        self.operations += self._estimator.cost + self._target.cost + 4 * target_profiles.size
        wanted = target_inputs + self._law(estimate.profiles) - self._law(target_profiles)
        if self._is_melt:
            # A melt would freeze at the wall if heat were taken out.
            wanted = np.maximum(wanted, 0.0)
        position = wanted - estimate.loads
        return np.asarray(reading.inputs + (position - reading.inputs) / self._approach)
