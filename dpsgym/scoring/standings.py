"""From results to ranked rows: on one plant, and across plants."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.arrays import Array, Interval
from dpsgym.scoring import statistics
from dpsgym.scoring.results import Result

REFERENCE = "oracle"
CAP = 100  # times the oracle's mean, since one runaway can outweigh any number of good episodes
FEWEST_PLANTS = 3  # for a table across plants


@dataclass(frozen=True)
class Row:
    """An agent's line. A rank with "=" is shared, and one that sees the true state has none.

    `runaways` and `failures` are totals over all runs and episodes. The times are medians over
    episodes: of the episode's median step, and of its slowest, which sets aside the odd stall of
    the machine.
    """

    rank: str
    agent: str
    knows: str
    episodes: int
    runs: int
    ism: float | None = None
    ism_low: float | None = None
    ism_high: float | None = None
    over_oracle: float | None = None
    runaways: int | None = None
    failures: int | None = None
    movement: float | None = None
    median_seconds: float | None = None
    worst_seconds: float | None = None
    operations: float | None = None
    offline_seconds: float | None = None
    error: str | None = None
    loss: float | None = None
    loss_low: float | None = None
    loss_high: float | None = None
    move_loss: float | None = None
    cost_loss: float | None = None
    iae: float | None = None
    peak_error: float | None = None
    training: str = ""


def first_episodes(result: Result, count: int) -> Result:
    runs = [{name: column[:count] for name, column in run.items()} for run in result.runs]
    return dataclasses.replace(result, seeds=result.seeds[:count], runs=runs)


def _marked(ranks: dict[str, int]) -> dict[str, str]:
    shared = Counter(ranks.values())
    return {name: f"{rank}{'=' * (shared[rank] > 1)}" for name, rank in ranks.items()}


def _mean(result: Result, name: str) -> float | None:
    mean = float(result.column(name).mean())
    return mean if np.isfinite(mean) else None


def _training(result: Result) -> str:
    """A result of format 1 has only its curves, which end at the last step."""
    steps = [f"{curve[-1][0]:,.0f} steps" for curve in result.curves if curve]
    return result.training or "".join(steps[:1])


def standings(results: Sequence[Result]) -> list[Row]:
    """Rows for results on the same episodes: the lowest loss first, and those that failed last.

    Among results of the official task, one with keywords or wrappers gets no rank.
    """
    task = min((result.departures for result in results), key=bool, default="")
    scored = sorted(
        (r for r in results if r.runs),
        key=lambda r: (r.departures != task, r.knows != TRUE_STATE, r.loss),
    )
    alike = [r for r in scored if r.departures == task]
    ranks = _marked(
        statistics.ranks({r.agent: r.column("loss") for r in alike if r.knows != TRUE_STATE})
    )
    oracle = next((r.loss + r.loss_floor for r in alike if r.agent == REFERENCE), None)
    rows = []
    for result in scored:
        is_alike = result.departures == task
        reference = oracle if is_alike else None
        is_many = result.column("ism").size > 1
        low, high = result.interval if is_many else (None, None)
        loss_low, loss_high = result.loss_interval if is_many else (None, None)
        rows.append(
            Row(
                rank=ranks.get(result.agent, "") * is_alike,
                agent=result.agent if is_alike else f"{result.agent} with {result.departures}",
                knows=result.knows,
                episodes=len(result.seeds),
                runs=len(result.runs),
                ism=result.ism,
                ism_low=low,
                ism_high=high,
                over_oracle=(result.loss + result.loss_floor) / reference if reference else None,
                runaways=int(result.column("runaway").sum()),
                failures=int(result.column("failures").sum()),
                movement=float(result.column("movement").mean()),
                median_seconds=float(np.median(result.column("median_seconds"))),
                worst_seconds=float(np.median(result.column("worst_seconds"))),
                operations=_mean(result, "operations"),
                offline_seconds=result.offline_seconds,
                loss=result.loss,
                loss_low=loss_low,
                loss_high=loss_high,
                move_loss=_mean(result, "move_loss"),
                cost_loss=_mean(result, "cost_loss"),
                iae=_mean(result, "iae"),
                peak_error=_mean(result, "peak_error"),
                training=_training(result),
            )
        )
    failed = [r for r in results if not r.runs]
    return rows + [Row("", r.agent, r.knows, len(r.seeds), 0, error=r.error) for r in failed]


@dataclass(frozen=True)
class Overall:
    """An agent over a set of plants. The costs are geometric means.

    `over_oracle` is an interquartile mean. Where losses have a floor, it is a geometric mean in
    which an episode counts at most `CAP` times the oracle's mean; `capped` did more.
    """

    rank: str
    agent: str
    over_oracle: float
    interval: Interval
    runaways: int
    median_seconds: float
    operations: float | None
    capped: int = 0


def across_plants(results: Sequence[Result]) -> dict[tuple[str, ...], list[Overall]]:
    """For one scenario: a table for each set of plants that some agent fits, largest first.

    A table has the agents that were scored on all of its plants, and counts those plants alone.
    """
    results = [result for result in results if not result.departures]
    references = {
        r.env: r for r in results if r.agent == REFERENCE and r.runs and r.loss + r.loss_floor > 0
    }
    by_agent: dict[str, dict[str, Result]] = defaultdict(dict)
    for result in results:
        if result.runs and result.env in references and result.knows != TRUE_STATE:
            by_agent[result.agent][result.env] = result
    sets = dict.fromkeys(
        tuple(env for env in references if env in own) for own in by_agent.values()
    )
    tables = {}
    for plants in sorted(sets, key=len, reverse=True):
        if len(plants) >= FEWEST_PLANTS:
            present = {
                a: [own[p] for p in plants]
                for a, own in by_agent.items()
                if own.keys() >= {*plants}
            }
            tables[plants] = _overall(present, [references[plant] for plant in plants])
    return tables


def _geometric_mean(
    results: Sequence[Result], name: str, middle: Callable[[Array], np.floating]
) -> float:
    figures = np.array([middle(result.column(name)) for result in results])
    return float(np.exp(np.log(figures).mean())) if figures.all() else 0.0


def floored(result: Result) -> Array:
    return result.column("loss") + result.loss_floor


def _cap(reference: Result) -> float:
    return CAP * float(floored(reference).mean()) if reference.loss_floor > 0 else np.inf


def ratio_across(
    results: Sequence[Result], references: Sequence[Result], agent: int = 0
) -> tuple[float, Array]:
    """The figure of `Overall` for one result on each plant, and its resamples."""
    is_floored = references[0].loss_floor > 0
    ratio = statistics.geometric_ratio if is_floored else statistics.interquartile_ratio
    pairs = zip(results, references, strict=True)
    scores = [np.minimum(floored(own), _cap(reference)) for own, reference in pairs]
    return ratio(scores, list(map(floored, references)), agent)


def _overall(present: dict[str, list[Result]], references: list[Result]) -> list[Overall]:
    caps = list(map(_cap, references))
    means = {
        agent: ratio_across(own, references, k) for k, (agent, own) in enumerate(present.items())
    }
    ranks = _marked(
        statistics.ranks_of_draws({agent: draws for agent, (_, draws) in means.items()})
    )
    rows = []
    for agent, (mean, draws) in sorted(means.items(), key=lambda entry: entry[1][0]):
        own = present[agent]
        operations = _geometric_mean(own, "operations", np.mean)
        rows.append(
            Overall(
                rank=ranks[agent],
                agent=agent,
                over_oracle=mean,
                interval=statistics.middle_95(draws),
                runaways=int(sum(result.column("runaway").sum() for result in own)),
                median_seconds=_geometric_mean(own, "median_seconds", np.median),
                operations=operations if np.isfinite(operations) else None,
                capped=sum(int((floored(r) > cap).sum()) for r, cap in zip(own, caps, strict=True)),
            )
        )
    return rows
