"""The ways in which a tuning can fail its checks."""

import enum
from dataclasses import dataclass


class Symptom(enum.Enum):
    """What went wrong. Each value completes the sentence "With its default tuning it ..."."""

    RUNAWAY = "runs away"
    FAILED_MOVES = "fails"
    OFFSET = "keeps an offset"
    SWING = "does not settle"
    WORSE_THAN_HOLD = "does worse than holding the inputs"


@dataclass(frozen=True)
class TuningFailure:
    """A failed check, with a description of the trial where there was one."""

    symptom: Symptom
    trial: str | None = None

    @property
    def may_pass_with_time(self) -> bool:
        """Whether the same tuning might pass if it were given longer to settle."""
        return self.symptom in (Symptom.OFFSET, Symptom.SWING)

    def as_reason(self) -> str:
        """Explain to a user why an agent whose every tuning failed does not apply."""
        where = f" at {self.trial}" if self.trial else ""
        return (
            f"with its default tuning it {self.symptom.value}{where}, and no detuning mends that. "
            "Give it settings of your own, or tune it. Smaller spreads or setpoint ranges may help "
            "too"
        )
