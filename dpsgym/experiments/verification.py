"""Rerunning a result file to see whether it holds: `dpsgym verify`."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.agents.finding import agent_names
from dpsgym.agents.settings import in_effect
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.fresh import FEWEST_EPISODES, check_fresh
from dpsgym.experiments.seeds import MAX_EPISODES
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.plants.catalogue import MODULES
from dpsgym.plants.registry import find_benchmark
from dpsgym.results import legacy
from dpsgym.results.result import LOSSES, Result
from dpsgym.results.standings import first_episodes
from dpsgym.tasks import Benchmark

SCORES = "ism", "loss"
STORED_DIGITS = 1e-3  # the other columns are kept to four
JITTERED_RUNS = 4
EPISODE_GAPS = 10  # times the largest that jitter gives
MEAN_DEVIATIONS = 4
MOST_MEAN_GAP = 0.05


@dataclass(frozen=True)
class Verdict:
    """`gap` is the largest relative difference between an episode's ISM or loss and its rerun's."""

    holds: bool
    gap: float | None
    reason: str


def verify(
    path: str | Path,
    *,
    agent: str | None = None,
    env: str | None = None,
    episodes: int | None = None,
    tolerance: float = 1e-4,
    fresh: bool = False,
    baseline: str = "nmpc",
    jobs: int | None = 1,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
) -> Verdict:
    """Rerun a result file's episodes, or its first few, and compare every figure but the times.

    They may differ by `tolerance`. An agent whose input chatters can magnify another machine's
    rounding past that. So if they differ more, the episodes are run four more times, with each
    observation changed by a millionth. An episode may then be off by ten times the largest change
    that this causes, and the mean by four standard deviations of its own change, up to 5 %.

    With `fresh`, its loss over the `baseline`'s must also last on episodes drawn on the spot.

    A file never chooses what code runs: unless they are built in, name its `agent` and `env`.

    Args:
        path: of a result file.
        jobs, timeout, progress: as in `evaluate`.
    """
    claimed = Result.load(path)
    if agent is None and claimed.reference not in agent_names():
        raise ValueError(
            f"Read the code of {claimed.reference!r} first, then name it with --agent."
        )
    if env is None and claimed.env not in MODULES:
        raise ValueError(f"Read the code of {claimed.env!r} first, then name it with --env.")
    if not claimed.runs:
        return Verdict(False, None, f"It records a failure: {claimed.error}")
    if claimed.wrappers:
        wrappers = ", ".join(claimed.wrappers)
        return Verdict(False, None, f"It was run through {wrappers}, which a file cannot rebuild.")
    claimed = first_episodes(
        claimed, checks.whole("episodes", episodes or len(claimed.seeds), 1, MAX_EPISODES)
    )
    keywords = {**claimed.keywords, "scenario": claimed.scenario}
    task: str | Benchmark = env or claimed.env
    if claimed.task is None:
        benchmark, keywords = legacy.format_1_task(find_benchmark(task), keywords)
        task = task if benchmark is find_benchmark(task) else benchmark
    agent = agent or claimed.reference
    entry = plan_evaluation(
        task,
        keywords,
        agent,
        claimed.seeds,
        preset="default",
        settings=in_effect(agent, setup_of(task, keywords).problem, claimed.settings),
        every_variant=len(claimed.runs) > 1 or bool(claimed.variants),
    )
    today = entry.empty_result
    if claimed.env_fingerprint not in legacy.fingerprints(entry.setup):
        return Verdict(False, None, "It is stale: the plant or the scenario has changed since.")
    if today.revision != claimed.revision:
        change = f"revision {claimed.revision} of the agent, which is now at {today.revision}"
        return Verdict(False, None, f"It is stale: it is of {change}.")
    if not math.isclose(today.loss_floor, claimed.loss_floor):
        return Verdict(False, None, "Its loss_floor is not the task's.")
    if fresh and len(claimed.seeds) < FEWEST_EPISODES:
        raise ValueError(
            f"--fresh needs at least {FEWEST_EPISODES} random episodes, and this has "
            f"{len(claimed.seeds)}. Leave it out, or score the agent on more."
        )
    with Pool(jobs, None, timeout) as pool:
        verdict = _rerun(entry, claimed, checks.positive("tolerance", tolerance), pool, progress)
        if not (fresh and verdict.holds):
            return verdict
        lasts, reason = check_fresh(entry, claimed, baseline, pool, progress)
    return Verdict(lasts, verdict.gap, f"{verdict.reason} {reason}")


def _checked_columns(claimed: Result, rerun: Result) -> list[str]:
    """All but the times and the losses. Format 1 had fewer, and counted fewer operations."""
    names = rerun.runs[0].keys() - {*SCORES, "median_seconds", "worst_seconds"}
    if claimed.task is None:
        names = names & claimed.runs[0].keys() - {"operations", "iae", "peak_error"}
    if np.isnan(claimed.column("cost")).all():  # as in format 2
        names -= {"cost"}
    return sorted(names)


def _gap(name: str, result: Result, rerun: Result) -> float:
    """The largest difference in a column, as a fraction of the column's usual size."""
    if not all(name in run for run in result.runs):
        return math.inf
    found = result.column(name)
    again = rerun.column(name)
    if (np.isnan(found) != np.isnan(again)).any():
        return math.inf
    found = np.nan_to_num(found)
    again = np.nan_to_num(again)
    least = 1e-6 * rerun.loss if name in LOSSES else 0.0
    sizes = np.maximum(np.abs(again), max(np.abs(again).mean(), least, 1e-300))
    return float((np.abs(found - again) / sizes).max())


