"""The standing across plants: geometric means of each plant's ratio to the oracle."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.stats

from dpsgym._support.arrays import Array, Interval
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.results import statistics
from dpsgym.results.result import Result
from dpsgym.results.standings import REFERENCE, floored, marked

CAP = 100  # times the oracle's mean, since one runaway can outweigh any number of good episodes
FEWEST_PLANTS = 3  # for a table across plants


@dataclass(frozen=True)
class Overall:
    """An agent over a set of plants.

    Attributes:
        over_oracle, ism_over_oracle: geometric means of the plants' ratios. Where losses have a
            floor, an episode counts at most `CAP` times the oracle's mean; `capped` did more.
        worst_plant, worst_ratio: where its loss over the oracle's is highest, with no cap.
        median_seconds, operations: geometric means. `offline_seconds` is the median plant's.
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
    capped: int
    median_seconds: float
    operations: float | None
    offline_seconds: float | None

    @property
    def interval(self) -> Interval:
        return self.low, self.high


def across_plants(results: Sequence[Result]) -> dict[tuple[str, ...], list[Overall]]:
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


def _cap(reference: Result, name: str = "loss") -> float:
    return CAP * float(floored(reference, name).mean()) if reference.loss_floor > 0 else np.inf


def ratio_across(
    results: Sequence[Result], references: Sequence[Result], agent: int = 0, name: str = "loss"
) -> tuple[float, Array]:
    """The figure of `Overall` for one result on each plant, and its resamples."""
    pairs = zip(results, references, strict=True)
    scores = [
        np.minimum(floored(scored, name), _cap(reference, name)) for scored, reference in pairs
    ]
    return statistics.geometric_ratio(scores, [floored(r, name) for r in references], agent)


def _geometric_mean(figures: Sequence[np.floating]) -> float:
    return float(scipy.stats.gmean(figures)) if all(figures) else 0.0


def _ranked(present: dict[str, list[Result]], references: list[Result]) -> list[Overall]:
    means = {
        agent: ratio_across(scored, references, k)
        for k, (agent, scored) in enumerate(present.items())
    }
    order = sorted(means, key=lambda agent: means[agent][0])
    ranks = marked(statistics.ranks_of_draws({agent: means[agent][1] for agent in order}))
    return [_row(ranks[agent], present[agent], references, *means[agent]) for agent in order]


def _row(
    rank: str, results: list[Result], references: list[Result], mean: float, draws: Array
) -> Overall:
    pairs = list(zip(results, references, strict=True))
    worst, plant = max(
        (floored(scored).mean() / floored(base).mean(), scored.env) for scored, base in pairs
    )
    counts = [result.column("operations").mean() for result in results]
    offline = [r.offline_seconds for r in results if r.offline_seconds is not None]
    has_ism = all(floored(reference, "ism").any() for reference in references)
    return Overall(
        rank,
        results[0].agent,
        mean,
        *statistics.middle_95(draws),
        ism_over_oracle=ratio_across(results, references, name="ism")[0] if has_ism else None,
        worst_plant=plant,
        worst_ratio=float(worst),
        runaways=int(sum(result.column("runaway").sum() for result in results)),
        capped=sum(int((floored(scored) > _cap(base)).sum()) for scored, base in pairs),
        median_seconds=_geometric_mean([np.median(r.column("median_seconds")) for r in results]),
        operations=_geometric_mean(counts) if np.isfinite(counts).all() else None,
        offline_seconds=float(np.median(offline)) if offline else None,
    )
