"""The frame of an agent that follows setpoints, and so must be told where it is best to be."""

from dataclasses import dataclass
from typing import TypeVar

from dpsgym._support.arrays import Signal
from dpsgym.agents.protocol import DoesNotFit, SearchSpace
from dpsgym.agents.recipes import refuse_ignored
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.search import BACK_OFFS, rehearsed_back_off
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.nominal.economic_targets import aims_of
from dpsgym_baselines.settings import Given, Settings, because, setting

USUAL_BACK_OFF = 0.1


def _backs_off(problem: Problem) -> bool:
    return problem.is_economic and bool(problem.plant.constraints or problem.plant.limits)


def _followed(problem: Problem) -> Problem:
    """The problem that the law is tuned on, whatever its back-off."""
    return aims_of(problem, USUAL_BACK_OFF).problem if problem.is_economic else problem


@dataclass(frozen=True, kw_only=True)
class FeedbackSettings(Settings):
    """
    Attributes:
        back_off: under prices or zones, how far inside each constraint the steady state that it
            aims at lies, as a fraction of the constraint's scale. By default a rehearsal chooses.
    """

    back_off: float = setting(USUAL_BACK_OFF, 0.0, 10.0)


S = TypeVar("S", bound=FeedbackSettings)


class FeedbackLaw(Baseline[S]):
    """Under prices or zones, its `problem` is to follow the `aims`. A subclass writes
    `law_search_space` in place of `search_space`."""

    def __init__(self, problem: Problem, **settings: object) -> None:
        if not _backs_off(problem):
            refuse_ignored(self.name, self.ignored(problem, {"back_off": settings.get("back_off")}))
        self.aims = None
        if problem.is_economic:
            stated = {name: value for name, value in settings.items() if value is not None}
            settings = {**self.checked_defaults(problem, settings), **stated}
            self.aims = aims_of(problem, FeedbackSettings.of(problem, settings).back_off)
            settings.pop("back_off", None)
        super().__init__(self.aims.problem if self.aims else problem, **settings)

    @classmethod
    def displaced(cls, settings: Given) -> set[str]:
        """A gain in the plant's units is meant as it stands, so no preset's factor may scale it."""
        factors = {name for name in cls.tuning if name.endswith("_scale")}
        is_stated = any(settings.get(name) is not None for name in {*cls.tuning} - factors)
        return factors if is_stated else set()

    @classmethod
    def checked_defaults(cls, problem: Problem, settings: Given) -> Given:
        followed = _followed(problem)
        if problem.is_economic and (reason := cls.misfit(followed)):
            raise DoesNotFit(cls.name, problem, reason)
        found = super().checked_defaults(followed, settings)
        if not _backs_off(problem) or settings.get("back_off") is not None:
            return found
        return {**found, "back_off": rehearsed_back_off(cls.ours(), problem, {**found, **settings})}

    @classmethod
    def ignored(cls, problem: Problem, settings: Given) -> dict[str, str]:
        is_idle = settings.get("back_off") is not None and not _backs_off(problem)
        idle = because("it needs a constraint, and a price or a zone", "back_off", when=is_idle)
        others = {name: value for name, value in settings.items() if name != "back_off"}
        return super().ignored(_followed(problem), others) | idle

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        space = cls.law_search_space(_followed(problem))
        back_offs = BACK_OFFS[0], BACK_OFFS[-1], "log"
        return space | {"back_off": back_offs} if _backs_off(problem) else space

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        return {}

    def read(self, obs: Signal) -> Reading:
        reading = self.problem.read(obs)
        return self.aims.aimed(reading) if self.aims else reading
