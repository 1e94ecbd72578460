"""From the results on one plant to ranked rows."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym._support.scenarios import UNRANKED
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.results import statistics
from dpsgym.results.result import Result

REFERENCE = "oracle"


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
    over_oracle_low: float | None = None
    over_oracle_high: float | None = None
    loss_floor: float = 0.0  # which `over_oracle` adds to both losses
    error_loss: float | None = None
    running_loss: float | None = None
    cost: float | None = None  # of the constraints


def first_episodes(result: Result, count: int) -> Result:
    runs = [{name: column[:count] for name, column in run.items()} for run in result.runs]
    return dataclasses.replace(result, seeds=result.seeds[:count], runs=runs)


def floored(result: Result, name: str = "loss") -> Array:
    return result.column(name) + result.loss_floor


def paired_ratio(result: Result, reference: Result) -> tuple[float | None, Interval | None]:
    """Of the mean losses with their floor. One episode gives no interval, and 0 no ratio."""
    if not floored(reference).any():
        return None, None
    ratio = statistics.geometric_ratio([floored(result)], [floored(reference)])
    return ratio.value, None if result is reference else ratio.interval


def marked(ranks: dict[str, int]) -> dict[str, str]:
    shared = Counter(ranks.values())
    return {name: f"{rank}{'=' * (shared[rank] > 1)}" for name, rank in ranks.items()}


def standings(results: Sequence[Result]) -> list[Row]:
    """Rows for results on the same episodes: the lowest loss first, and those that failed last.

    Among results of the official task, one with keywords or wrappers gets no rank. Nor does one
    of a single training seed, or any on `track` or `robust`.
    """
    task = min((result.departures for result in results), key=bool, default="")
    scored = sorted(
        (r for r in results if r.runs),
        key=lambda r: (r.departures != task, r.knows != TRUE_STATE, r.loss),
    )
    alike = [r for r in scored if r.departures == task]
    ranked = [r for r in alike if r.knows != TRUE_STATE and r.scenario not in UNRANKED]
    losses = {r.agent: r.column("loss") for r in ranked if not r.is_one_seed}
    ranks = marked(statistics.ranks(losses))
    oracle = next((r for r in alike if r.agent == REFERENCE), None)
    rows = []
    for result in scored:
        is_alike = result.departures == task
        ratio, paired = paired_ratio(result, oracle) if oracle and is_alike else (None, None)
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
                over_oracle=ratio,
                runaways=int(result.column("runaway").sum()),
                failures=int(result.column("failures").sum()),
                movement=float(result.column("movement").mean()),
                median_seconds=float(np.median(result.column("median_seconds"))),
                worst_seconds=float(np.median(result.column("worst_seconds"))),
                operations=result.mean("operations"),
                offline_seconds=result.offline_seconds,
                loss=result.loss,
                loss_low=loss_low,
                loss_high=loss_high,
                error_loss=result.mean("error_loss"),
                move_loss=result.mean("move_loss"),
                cost_loss=result.mean("cost_loss"),
                running_loss=result.mean("running_loss"),
                cost=result.constraint_cost,
                iae=result.mean("iae"),
                peak_error=result.mean("peak_error"),
                training=result.training,
                over_oracle_low=paired[0] if paired else None,
                over_oracle_high=paired[1] if paired else None,
                loss_floor=result.loss_floor,
            )
        )
    failed = [r for r in results if not r.runs]
    return rows + [Row("", r.agent, r.knows, len(r.seeds), 0, error=r.error) for r in failed]
