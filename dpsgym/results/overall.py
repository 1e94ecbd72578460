"""The standing across plants: geometric means of each plant's ratio to one agent, the divisor."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Interval
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.results import statistics
from dpsgym.results.result import Result
from dpsgym.results.standings import DIVISOR, REFERENCE, RankedRow, claims_operations, floored
from dpsgym.results.statistics import geometric_mean

FEWEST_PLANTS = 3  # for a table across plants
MAIN_SHARE = 0.75  # An agent is in the main table if it has more than this share of its plants.


@dataclass(frozen=True)
class OverallRow(RankedRow):
    """An agent's row in the standing across a set of plants.

    The fields are the columns of `overall.csv`, in order.

    Attributes:
        divisor: the agent whose losses the ratios are to: `nmpc`, or the oracle if `nmpc` lacks a
            plant.
        ratio, ism_ratio: geometric means of the plants' ratios, with their floors.
        low, high: the interval of `ratio` that treats the set of plants as fixed.
        median_ratio: the median of the plants' ratios, which no single plant can decide.
        over_oracle: as `ratio`, with the oracle as the divisor.
        population_low, population_high: the interval that treats the plants as a random sample.
        worst_plant, worst_ratio: where the ratio is highest, and that ratio.
        runaway_share: the share of all the episodes that ran away.
        claims_operations: whether the count of operations is only what the agent says of itself.
        median_seconds, operations: geometric means over the plants.
        offline_seconds: the median over the plants.
        mean_loss: the geometric mean of the losses with their floor, to set scenarios side by side.
    """

    plant_count: int
    divisor: str
    ratio: float
    low: float
    high: float
    median_ratio: float
    over_oracle: float
    ism_ratio: float | None
    worst_plant: str
    worst_ratio: float
    runaway_share: float
    median_seconds: float
    operations: float | None
    claims_operations: bool
    offline_seconds: float | None
    population_low: float
    population_high: float
    mean_loss: float

    @property
    def interval(self) -> Interval:
        """The interval of `ratio` on these plants, which the ranks use."""
        return self.low, self.high


# For each set of plants, the rows of the agents that were scored on all of them.
TablesByPlants: TypeAlias = dict[tuple[str, ...], list[OverallRow]]


def across_plants(results: Sequence[Result]) -> TablesByPlants:
    """Return one scenario's tables: one for each set of plants that some agent fits, largest first.

    A table has the agents that were scored on all of its plants, and counts those plants alone.
    """
    official = [result for result in results if not result.departures]
    references = {
        result.env: result
        for result in official
        if result.agent == REFERENCE and floored(result).any()
    }
    by_agent: dict[str, dict[str, Result]] = defaultdict(dict)
    for result in official:
        if result.runs and result.env in references and result.knows != TRUE_STATE:
            by_agent[result.agent][result.env] = result

    plant_sets = []
    for by_plant in by_agent.values():
        plants = tuple(plant for plant in references if plant in by_plant)
        if len(plants) >= FEWEST_PLANTS and plants not in plant_sets:
            plant_sets.append(plants)

    tables = {}
    for plants in sorted(plant_sets, key=len, reverse=True):
        contenders = {
            agent: [by_plant[plant] for plant in plants]
            for agent, by_plant in sorted(by_agent.items())
            if all(plant in by_plant for plant in plants)
        }
        tables[plants] = _ranked_rows(contenders, [references[plant] for plant in plants])
    return tables


def with_main_table(tables: TablesByPlants) -> TablesByPlants:
    """Return the tables, with further rows in the first one, which has the most plants.

    It gains each agent that lacks only a few of those plants. Such a row is of the agent's own
    plants, and so has no rank.
    """
    if not tables:
        return {}
    (main, rows), *others = tables.items()
    by_agent = {row.agent: row for row in rows}
    for plants, other_rows in others:
        is_comparable = set(plants) < set(main) and other_rows[0].divisor == rows[0].divisor
        if is_comparable and len(plants) > MAIN_SHARE * len(main):
            for row in other_rows:
                by_agent.setdefault(row.agent, replace(row, rank=None))
    return tables | {main: sorted(by_agent.values(), key=lambda row: row.ratio)}


def ratio_across(
    results: Sequence[Result], references: Sequence[Result], name: str = "loss"
) -> statistics.Ratio:
    """Return the geometric mean of a metric over the reference's, both with their floor.

    Each list has one result for each plant, in the same order.
    """
    scores = [floored(result, name) for result in results]
    reference_scores = [floored(reference, name) for reference in references]
    return statistics.geometric_ratio(scores, reference_scores)


def _ranked_rows(contenders: dict[str, list[Result]], oracles: list[Result]) -> list[OverallRow]:
    """Return the rows of one table, best first. Each agent has a result for each oracle's.

    The oracle has a row too, with no rank, unless it is the divisor.
    """

    def is_worse(agent: str, other: str) -> bool:
        ratio = ratio_across(contenders[agent], contenders[other])
        least = ratio.interval[0] if ratio.interval else ratio.value
        return least > 1 + statistics.ROUNDING

    references = contenders.get(DIVISOR, oracles)
    if not all(floored(reference).any() for reference in references):
        references = oracles
    shown = contenders if references is oracles else {REFERENCE: oracles} | contenders
    rows = [_row(results, references, oracles) for results in shown.values()]
    rows.sort(key=lambda row: row.ratio)
    rankable = [
        row.agent
        for row in rows
        if row.agent in contenders and not any(one.is_one_seed for one in contenders[row.agent])
    ]
    ranks = statistics.with_ties(statistics.ranks_in(rankable, is_worse))
    return [replace(row, rank=ranks.get(row.agent)) for row in rows]


def _row(results: list[Result], references: list[Result], oracles: list[Result]) -> OverallRow:
    """Return the row of the agent that has these results, with no rank yet."""
    ratio = ratio_across(results, references)
    by_plant = {
        result.env: float(floored(result).mean() / floored(reference).mean())
        for result, reference in zip(results, references, strict=True)
    }
    worst_plant = max(by_plant, key=by_plant.__getitem__)
    no_interval = ratio.value, ratio.value
    low, high = no_interval if results is references else ratio.interval or no_interval
    population_low, population_high = ratio.population or no_interval
    has_ism = all(reference.ism for reference in references)
    step_seconds = [np.median(result.column("median_seconds")) for result in results]
    operations = [result.column("operations").mean() for result in results]
    offline = [result.offline_seconds for result in results if result.offline_seconds is not None]
    return OverallRow(
        rank=None,
        agent=results[0].agent,
        plant_count=len(results),
        divisor=references[0].agent,
        ratio=ratio.value,
        low=low,
        high=high,
        median_ratio=float(np.median(list(by_plant.values()))),
        over_oracle=ratio_across(results, oracles).value,
        ism_ratio=ratio_across(results, references, name="ism").value if has_ism else None,
        worst_plant=worst_plant,
        worst_ratio=by_plant[worst_plant],
        runaway_share=float(np.mean([result.column("runaway").mean() for result in results])),
        median_seconds=geometric_mean(step_seconds),
        operations=geometric_mean(operations) if np.isfinite(operations).all() else None,
        claims_operations=any(map(claims_operations, results)),
        offline_seconds=float(np.median(offline)) if offline else None,
        population_low=population_low,
        population_high=population_high,
        mean_loss=geometric_mean([floored(result).mean() for result in results]),
    )
