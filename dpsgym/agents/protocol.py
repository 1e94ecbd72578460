"""What an agent must have, and each further part that it may offer."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NotRequired, Protocol, TypeAlias, TypedDict, runtime_checkable

from dpsgym._support.arrays import Array, Signal
from dpsgym.tasks import Problem

TRUE_STATE = "true state"
NOT_STATED = "not stated"

# By setting: a list of choices, (low, high), or (low, high, "log").
SearchSpace: TypeAlias = dict[str, Sequence[object]]


class DoesNotFit(ValueError):
    """An agent does not apply to a problem."""

    def __init__(self, agent: str, problem: Problem, reason: str, advice: str = "") -> None:
        super().__init__(f"{agent} does not fit {problem.name}: {reason}.{advice}")
        self.reason = reason

    def __reduce__(self) -> tuple[object, ...]:
        return ValueError, self.args


class Preset(TypedDict):
    settings: dict[str, object]
    seconds: NotRequired[float | None]  # that its tuning took


class Agent(Protocol):
    """All that is needed to be scored."""

    def reset(self) -> None: ...

    def act(self, obs: Signal) -> Signal: ...


# A name, `my_file.py:MyAgent`, a policy file, a class, or an agent that is built already.
AgentLike: TypeAlias = str | Path | Callable[..., Agent] | Agent


class StatesKnowledge(Protocol):
    """With "true state" it is built with `truth=`, a function that gives it, and is not ranked."""

    knows: str


class HasRevision(Protocol):
    """Raised whenever its actions change, which makes its results and searches stale."""

    revision: int


class CountsOperations(Protocol):
    """A running total of floating-point operations, read before and after each episode."""

    operations: float


class CountsFailures(Protocol):
    """A running total of failed solves."""

    failures: int


class Trained(Protocol):
    """The cost of its training or fitting, and its validation curve as [steps, loss] pairs."""

    offline_seconds: float | None
    learning_curve: list[list[float]] | None


class StatesValidation(Protocol):
    """The scenario, with no keywords, and the number of validation episodes behind its curve.

    The leaderboard can then draw the baselines' losses on those very episodes.
    """

    validated_on: tuple[str, int] | None


class StatesTraining(Protocol):
    """A few words for its row on how it was trained, such as "400,000 steps"."""

    training: str


class Tunable(Protocol):
    """For `dpsgym tune`. A plain dict in place of the method serves too."""

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace: ...


@runtime_checkable
class Tracks(Protocol):
    """For `Controller`: it is told by how much the inputs were set past its commands, in their
    units, and so can run on while the plant is in manual. Any other agent starts afresh after that.
    """

    def track(self, gap: Array) -> None: ...


@runtime_checkable
class ChecksFit(Protocol):
    """Gives the reason why it cannot run on a problem, or None."""

    @classmethod
    def misfit(cls, problem: Problem) -> str | None: ...


@runtime_checkable
class ChecksSettings(Protocol):
    """Gives those of some settings that would have no effect, each with the reason.

    Such a setting is refused if a user gives it, and dropped from a preset or a search.
    """

    @classmethod
    def ignored(cls, problem: Problem, settings: Mapping[str, object]) -> Mapping[str, str]: ...


@runtime_checkable
class DisplacesSettings(Protocol):
    """Names a preset's settings that would distort these of the user's, and so are dropped."""

    @classmethod
    def displaced(cls, settings: Mapping[str, object]) -> Collection[str]: ...


@runtime_checkable
class ChecksDefaults(Protocol):
    """Gives settings that it has found to work, to go under these, or raises `DoesNotFit`."""

    @classmethod
    def checked_defaults(
        cls, problem: Problem, settings: Mapping[str, object]
    ) -> Mapping[str, object]: ...


@runtime_checkable
class HasPresets(Protocol):
    """The one named "tuned" is used unless another is asked for."""

    @classmethod
    def presets(cls, problem: Problem) -> Mapping[str, Preset]: ...


@runtime_checkable
class HasVariants(Protocol):
    """Gives the settings of each training seed."""

    @classmethod
    def variants(cls, problem: Problem) -> Sequence[Mapping[str, object]]: ...


@runtime_checkable
class HasSourceFiles(Protocol):
    """Gives the files whose change makes a result stale."""

    @classmethod
    def source_files(cls, problem: Problem) -> Sequence[Path]: ...
