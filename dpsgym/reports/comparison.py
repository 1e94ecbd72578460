"""A table of paired differences, for the terminal, a spreadsheet or a paper."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from dpsgym._support import checks, output_files
from dpsgym.reports import formats, latex
from dpsgym.reports.tables import FLOOR_NOTE, estimate, figure, span
from dpsgym.results import statistics
from dpsgym.results.differences import Difference, differences
from dpsgym.results.result import Result

SUFFIXES = (".csv", ".tex", ".md")


def _count_text(count: int | None) -> str:
    return "" if count is None else str(count)


# Each column's title, and how it shows a row.
_COLUMNS: dict[str, Callable[[Difference], str]] = {
    "Plant": lambda row: row.plant,
    "Scenario": lambda row: row.scenario,
    "Agent": lambda row: row.agent,
    "With": lambda row: row.keywords,
    "Runs": lambda row: _count_text(row.runs),
    "Episodes": lambda row: _count_text(row.episodes),
    "Loss": lambda row: estimate(row.loss, row.loss_interval),
    "Constraint cost": lambda row: figure(row.cost),
    "ISM": lambda row: figure(row.ism),
    "Running charge": lambda row: figure(row.running_loss),
    "Difference": lambda row: estimate(row.difference, row.difference_interval),
    "Ratio": lambda row: estimate(row.ratio, row.ratio_interval),
    "On plants like them": lambda row: span(row.population_interval),
    "Runaways": lambda row: _count_text(row.runaways),
    "Verdict": lambda row: row.verdict,
}


_MAIN_COLUMNS = "Plant", "Scenario", "Agent", "Loss", "Ratio", "Verdict"
_MARKS = {statistics.BETTER: "+", statistics.WORSE: "-"}


def _csv_record(row: Difference) -> dict[str, object]:
    """Return a row's fields by name, with an entry for each end of an interval."""
    record: dict[str, object] = {}
    for name, value in vars(row).items():
        if name.endswith("_interval"):
            stem = name.removesuffix("_interval")
            low, high = value or (None, None)
            record[f"{stem}_low"] = low
            record[f"{stem}_high"] = high
        else:
            record[name] = value
    return record


def check_suffix(path: str | Path) -> str:
    """Return a path's ending, if a comparison can be saved with it, or else raise ValueError."""
    return checks.choice("ending of a table's file", Path(path).suffix.lower(), SUFFIXES)


