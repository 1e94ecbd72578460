"""What the leaderboard's pages say, worked out once for all their formats."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from dpsgym.plants.catalogue import PLANTS
from dpsgym.reports import tables
from dpsgym.results.overall import Overall, across_plants
from dpsgym.results.result import Result
from dpsgym.results.standings import Row, standings
from dpsgym.tasks.setup import Setup

HEADLINE = "operate", "shift"
SCENARIOS = *HEADLINE, "paper"
ABOUT = {
    "operate": "The main task: previewed setpoint ramps, drifting parameters, slow actuators, late "
    "analysers, and charges for moves and for breaking constraints.",
    "shift": "The main task, on a plant that differs from the one that agents were given. Nothing "
    "is tuned or trained on it.",
    "track": "Setpoint steps with an exact model. It is not ranked, since aiming short of the "
    "setpoint pays.",
    "robust": "track with noise, uncertain parameters and disturbances. It is not ranked either.",
    "paper": "One episode of each plant's published experiment. It is not ranked across plants.",
}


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
    """One scenario across some plants. `beside` has the other headline scenario's rows."""

    scenario: str
    plants: tuple[str, ...]
    rows: list[Overall]
    beside: dict[str, list[Overall]]

    @property
    def columns(self) -> list[tables.Column[Overall]]:
        return tables.overall_columns(self.rows, self.beside)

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
    """

    own: Sequence[Result]
    published: Sequence[Result] = ()
    levels: Sequence[Result] = ()
    setups: Mapping[str, Setup] = field(default_factory=dict)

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
        """By scenario, and then from the most plants to the fewest."""
        found = {
            name: across_plants([r for r in self._official if r.scenario == name])
            for name in HEADLINE
        }

        def beside(name: str, plants: tuple[str, ...]) -> dict[str, list[Overall]]:
            others = [other for other in HEADLINE if other != name]
            return {other: found[other][plants] for other in others if plants in found[other]}

        return [
            Standing(name, plants, rows, beside(name, plants))
            for name, groups in found.items()
            for plants, rows in groups.items()
        ]

    @property
    def headline(self) -> list[Standing]:
        """Each scenario that has a standing, over the most plants."""
        groups = itertools.groupby(self.overall, lambda standing: standing.scenario)
        return [next(group) for _, group in groups]

    @property
    def plants(self) -> list[str]:
        return sorted({r.env for r in self._official}, key=lambda name: _order(name, PLANTS))

    @property
    def others(self) -> list[list[str]]:
        return tables.other_tasks(sorted((r for r in self.own if r.departures), key=_place))

    @property
    def machines(self) -> list[str]:
        keys, results = ("processor", "cores", "python"), (*self.own, *self.published)
        return sorted(
            {"{}, {} cores, Python {}".format(*map(r.machine.get, keys)) for r in results}
        )

    @cached_property
    def _published_keys(self) -> set[tuple[str, str, str]]:
        return {(r.env, r.scenario, r.agent) for r in self.published}

    def is_published(self, plant: str, scenario: str, agent: str) -> bool:
        return (plant, scenario, agent) in self._published_keys
