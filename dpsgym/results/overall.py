"""The standing across plants: geometric means of each plant's ratio to the oracle."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Interval
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.results import statistics
from dpsgym.results.result import Result
from dpsgym.results.standings import REFERENCE, RankedRow, floored
from dpsgym.results.statistics import Rank, geometric_mean

FEWEST_PLANTS = 3  # for a table across plants
MAIN_SHARE = 0.75  # the main table has more than this share of the plants of the largest table


@dataclass(frozen=True)
class OverallRow(RankedRow):
    """An agent's row in the standing across a set of plants.

    The fields are the columns of `overall.csv`, in order.

    Attributes:
        over_oracle, ism_over_oracle: geometric means of the plants' ratios, with their floors.
        low, high: the interval of `over_oracle` that treats the set of plants as fixed.
        population_low, population_high: its interval that treats the plants as a random sample.
        worst_plant, worst_ratio: where the loss over the oracle's is highest, and that ratio.
        median_seconds, operations: geometric means over the plants.
        offline_seconds: the median over the plants.
        mean_loss: the geometric mean of the losses with their floor, to set scenarios side by side.
    """

    over_oracle: float
    low: float
    high: float
    ism_over_oracle: float | None
    worst_plant: str
    worst_ratio: float
    runaways: int
    median_seconds: float
    operations: float | None
    offline_seconds: float | None
    population_low: float
    population_high: float
    mean_loss: float

    @property
    def interval(self) -> Interval:
        """The interval of `over_oracle` on these plants, which the ranks use."""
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


def main_first(tables: TablesByPlants) -> TablesByPlants:
    """Return the tables with the main table first.

    The main table has the most agents, of those with over three quarters of the plants. So a
    contender that lacks a plant or two is not left out of it.
    """
    if not tables:
        return {}
    most_plants = max(len(plants) for plants in tables)
    wide = [plants for plants in tables if len(plants) > MAIN_SHARE * most_plants]
    main = max(wide, key=lambda plants: len(tables[plants]))
    return {main: tables[main]} | tables


def ratio_across(
    results: Sequence[Result], references: Sequence[Result], name: str = "loss"
) -> statistics.Ratio:
    """Return the geometric mean of a metric over the reference's, both with their floor.

    Each list has one result for each plant, in the same order.
    """
    scores = [floored(result, name) for result in results]
    reference_scores = [floored(reference, name) for reference in references]
    return statistics.geometric_ratio(scores, reference_scores)


def _ranked_rows(contenders: dict[str, list[Result]], references: list[Result]) -> list[OverallRow]:
    """Return the rows of one table, best first. Each agent has a result for each reference."""

    def is_worse(agent: str, other: str) -> bool:
        ratio = ratio_across(contenders[agent], contenders[other])
        least = ratio.interval[0] if ratio.interval else ratio.value
        return least > 1 + statistics.ROUNDING

    ratios = {agent: ratio_across(results, references) for agent, results in contenders.items()}
    order = sorted(ratios, key=lambda agent: ratios[agent].value)
    rankable = [
        agent for agent in order if not any(result.is_one_seed for result in contenders[agent])
    ]
    ranks = statistics.with_ties(statistics.ranks_in(rankable, is_worse))
    return [_row(ranks.get(agent), contenders[agent], references, ratios[agent]) for agent in order]


def _row(
    rank: Rank | None, results: list[Result], references: list[Result], ratio: statistics.Ratio
) -> OverallRow:
    """Return the row of the agent that has these results, and this ratio to the references."""
    worst_ratio, worst_plant = max(
        (floored(result).mean() / floored(reference).mean(), result.env)
        for result, reference in zip(results, references, strict=True)
    )
    low, high = ratio.interval or (ratio.value, ratio.value)
    population_low, population_high = ratio.population or (ratio.value, ratio.value)
    has_ism = all(floored(reference, "ism").any() for reference in references)
    step_seconds = [np.median(result.column("median_seconds")) for result in results]
    operations = [result.column("operations").mean() for result in results]
    offline = [result.offline_seconds for result in results if result.offline_seconds is not None]
    return OverallRow(
        rank=rank,
        agent=results[0].agent,
        over_oracle=ratio.value,
        low=low,
        high=high,
        ism_over_oracle=ratio_across(results, references, name="ism").value if has_ism else None,
        worst_plant=worst_plant,
        worst_ratio=float(worst_ratio),
        runaways=int(sum(result.column("runaway").sum() for result in results)),
        median_seconds=geometric_mean(step_seconds),
        operations=geometric_mean(operations) if np.isfinite(operations).all() else None,
        offline_seconds=float(np.median(offline)) if offline else None,
        population_low=population_low,
        population_high=population_high,
        mean_loss=geometric_mean([floored(result).mean() for result in results]),
    )
