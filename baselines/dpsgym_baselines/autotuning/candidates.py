"""What an agent offers the automatic tuning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from dpsgym._support.arrays import Signal
from dpsgym.agents.protocol import SettingValues
from dpsgym.tasks import Problem


@dataclass(frozen=True)
class Candidates:
    """The tunings to try on one problem. A tuning is a dict of some of the agent's settings.

    Attributes:
        tunings: the rule's own tuning, and then remedies for it. The first that passes is taken.
            Each states at least one of the agent's `autotuned` settings, so that a worker or
            `verify`, which passes it to `resolve_settings` again, does not tune again.
        refinements: other values to try afterwards, by setting. A value is kept if it lowers the
            score enough, and the agent still passes.
        required_ratio: a refinement must bring the score under this fraction of what it was.
    """

    tunings: Sequence[SettingValues]
    refinements: Mapping[str, Sequence[object]] = field(default_factory=dict)
    required_ratio: float = 0.97


class AutotunedAgent(Protocol):
    """The part of a `Baseline` that the automatic tuning uses."""

    name: ClassVar[str]

    def __init__(self, problem: Problem, **settings: object) -> None: ...

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates: ...

    def reset(self) -> None: ...

    def act(self, obs: Signal) -> Signal: ...
