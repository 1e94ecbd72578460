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
from dpsgym.results.standings import REFERENCE, floored, marked

FEWEST_PLANTS = 3  # for a table across plants


@dataclass(frozen=True)
class Overall:
    """An agent over a set of plants.

    Attributes:
        over_oracle, ism_over_oracle: geometric means of the plants' ratios, with their floors.
        low, high: the first one's interval on these plants.
        population_low, population_high: its interval on plants like them.
        worst_plant, worst_ratio: where its loss over the oracle's is highest.
        median_seconds, operations: geometric means. `offline_seconds` is the median plant's.
        mean_loss: the geometric mean of the losses with their floor, to set scenarios side by side.
    """

    rank: str
    agent: str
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
        return self.low, self.high


Tables: TypeAlias = dict[tuple[str, ...], list[Overall]]  # by their plants


def across_plants(results: Sequence[Result]) -> Tables:
    """For one scenario: a table for each set of plants that some agent fits, largest first.

    A table has the agents that were scored on all of its plants, and counts those plants alone.
    """
    results = [result for result in results if not result.departures]
    references = {r.env: r for r in results if r.agent == REFERENCE and floored(r).any()}
    by_agent: dict[str, dict[str, Result]] = defaultdict(dict)
    for result in results:
        if result.runs and result.env in references and result.knows != TRUE_STATE:
            by_agent[result.agent][result.env] = result
    sets = dict.fromkeys(
        tuple(env for env in references if env in by_plant) for by_plant in by_agent.values()
    )
    tables = {}
    for plants in sorted(sets, key=len, reverse=True):
        if len(plants) >= FEWEST_PLANTS:
            present = {
                agent: [by_plant[plant] for plant in plants]
                for agent, by_plant in sorted(by_agent.items())
                if by_plant.keys() >= {*plants}
            }
            tables[plants] = _ranked(present, [references[plant] for plant in plants])
    return tables


def main_first(tables: Tables) -> Tables:
    """The main table has the most agents, of those with over three quarters of the plants. So a
    contender that lacks a plant or two is not left out of it."""
    wide = [plants for plants in tables if len(plants) > 0.75 * max(map(len, tables))]
    main = sorted(wide, key=lambda plants: -len(tables[plants]))[:1]
    return {plants: tables[plants] for plants in (*main, *tables)}


def ratio_across(
    results: Sequence[Result], references: Sequence[Result], name: str = "loss"
) -> statistics.Ratio:
    """The figure of `Overall`, for one result on each plant."""
    scores, bases = ([floored(result, name) for result in side] for side in (results, references))
    return statistics.geometric_ratio(scores, bases)


def _geometric_mean(figures: Sequence[np.floating]) -> float:
    return float(np.exp(np.log(figures).mean())) if all(figures) else 0.0


def _ranked(present: dict[str, list[Result]], references: list[Result]) -> list[Overall]:
    def is_worse(agent: str, other: str) -> bool:
        ratio = ratio_across(present[agent], present[other])
        return (ratio.interval or [ratio.value])[0] > 1 + statistics.ROUNDING

    ratios = {agent: ratio_across(scored, references) for agent, scored in present.items()}
    order = sorted(ratios, key=lambda agent: ratios[agent].value)
    judged = [agent for agent in order if not any(r.is_one_seed for r in present[agent])]
    ranks = marked(statistics.ranks_in(judged, is_worse))
    return [_row(ranks.get(a, ""), present[a], references, ratios[a]) for a in order]


def _row(
    rank: str, results: list[Result], references: list[Result], ratio: statistics.Ratio
) -> Overall:
    pairs = list(zip(results, references, strict=True))
    worst, plant = max(
        (floored(scored).mean() / floored(base).mean(), scored.env) for scored, base in pairs
    )
    counts = [result.column("operations").mean() for result in results]
    offline = [r.offline_seconds for r in results if r.offline_seconds is not None]
    has_ism = all(floored(reference, "ism").any() for reference in references)
    like_them = ratio.population or (ratio.value, ratio.value)
    return Overall(
        rank,
        results[0].agent,
        ratio.value,
        *ratio.interval or (ratio.value, ratio.value),
        ism_over_oracle=ratio_across(results, references, name="ism").value if has_ism else None,
        worst_plant=plant,
        worst_ratio=float(worst),
        runaways=int(sum(result.column("runaway").sum() for result in results)),
        median_seconds=_geometric_mean([np.median(r.column("median_seconds")) for r in results]),
        operations=_geometric_mean(counts) if np.isfinite(counts).all() else None,
        offline_seconds=float(np.median(offline)) if offline else None,
        population_low=like_them[0],
        population_high=like_them[1],
        mean_loss=_geometric_mean([floored(result).mean() for result in results]),
    )