def _scores(result: Result) -> Array:
    return np.array([result.column(name).ravel() for name in SCORES])


def _rerun(
    entry: Evaluation, claimed: Result, tolerance: float, pool: Pool, progress: Progress | None
) -> Verdict:
    ((_, rerun),) = run_evaluations([entry], pool, progress)
    if rerun.column("ism").shape != claimed.column("ism").shape:
        return Verdict(False, None, f"The rerun failed: {rerun.error or 'it has other runs'}")
    if claimed.knows not in (rerun.knows, entry.empty_result.knows):
        return Verdict(False, None, f"The agent says that it knows: {rerun.knows}.")
    if claimed.task is not None and claimed.training != rerun.training:
        return Verdict(False, None, f"The agent says of its training: {rerun.training!r}.")
    again = _scores(rerun)
    errors, sizes = _scores(claimed) - again, np.maximum(again, 1e-300)  # an ISM may be 0
    gap = float(np.abs(errors / sizes).max())
    reason = f"In {again[0].size} episodes, ISM and loss differ by at most {gap:.1e} of their size."
    gaps = {name: _gap(name, claimed, rerun) for name in _checked_columns(claimed, rerun)}
    off = [name for name in gaps if gaps[name] > tolerance + STORED_DIGITS]
    if gap <= tolerance and not off:
        return Verdict(True, gap, reason)
    # Some agents magnify rounding. Measure by how much this one does, and allow for that alone.
    jittered = [dataclasses.replace(entry, jitter=k + 1) for k in range(JITTERED_RUNS)]
    results = [result for _, result in run_evaluations(jittered, pool, progress) if result.runs]
    scatter = np.array([_scores(result) - again for result in results] or [0 * again])
    own_gap = float(np.abs(scatter / sizes).max())
    totals = sizes.sum(axis=1)
    mean_gap = float(np.abs(errors.sum(axis=1) / totals).max())
    deviation = (np.sqrt((scatter**2).mean(axis=0).sum(axis=1)) / totals).max()
    allowed = tolerance + min(MEAN_DEVIATIONS * float(deviation), MOST_MEAN_GAP)
    wrong = [
        name
        for name in off
        if gaps[name] > EPISODE_GAPS * max([0, *(_gap(name, r, rerun) for r in results)])
    ]
    holds = gap <= tolerance + EPISODE_GAPS * own_gap and mean_gap <= allowed
    reason += f" Rounding alone moves them by up to {own_gap:.1e}."
    reason += f" The mean is off by {mean_gap:.1e}, and may be by {allowed:.1e}."
    if wrong:
        reason += f" These are not what the rerun gives: {', '.join(wrong)}."
    return Verdict(holds and not wrong, gap, reason)
