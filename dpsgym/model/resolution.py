"""How finely, and by which method, a plant is solved."""

from dataclasses import dataclass

from dpsgym._support import checks

MAX_INTERVALS = 100_000
MAX_ACROSS = 32
DEFAULT_ACROSS = 8  # until a search has chosen


@dataclass(frozen=True)
class Resolution:
    """The solver's grid, time step and method. The solver chooses whatever is None.

    Attributes:
        intervals: the number of intervals along the plant.
        step: the longest time step.
        method: `"finite-volume"` asks for the general solver even if a faster one takes the plant.
        stretch: the width of that solver's last cell divided by the width of its first.
        across: the number of points at which a field that varies across is kept.
    """

    intervals: int | None = None
    step: float | None = None
    method: str | None = None
    stretch: float = 1.0
    across: int | None = None

    def __post_init__(self) -> None:
        if self.intervals is not None:
            checks.whole("A resolution's intervals", self.intervals, 2, MAX_INTERVALS)
        if self.step is not None:
            checks.positive("A resolution's step", self.step)
        if self.across is not None:
            checks.whole("A resolution's across", self.across, 2, MAX_ACROSS)
        checks.number("A resolution's stretch", self.stretch, 0.01, 100)
