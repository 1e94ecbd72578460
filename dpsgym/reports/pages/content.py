"""What the leaderboard's pages say, worked out once for all their formats."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from dpsgym.plants.catalogue import PLANTS
from dpsgym.reports import tables
from dpsgym.reports.comparison import compare
from dpsgym.reports.formats import Table
from dpsgym.reports.pages import glossary
from dpsgym.reports.pages.answers import answers
from dpsgym.results.overall import OverallRow, across_plants, with_main_table
from dpsgym.results.result import Result
from dpsgym.results.standings import PlantRow, standings
from dpsgym.tasks.setup import Setup, set_up

RANKED_ACROSS_PLANTS = ("operate", "shift", "economise")
SCENARIOS = (*RANKED_ACROSS_PLANTS, "paper")  # those of the leaderboard, in the pages' order


def _sort_key(name: str, known: Sequence[str]) -> tuple[int, str]:
    """Put the known names first and in their own order, and any others in alphabetical order."""
    position = known.index(name) if name in known else len(known)
    return position, name


def _page_order(result: Result) -> tuple[tuple[int, str], tuple[int, str]]:
    """Sort results by scenario, and then by plant."""
    return _sort_key(result.scenario, SCENARIOS), _sort_key(result.env, PLANTS)


@dataclass(frozen=True)
class Section:
    """The part of the pages for one scenario of one plant. Its `results` are by agent."""

    plant: str
    scenario: str
    results: dict[str, Result]
    rows: list[PlantRow]

    @property
    def table(self) -> list[list[str]]:
        """The header and the rows as text."""
        return tables.table(self.rows)

    @property
    def scored(self) -> list[Result]:
        """The results of the agents that did not fail, in the order of the rows."""
        return [self.results[row.agent] for row in self.rows if row.error is None]


@dataclass(frozen=True)
class Standing:
    """The ranking on one scenario across some plants. `rises` is from `tables.rises_on_shift`."""

    scenario: str
    plants: tuple[str, ...]
    rows: list[OverallRow]
    rises: dict[str, float]

    @property
    def columns(self) -> list[tables.TableColumn[OverallRow]]:
        """The columns of the table."""
        return tables.overall_columns(self.rows, self.rises)

    @property
    def table(self) -> list[list[str]]:
        """The header and the rows as text."""
        return tables.overall_table(self.rows, self.columns)


@dataclass(frozen=True)
class LeaderboardContent:
    """Everything that a leaderboard's pages show. The templates read its properties.

    Attributes:
        own: the results in the leaderboard's folder.
        published: the package's results that are shown beside them.
        levels: the baselines' results on the validation episodes of the learning curves.
        setups: each plant's setup, for its picture and its signals' names.
        is_package: whether the folder is the package's own, so that all its rows are published.
    """

    own: Sequence[Result]
    published: Sequence[Result] = ()
    levels: Sequence[Result] = ()
    setups: Mapping[str, Setup] = field(default_factory=dict)
    is_package: bool = False

    @cached_property
    def _official(self) -> list[Result]:
        """The results without keywords or wrappers, in the pages' order."""
        results = [result for result in (*self.own, *self.published) if not result.departures]
        return sorted(results, key=_page_order)

    def _official_on(self, scenario: str) -> list[Result]:
        return [result for result in self._official if result.scenario == scenario]

    @cached_property
    def sections(self) -> list[Section]:
        """A section for each scenario and plant that has results."""
        sections = []
        groups = itertools.groupby(self._official, lambda result: (result.env, result.scenario))
        for (plant, scenario), group in groups:
            results = list(group)
            by_agent = {result.agent: result for result in results}
            sections.append(Section(plant, scenario, by_agent, standings(results)))
        return sections

    @cached_property
    def overall(self) -> list[Standing]:
        """The standings across plants by scenario, with each scenario's main standing first."""
        by_scenario = {
            name: with_main_table(across_plants(self._official_on(name)))
            for name in RANKED_ACROSS_PLANTS
        }
        overall = []
        for scenario, by_plants in by_scenario.items():
            for plants, rows in by_plants.items():
                rises = {}
                if scenario in ("operate", "shift"):
                    on_operate = by_scenario["operate"].get(plants, [])
                    on_shift = by_scenario["shift"].get(plants, [])
                    rises = tables.rises_on_shift(on_operate, on_shift)
                overall.append(Standing(scenario, plants, rows, rises))
        return overall

    @property
    def main_standings(self) -> dict[str, Standing]:
        """The main standing of each scenario that has any."""
        main: dict[str, Standing] = {}
        for standing in self.overall:
            main.setdefault(standing.scenario, standing)
        return main

    def answers(self, scenario: str) -> dict[str, str]:
        """Return the answers to a visitor's first questions, if the scenario has a standing."""
        of_scenario = [
            (standing.plants, standing.rows)
            for standing in self.overall
            if standing.scenario == scenario
        ]
        if not of_scenario:
            return {}
        return answers(of_scenario, self._official_on(scenario))

    def ratio_grid(self, scenario: str) -> tuple[Table, str] | None:
        """Return a scenario's table of plants by agents and its caption, if it has a standing."""
        main = self.main_standings.get(scenario)
        if main is None:
            return None
        agents = [row.agent for row in main.rows]
        results = [result for result in self._official_on(scenario) if result.agent in agents]
        results.sort(key=lambda result: agents.index(result.agent))
        results.sort(key=_page_order)
        return compare(results, main.rows[0].divisor).ratio_grid()

    def constraint_labels(self, section: Section) -> dict[str, str]:
        """Return each constraint's label, with its inequality and unit if the plant is known."""
        labels = {name: name for result in section.scored for name in result.constraints}
        setup = self.setups.get(section.plant)
        if labels and setup and section.scenario in setup.benchmark.scenarios:
            plant = set_up(setup.benchmark, {"scenario": section.scenario}).problem.plant
            for constraint in plant.constraints:
                if constraint.name in labels:
                    labels[constraint.name] = constraint.label(plant.fields)
        return labels

    @cached_property
    def agents(self) -> dict[str, str]:
        """A description of each agent, in the order of the standings across plants."""
        descriptions = {row.agent: "" for standing in self.overall for row in standing.rows}
        for result in self._official:
            about = glossary.AGENTS.get(result.agent, "submitted to this folder")
            descriptions[result.agent] = f"learned: {about}" if result.is_learned else about
        return descriptions

    @property
    def plants(self) -> list[str]:
        """The plants that have results, with the built-in ones first."""
        names = {result.env for result in self._official}
        return sorted(names, key=lambda name: _sort_key(name, PLANTS))

    @property
    def others(self) -> list[list[str]]:
        """The table of the folder's results that have keywords or wrappers."""
        unofficial = [result for result in self.own if result.departures]
        return tables.other_tasks_table(sorted(unofficial, key=_page_order))

    @property
    def machines(self) -> list[str]:
        """A description of each machine that the results were timed on."""
        descriptions = set()
        for result in (*self.own, *self.published):
            processor = result.machine.get("processor")
            cores = result.machine.get("cores")
            python = result.machine.get("python")
            descriptions.add(f"{processor}, {cores} cores, Python {python}")
        return sorted(descriptions)

    @cached_property
    def _published_keys(self) -> set[tuple[str, str, str]]:
        return {(result.env, result.scenario, result.agent) for result in self.published}

    def is_published(self, plant: str, scenario: str, agent: str) -> bool:
        """Return whether a row comes with the package."""
        return self.is_package or (plant, scenario, agent) in self._published_keys
