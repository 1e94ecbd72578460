"""From the results on one plant to ranked rows."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym._support.scenarios import UNRANKED
from dpsgym.agents.installed import built_in_agents
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.results import statistics
from dpsgym.results.result import Result
from dpsgym.results.statistics import Rank

REFERENCE = "oracle"  # the agent that sees the true state, and so shows what could be reached
DIVISOR = "nmpc"  # the agent whose loss the headline divides the others' by


@dataclass(frozen=True)
class RankedRow:
    """The start of an agent's row in any standing. An agent that is not ranked has no `rank`."""

    rank: Rank | None
    agent: str

    @property
    def rank_text(self) -> str:
        """The rank as tables and files show it, which is empty if there is none."""
        return str(self.rank) if self.rank else ""

    def as_record(self) -> dict[str, object]:
        """Return the fields by name and in order, as a CSV or JSON file holds them."""
        return vars(self) | {"rank": self.rank_text}


@dataclass(frozen=True)
class PlantRow(RankedRow):
    """An agent's row in the standing on one plant. A failed agent has an `error` and no figures.

    The fields are the columns of `results.csv`, in order. Those that end in `_low` and `_high` are
    the ends of 95 % intervals.

    Attributes:
        over_oracle: the loss divided by the oracle's, after `loss_floor` is added to both.
        runaways, failures: totals over all runs and episodes.
        median_seconds, worst_seconds: medians over the episodes, of an episode's median step and of
            its slowest step. Taking the median sets aside the odd stall of the machine.
        cost: the cost of breaking the constraints, if the task has any.
    """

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
    loss_floor: float = 0.0
    error_loss: float | None = None
    running_loss: float | None = None
    cost: float | None = None
    runaway_share: float | None = None
    claims_operations: bool = False


def first_episodes(result: Result, count: int) -> Result:
    """Return the result with only its first `count` episodes."""
    runs = [{name: column[:count] for name, column in run.items()} for run in result.runs]
    return dataclasses.replace(result, seeds=result.seeds[:count], runs=runs)


def claims_operations(result: Result) -> bool:
    """Return whether a result has a count of operations that only its agent vouches for.

    dpsgym does the counting for its own agents and for policy files.
    """
    is_counted = result.reference in built_in_agents() or result.reference.endswith(".npz")
    return not is_counted and bool(np.isfinite(result.column("operations")).any())


def floored(result: Result, name: str = "loss") -> Array:
    """Return a metric with the loss floor added, with the shape (runs, episodes)."""
    return result.column(name) + result.loss_floor


def paired_ratio(result: Result, reference: Result) -> tuple[float | None, Interval | None]:
    """Return the ratio of the mean losses with their floor, and its interval.

    There is no ratio if the reference has no loss. There is no interval from one episode, or for
    the reference itself.
    """
    if not floored(reference).any():
        return None, None
    ratio = statistics.geometric_ratio([floored(result)], [floored(reference)])
    if result is reference:
        return ratio.value, None
    return ratio.value, ratio.interval


def _scored_row(result: Result, label: str, rank: Rank | None, oracle: Result | None) -> PlantRow:
    """Return the row of an agent that ran. It has a ratio if there is an oracle to divide by."""
    no_interval = (None, None)
    ratio, ratio_interval = paired_ratio(result, oracle) if oracle else (None, None)
    ratio_low, ratio_high = ratio_interval or no_interval
    has_several_scores = result.column("ism").size > 1
    ism_low, ism_high = result.interval if has_several_scores else no_interval
    loss_low, loss_high = result.loss_interval if has_several_scores else no_interval
    return PlantRow(
        rank=rank,
        agent=label,
        knows=result.knows,
        episodes=len(result.seeds),
        runs=len(result.runs),
        ism=result.ism,
        ism_low=ism_low,
        ism_high=ism_high,
        over_oracle=ratio,
        over_oracle_low=ratio_low,
        over_oracle_high=ratio_high,
        loss=result.loss,
        loss_low=loss_low,
        loss_high=loss_high,
        loss_floor=result.loss_floor,
        error_loss=result.mean("error_loss"),
        move_loss=result.mean("move_loss"),
        cost_loss=result.mean("cost_loss"),
        running_loss=result.mean("running_loss"),
        cost=result.constraint_cost,
        iae=result.mean("iae"),
        peak_error=result.mean("peak_error"),
        runaways=int(result.column("runaway").sum()),
        runaway_share=float(result.column("runaway").mean()),
        claims_operations=claims_operations(result),
        failures=int(result.column("failures").sum()),
        movement=float(result.column("movement").mean()),
        median_seconds=float(np.median(result.column("median_seconds"))),
        worst_seconds=float(np.median(result.column("worst_seconds"))),
        operations=result.mean("operations"),
        offline_seconds=result.offline_seconds,
        training=result.training,
    )


def _failed_row(result: Result) -> PlantRow:
    return PlantRow(
        rank=None,
        agent=result.agent,
        knows=result.knows,
        episodes=len(result.seeds),
        runs=0,
        error=result.error,
    )


def _is_ranked(result: Result) -> bool:
    sees_true_state = result.knows == TRUE_STATE
    return not (sees_true_state or result.is_one_seed or result.scenario in UNRANKED)


def standings(results: Sequence[Result]) -> list[PlantRow]:
    """Return the rows for results on the same episodes of one plant.

    The main task is the official one, or the first result's if no result is of the official one.
    Its rows come first, then those of other tasks, and last those of agents that failed. Within a
    task, agents that see the true state come first, and then the lowest loss.

    Only the main task is ranked. An agent gets no rank if it sees the true state, if it is of a
    single training seed, or on `track` or `robust`.
    """
    departures = [result.departures for result in results]
    main_task = departures[0] if departures and all(departures) else ""
    scored = sorted(
        (result for result in results if result.runs),
        key=lambda result: (result.knows != TRUE_STATE, result.loss),
    )
    of_main_task = [result for result in scored if result.departures == main_task]
    of_other_tasks = [result for result in scored if result.departures != main_task]

    losses = {result.agent: result.column("loss") for result in of_main_task if _is_ranked(result)}
    ranks = statistics.with_ties(statistics.ranks(losses))
    oracle = next((result for result in of_main_task if result.agent == REFERENCE), None)

    rows = []
    for result in of_main_task:
        rows.append(_scored_row(result, result.agent, ranks.get(result.agent), oracle))
    for result in of_other_tasks:
        label = f"{result.agent} with {result.departures}"
        rows.append(_scored_row(result, label, rank=None, oracle=None))
    rows.extend(_failed_row(result) for result in results if not result.runs)
    return rows
