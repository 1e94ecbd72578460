"""The ways in which an agent can fail the loop check, or the automatic tuning."""

import enum
from dataclasses import dataclass


class Symptom(enum.Enum):
    """What went wrong. Each value completes a sentence that starts with the agent."""

    RUNAWAY = "runs away"
    FAILED_MOVES = "fails"
    OFFSET = "keeps an offset"
    SWING = "does not settle"
    WORSE_THAN_HOLD = "does worse than holding the inputs"


@dataclass(frozen=True)
class LoopFailure:
    """A failed check, with a description of the trial where there was one."""

    symptom: Symptom
    trial: str | None = None

    def __str__(self) -> str:
        return f"{self.symptom.value} at {self.trial}" if self.trial else self.symptom.value
