"""What the leaderboard's pages say, worked out once for all their formats."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from dpsgym.plants.catalogue import PLANTS
from dpsgym.reports import tables
from dpsgym.reports.pages import glossary
from dpsgym.reports.pages.answers import answers
from dpsgym.results.overall import Overall, across_plants, main_first
from dpsgym.results.result import Result
from dpsgym.results.standings import Row, standings
from dpsgym.tasks.setup import Setup, set_up

HEADLINE = "operate", "shift", "economise"
SCENARIOS = *HEADLINE, "paper"


def _order(name: str, known: Sequence[str]) -> tuple[int, str]:
    return known.index(name) if name in known else len(known), name


def _place(result: Result) -> tuple[tuple[int, str], ...]:
    return _order(result.scenario, SCENARIOS), _order(result.env, PLANTS)


@dataclass(frozen=True)
class Section:
    """One scenario of one plant."""

    plant: str
    scenario: str
    results: dict[str, Result]
    rows: list[Row]

    @property
    def table(self) -> list[list[str]]:
        return tables.table(self.rows)

    @property
    def scored(self) -> list[Result]:
        """In the order of the rows."""
        return [self.results[row.agent] for row in self.rows if row.error is None]


@dataclass(frozen=True)
class Standing:
    """One scenario across some plants. `on_shift` is from `tables.rises`."""

    scenario: str
    plants: tuple[str, ...]
    rows: list[Overall]
    on_shift: dict[str, float]

    @property
    def columns(self) -> list[tables.Column[Overall]]:
        return tables.overall_columns(self.on_shift)

    @property
    def table(self) -> list[list[str]]:
        return tables.cells(self.columns, self.rows)


@dataclass(frozen=True)
class Shown:
    """
    Attributes:
        own, published: the folder's results, and the package's that are shown beside them.
        levels: baselines on the validation episodes of learning curves.
        setups: by plant, for its picture and its signals' names.
        is_package: whether the folder is the package's own, so that all its rows are published.
    """

    own: Sequence[Result]
    published: Sequence[Result] = ()
    levels: Sequence[Result] = ()
    setups: Mapping[str, Setup] = field(default_factory=dict)
    is_package: bool = False

    @cached_property
    def _official(self) -> list[Result]:
        return sorted((r for r in (*self.own, *self.published) if not r.departures), key=_place)

    @cached_property
    def sections(self) -> list[Section]:
        groups = (list(group) for _, group in itertools.groupby(self._official, _place))
        return [
            Section(own[0].env, own[0].scenario, {r.agent: r for r in own}, standings(own))
            for own in groups
        ]

    @cached_property
    def overall(self) -> list[Standing]:
        """By scenario, with its main standing first."""
        found = {
            name: across_plants([r for r in self._official if r.scenario == name])
            for name in HEADLINE
        }

        def on_shift(name: str, plants: tuple[str, ...]) -> dict[str, float]:
            both = (found[scenario].get(plants, []) for scenario in ("operate", "shift"))
            return tables.rises(*both) if name != "economise" else {}

        return [
            Standing(name, plants, rows, on_shift(name, plants))
            for name, groups in found.items()
            for plants, rows in main_first(groups).items()
        ]

    @property
    def headline(self) -> list[Standing]:
        """Each scenario's main standing."""
        groups = itertools.groupby(self.overall, lambda standing: standing.scenario)
        return [next(group) for _, group in groups]

    def answers(self, scenario: str) -> dict[str, str]:
        standings = [(s.plants, s.rows) for s in self.overall if s.scenario == scenario]
        results = [result for result in self._official if result.scenario == scenario]
        return answers(standings, results) if standings else {}

    def constraint_labels(self, section: Section) -> dict[str, str]:
        """By name, with its inequality and unit where the plant is at hand."""
        labels = {name: name for result in section.scored for name in result.constraints}
        benchmark = self.setups[section.plant].benchmark if section.plant in self.setups else None
        if labels and benchmark and section.scenario in benchmark.scenarios:
            plant = set_up(benchmark, {"scenario": section.scenario}).problem.plant
            labels |= {c.name: c.label(plant.fields) for c in plant.constraints if c.name in labels}
        return labels

    @cached_property
    def agents(self) -> dict[str, str]:
        """What each is, the best first."""
        ranked = [row.agent for standing in self.overall for row in standing.rows]
        found = dict.fromkeys([*ranked, *(result.agent for result in self._official)], "")
        for result in self._official:
            about = glossary.AGENTS.get(result.agent, "submitted to this folder")
            found[result.agent] = f"learned: {about}" if result.is_learned else about
        return found

    @property
    def plants(self) -> list[str]:
        return sorted({r.env for r in self._official}, key=lambda name: _order(name, PLANTS))

    @property
    def others(self) -> list[list[str]]:
        return tables.other_tasks(sorted((r for r in self.own if r.departures), key=_place))

    @property
    def machines(self) -> list[str]:
        keys = ("processor", "cores", "python")
        results = (*self.own, *self.published)
        return sorted(
            {"{}, {} cores, Python {}".format(*map(r.machine.get, keys)) for r in results}
        )

    @cached_property
    def _published_keys(self) -> set[tuple[str, str, str]]:
        return {(r.env, r.scenario, r.agent) for r in self.published}

    def is_published(self, plant: str, scenario: str, agent: str) -> bool:
        return self.is_package or (plant, scenario, agent) in self._published_keys
