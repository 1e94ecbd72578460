"""What an agent must have, and each further part that it may offer."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal, NotRequired, Protocol, TypeAlias, TypedDict, runtime_checkable

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym.tasks import Problem

TRUE_STATE = "true state"
NOT_STATED = "not stated"

# By setting: a list of choices, (low, high), or (low, high, "log").
SearchSpace: TypeAlias = dict[str, Sequence[object]]
SettingValues: TypeAlias = Mapping[str, object]  # by the setting's name
Source: TypeAlias = Literal["rule", "autotuning", "preset", "user"]  # of a setting's value


class DoesNotFit(ValueError):
    """An agent does not apply to a problem."""

    def __init__(self, agent: str, problem: Problem, reason: str, advice: str = "") -> None:
        super().__init__(f"{agent} does not fit {problem.name}: {reason}.{advice}")
        self.reason = reason

    def __reduce__(self) -> tuple[object, ...]:
        return ValueError, self.args


class Preset(TypedDict):
    """Named settings of an agent.

    Attributes:
        seconds: the time that the search for them took.
        margins, revision: the task's margins and the agent's revision in that search.
        reached: the fraction of those margins under which they passed the loop check.
    """

    settings: dict[str, object]
    seconds: NotRequired[float | None]
    margins: NotRequired[float]
    revision: NotRequired[int]
    reached: NotRequired[float]


class Agent(Protocol):
    """These two methods are all that an agent needs to be scored."""

    def reset(self) -> None: ...

    def act(self, obs: Signal) -> Signal: ...


# A name, `my_file.py:MyAgent`, a policy file, a class, or an agent that is built already.
AgentLike: TypeAlias = str | Path | Callable[..., Agent] | Agent


class StatesKnowledge(Protocol):
    """The agent says what it knows, for the leaderboard's column.

    An agent that knows the "true state" is built with `truth=`, a function that gives that state,
    and is not ranked.
    """

    knows: str


class HasRevision(Protocol):
    """The revision is raised whenever the agent's actions change, which makes its results stale."""

    revision: int


class CountsOperations(Protocol):
    """The agent keeps a total of floating-point operations, which is read around each episode."""

    operations: float


class CountsFailures(Protocol):
    """The agent keeps a total of its failed solves, which is read around each episode."""

    failures: int


class Trained(Protocol):
    """The agent gives the cost of its training, and its validation curve as [steps, loss] pairs."""

    offline_seconds: float | None
    learning_curve: list[list[float]] | None


class StatesValidation(Protocol):
    """The agent gives the scenario and the number of validation episodes behind its curve.

    The leaderboard can then draw the baselines' losses on those very episodes. The scenario must
    have been run with no further keywords.
    """

    validated_on: tuple[str, int] | None


class StatesTraining(Protocol):
    """The agent gives a few words for its row on how it was trained, such as "400,000 steps"."""

    training: str


class Tunable(Protocol):
    """The agent gives `dpsgym tune` the space to search. A dict in place of the method serves."""

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace: ...


@runtime_checkable
class Tracks(Protocol):
    """A `Controller` tells the agent how far the inputs were set from the agent's commands.

    `gap` is in the inputs' units, and has the shape (inputs,). Such an agent can run on while the
    plant is in manual, whereas any other agent starts afresh after that.
    """

    def track(self, gap: Array) -> None: ...


@runtime_checkable
class LeavesOut(Protocol):
    """A `Controller` tells the agent which of `problem.instruments` are lost.

    The agent returns whether it can do without them, as one with a Kalman filter can.
    """

    def leave_out(self, is_lost: Mask) -> bool: ...


@runtime_checkable
class ChecksFit(Protocol):
    """The agent gives the reason why it cannot run on a problem, or None if it can."""

    @classmethod
    def misfit(cls, problem: Problem) -> str | None: ...


@runtime_checkable
class HasRule(Protocol):
    """The agent gives all its settings, deriving from the problem those that `settings` lacks."""

    @classmethod
    def rule(cls, problem: Problem, settings: SettingValues) -> SettingValues: ...


@runtime_checkable
class ChecksDefaults(Protocol):
    """The agent has an automatic tuning, which gives values that work, or raises `DoesNotFit`.

    `settings` are those of the preset and the user, which override the values that it gives.
    """

    @classmethod
    def checked_defaults(cls, problem: Problem, settings: SettingValues) -> SettingValues: ...


@runtime_checkable
class HasPresets(Protocol):
    """The agent gives its presets by name. "tuned" is used unless another is asked for."""

    @classmethod
    def presets(cls, problem: Problem) -> Mapping[str, Preset]: ...


@runtime_checkable
class ChecksPresets(Protocol):
    """The agent says whether its "tuned" preset suits a problem, or must give way to its defaults.

    `settings` are those that the user has given besides.
    """

    @classmethod
    def keeps_preset(cls, problem: Problem, preset: Preset, settings: SettingValues) -> bool: ...


@runtime_checkable
class ChecksSettings(Protocol):
    """The agent names those of some settings that would have no effect, each with the reason.

    Such a setting is refused if a user gives it, and dropped from a preset or a search.
    """

    @classmethod
    def ignored(cls, problem: Problem, settings: SettingValues) -> Mapping[str, str]: ...


@runtime_checkable
class DisplacesSettings(Protocol):
    """The agent names the settings of a preset that the user's `settings` override.

    Those are dropped from the preset, as a factor on a gain is when the user states the gain.
    """

    @classmethod
    def displaced(cls, settings: SettingValues) -> Collection[str]: ...


@runtime_checkable
class RecordsSources(Protocol):
    """Once the agent is built, `make_agent` tells it where each of its settings came from."""

    def record_sources(self, sources: Mapping[str, Source]) -> None: ...


@runtime_checkable
class Learner(Protocol):
    """The agent is a trained policy, so `tune` searches the settings of its training.

    `train` runs in the folder `out` with those settings, and returns the policy's path.
    """

    training_space: SearchSpace

    @classmethod
    def train(
        cls, env: str, out: Path, progress: Callable[[int, int], None], settings: SettingValues
    ) -> Path: ...


@runtime_checkable
class HasVariants(Protocol):
    """The agent gives the settings that choose each of its training seeds."""

    @classmethod
    def variants(cls, problem: Problem) -> Sequence[SettingValues]: ...


@runtime_checkable
class HasSourceFiles(Protocol):
    """The agent names its further files, such as its weights and the modules that it imports.

    A change of any of them makes the agent's results stale.
    """

    @classmethod
    def source_files(cls, problem: Problem) -> Sequence[Path]: ...