@dataclass(frozen=True, repr=False)
class Comparison:
    """A table of agents against a reference, as `compare` returns it. Print it, or save it.

    Attributes:
        reference: the name of the agent that the others are compared with.
        rows: a row for each result, on its own plant.
        across: a row for each agent and scenario that was compared on several plants.
        has_floor: whether any ratio adds a floor to the losses.
        notes: the reasons why some rows can have no verdict.
    """

    reference: str
    rows: list[Difference]
    across: list[Difference]
    has_floor: bool
    notes: tuple[str, ...] = ()

    @property
    def caption(self) -> str:
        """The sentences that say how to read the table."""
        sentences = [
            f"Mean loss against that of {self.reference}, with 95 % intervals.",
            "No verdict means no significant difference.",
            *self.notes,
        ]
        if self.has_floor:
            sentences.append(FLOOR_NOTE)
        if self.across:
            sentences.append("Across plants, the interval treats the set of plants as fixed.")
        return " ".join(sentences)

    def table(self) -> list[tuple[str, ...]]:
        """Return the header and the rows as text, without the columns that are empty."""
        rows = [[show(row) for show in _COLUMNS.values()] for row in self.rows + self.across]
        return formats.without_empty_columns([list(_COLUMNS), *rows])

    def _main_columns(self) -> tuple[formats.Table, str]:
        """Return the table with only the columns that a paper has room for, and its caption."""
        columns = [
            column for column in zip(*self.table(), strict=True) if column[0] in _MAIN_COLUMNS
        ]
        # What all the rows share goes into the caption.
        shared = [column for column in columns[:2] if len(set(column[1:])) == 1]
        kept = [column for column in columns if column not in shared]
        # The ratio's interval is the paired one, so the loss can do without its own.
        losses = ("Loss", *(figure(row.loss) for row in self.rows))
        kept = [losses if column[0] == "Loss" else column for column in kept]
        place = ", ".join(column[1] for column in shared)
        return list(zip(*kept, strict=True)), f"{place}. {self.caption}" if place else self.caption

    def ratio_grid(self) -> tuple[formats.Table, str]:
        """Return the ratios as a table of plants by agents, and its caption."""
        scenarios = list(dict.fromkeys(row.scenario for row in self.rows))
        agents = list(dict.fromkeys(row.agent for row in self.rows if row.agent != self.reference))
        cells: dict[tuple[str, str], dict[str, str]] = {}
        for row in self.rows:
            mark = _MARKS.get(row.material_verdict, "")
            text = "failed" if row.verdict == "failed" else figure(row.ratio) + mark
            cells.setdefault((row.plant, row.scenario), {})[row.agent] = text
        for row in self.across:
            cells.setdefault(("Geometric mean", row.scenario), {})[row.agent] = figure(row.ratio)
        lines = [["Plant", *agents]]
        for (plant, scenario), by_agent in cells.items():
            name = plant if len(scenarios) == 1 else f"{plant}, {scenario}"
            lines.append([name, *(by_agent.get(agent, "") for agent in agents)])
        sentences = [
            f"Each agent's loss divided by that of {self.reference}, on {', '.join(scenarios)}.",
            "+ marks a win and - a loss, each significant at 95 % and of over 1 %.",
            "A geometric mean is of the plants that the agent has.",
            *self.notes,
            *([FLOOR_NOTE] if self.has_floor else []),
        ]
        return lines, " ".join(sentences)

    def __repr__(self) -> str:
        return f"{formats.one_line(self.caption)}\n\n{formats.aligned(self.table())}"

    def save(self, path: str | Path) -> None:
        """Write the table in the format of the path's ending.

        `.csv` has every digit, and `.md` is Markdown. `.tex` is for the booktabs package. It has
        `ratio_grid` if there are several plants, and otherwise the main columns.
        """
        suffix = check_suffix(path)
        if suffix == ".csv":
            records = [
                _csv_record(row) | {"reference": self.reference} for row in self.rows + self.across
            ]
            header = list(records[0])
            text = formats.csv_text([header, *(list(record.values()) for record in records)])
        elif suffix == ".tex":
            text = latex.tables([self.ratio_grid() if self.across else self._main_columns()])
        else:
            text = f"{formats.markdown_text(self.caption)}\n\n{formats.markdown(self.table())}\n"
        output_files.write_text(Path(path), text)


def compare(results: Iterable[Result], reference: str | None = None) -> Comparison:
    """Compare each result with the reference's on the same plant, scenario and episodes.

    Results may differ in any keywords, but then get no verdict. Where two on a plant have one
    label, the one with keywords is named as in `nmpc with noise=0.02`.

    Args:
        results: from `evaluate`, `published` or `Result.load`, in one list.
        reference: a name. By default "oracle" if every plant has it, or else the first.
    """
    results = list(results) if isinstance(results, Iterable) else []
    rows = differences(results, reference)
    notes = []
    of_one_seed = dict.fromkeys(result.agent for result in results if result.is_one_seed)
    if of_one_seed:
        notes.append(f"One training seed is too few for a verdict on: {', '.join(of_one_seed)}.")
    if len({result.departures for result in results}) > 1:
        notes.append("There is none between different tasks.")
    return Comparison(
        reference=rows.reference,
        rows=rows.on_plants,
        across=rows.across_plants,
        has_floor=any(result.loss_floor for result in results),
        notes=tuple(notes),
    )
