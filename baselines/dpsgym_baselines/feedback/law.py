"""The frame of a feedback law, which is an agent that follows setpoints.

Under prices or zones the setpoints alone do not say where it is best to be. The law is then
designed for a tracking problem, whose setpoints are the economic targets: the best steady states,
moved a `back_off` inside each constraint.
"""

from dataclasses import dataclass
from typing import TypeVar

from dpsgym._support.arrays import Signal
from dpsgym.agents.protocol import DoesNotFit, SearchSpace, SettingValues
from dpsgym.nominal.economic_targets import EconomicTargets, economic_targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning import cached
from dpsgym_baselines.autotuning.search import BACK_OFFS
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.settings import Settings, setting, stated_only

USUAL_BACK_OFF = 0.1


@dataclass(frozen=True, kw_only=True)
class FeedbackSettings(Settings):
    """The setting that every feedback law has.

    Attributes:
        back_off: under prices or zones, how far inside each constraint the target lies, as a
            fraction of the constraint's scale. By default the automatic tuning chooses it.
    """

    back_off: float = setting(USUAL_BACK_OFF, 0.0, 10.0)


S = TypeVar("S", bound=FeedbackSettings)


def _needs_back_off(problem: Problem) -> bool:
    return problem.is_economic and bool(problem.plant.constraints or problem.plant.limits)


def _targets(problem: Problem, settings: SettingValues) -> EconomicTargets | None:
    """Return the economic targets at the stated back-off, or None for a problem of tracking."""
    if not problem.is_economic:
        return None
    return economic_targets(problem, FeedbackSettings.of(problem, stated_only(settings)).back_off)


def _tracking_problem(problem: Problem, settings: SettingValues | None = None) -> Problem:
    """Return the problem that the law is designed for. With no settings, the back-off is usual."""
    targets = _targets(problem, settings or {})
    return targets.problem if targets else problem


class FeedbackLaw(Baseline[S]):
    """The base of the feedback laws. A subclass writes `law_search_space`, not `search_space`.

    Attributes:
        economic_targets: what the law aims at under prices or zones, and otherwise None.
        problem: the problem of following those targets, or else the problem itself.
    """

    def __init__(self, problem: Problem, **settings: object) -> None:
        self.economic_targets = _targets(problem, settings)
        super().__init__(_tracking_problem(problem, settings), **settings)

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return the space of the law's own settings, for a problem of tracking."""
        return {}

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        """Return the law's own space, with the back-off where that matters."""
        space = cls.law_search_space(_tracking_problem(problem))
        if _needs_back_off(problem):
            return space | {"back_off": (BACK_OFFS[0], BACK_OFFS[-1], "log")}
        return space

    @classmethod
    def rule(cls, problem: Problem, settings: SettingValues) -> SettingValues:
        """Apply the rule to the tracking problem."""
        return super().rule(_tracking_problem(problem, settings), settings)

    @classmethod
    def checked_defaults(cls, problem: Problem, settings: SettingValues) -> SettingValues:
        """Tune the law on the tracking problem, and then choose its back-off on the real one."""
        tracking = _tracking_problem(problem)
        if problem.is_economic and (reason := cls.misfit(tracking)):
            raise DoesNotFit(cls.name, problem, reason)
        tuning = super().checked_defaults(tracking, settings)
        if not _needs_back_off(problem) or settings.get("back_off") is not None:
            return tuning
        back_off = cached.autotune_back_off(cls, problem, {**tuning, **stated_only(settings)})
        return {**tuning, "back_off": back_off}

    @classmethod
    def design_problem(cls, problem: Problem) -> Problem:
        """Return the problem of following the economic targets, or else the problem itself."""
        return _tracking_problem(problem)

    @classmethod
    def displaced(cls, settings: SettingValues) -> set[str]:
        """Drop a preset's factors if the user states a gain, which is meant as it stands."""
        factors = {name for name in cls.autotuned if name.endswith("_scale")}
        gains = set(cls.autotuned) - factors
        return factors if stated_only(settings).keys() & gains else set()

    @classmethod
    def ignored(cls, problem: Problem, settings: SettingValues) -> dict[str, str]:
        """Return those of `settings` that would have no effect, each with the reason."""
        own = {name: value for name, value in settings.items() if name != "back_off"}
        reasons = super().ignored(_tracking_problem(problem), own)
        if settings.get("back_off") is not None and not _needs_back_off(problem):
            reasons["back_off"] = "it needs a constraint, and a price or a zone"
        return reasons

    def read(self, obs: Signal) -> Reading:
        """Read an observation, with the economic targets in place of the setpoints."""
        reading = self.problem.read(obs)
        if self.economic_targets:
            return self.economic_targets.as_setpoints(reading)
        return reading
