"""A table of paired differences, for the terminal, a spreadsheet or a paper."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dpsgym._support import checks, files
from dpsgym.reports import formats, latex
from dpsgym.reports.tables import FLOOR, estimate, figure, span
from dpsgym.results.differences import Difference, differences
from dpsgym.results.result import Result

SUFFIXES = ".csv", ".tex", ".md"
NAMES = "Plant", "Scenario", "Agent", "With"
HEADER: tuple[str, ...] = *NAMES, "Runs", "Episodes", "Loss", "Constraint cost", "ISM"
HEADER += "Running charge", "Difference", "Ratio", "On plants like them", "Runaways", "Verdict"


def _cells(row: Difference) -> list[str]:
    counts = ["" if n is None else str(n) for n in (row.runs, row.episodes, row.runaways)]
    estimates = [
        estimate(row.loss, row.loss_interval),
        figure(row.cost),
        figure(row.ism),
        figure(row.running_loss),
        estimate(row.difference, row.difference_interval),
        estimate(row.ratio, row.ratio_interval),
        span(row.population_interval),
    ]
    names = [row.plant, row.scenario, row.agent, row.keywords]
    return [*names, *counts[:2], *estimates, counts[2], row.verdict]


def _plain(row: Difference) -> dict[str, object]:
    """With a column for each end of an interval."""
    found: dict[str, object] = {}
    for name, value in vars(row).items():
        stem = name.removesuffix("_interval")
        ends = f"{stem}_low", f"{stem}_high"
        found |= (
            {name: value} if stem == name else dict(zip(ends, value or (None, None), strict=True))
        )
    return found


def check_suffix(path: str | Path) -> str:
    return checks.choice("ending of a table's file", Path(path).suffix.lower(), SUFFIXES)


@dataclass(frozen=True, repr=False)
class Comparison:
    """`rows` are on one plant each, and `across` are over several. Print it, or save it."""

    reference: str
    rows: list[Difference]
    across: list[Difference]
    has_floor: bool
    notes: tuple[str, ...] = ()  # why some rows can have no verdict

    @property
    def caption(self) -> str:
        sentences = [
            f"Mean loss against that of {self.reference}, with 95 % intervals.",
            "No verdict means no significant difference.",
            *self.notes,
        ]
        if self.has_floor:
            sentences.append(FLOOR)
        if self.across:
            sentences.append("Across plants, the bracket is for these very plants.")
        return " ".join(sentences)

    def table(self) -> list[tuple[str, ...]]:
        """The header and the rows as text, without the columns that are empty."""
        return formats.without_empty_columns([HEADER, *map(_cells, self.rows + self.across)])

    def __repr__(self) -> str:
        return f"{formats.one_line(self.caption)}\n\n{formats.aligned(self.table())}"

    def save(self, path: str | Path) -> None:
        """By its ending: `.csv` with every digit, `.tex` for the booktabs package, or `.md`."""
        suffix = check_suffix(path)
        if suffix == ".csv":
            rows = [_plain(row) | {"reference": self.reference} for row in self.rows + self.across]
            text = formats.csv_text([list(rows[0]), *(list(row.values()) for row in rows)])
        elif suffix == ".tex":
            text = latex.tables([(self.table(), self.caption)])
        else:
            text = f"{formats.markdown_text(self.caption)}\n\n{formats.markdown(self.table())}\n"
        files.write_text(Path(path), text)


def compare(results: Iterable[Result], reference: str | None = None) -> Comparison:
    """Each result against the reference's on the same plant, scenario and episodes.

    Results may differ in any keywords, but then get no verdict. Where two on a plant have one
    label, the one with keywords is named as in `nmpc with noise=0.02`.

    Args:
        results: from `evaluate`, `published` or `Result.load`, in one list.
        reference: a name. By default "oracle" if every plant has it, or else the first.
    """
    results = list(results) if isinstance(results, Iterable) else []
    found = differences(results, reference)
    notes = []
    if single := dict.fromkeys(result.agent for result in results if result.is_one_seed):
        notes.append(f"One training seed is too few for a verdict on: {', '.join(single)}.")
    if len({result.departures for result in results}) > 1:
        notes.append("There is none between different tasks.")
    return Comparison(*found, any(result.loss_floor for result in results), tuple(notes))
