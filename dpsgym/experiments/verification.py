"""Rerunning a result file to see whether it holds: `dpsgym verify`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.agents.installed import agent_names
from dpsgym.agents.settings import in_effect
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import (
    Evaluation,
    Progress,
    plan_evaluation,
    run_evaluation,
    run_evaluations,
)
from dpsgym.experiments.fresh import FEWEST_EPISODES, check_fresh
from dpsgym.experiments.seeds import MAX_EPISODES
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.plants.catalogue import MODULES
from dpsgym.plants.registry import find_benchmark
from dpsgym.results import legacy
from dpsgym.results.result import LOSSES, Result
from dpsgym.results.standings import claims_operations, first_episodes
from dpsgym.tasks import Benchmark

SCORES = "ism", "loss"  # the metrics that must agree to the tolerance itself
TIMES = "median_seconds", "worst_seconds"  # the metrics that are not compared
STORAGE_GAP = 1e-3  # the further gap that other metrics may have, since files keep four digits
LEAST_LOSS_PART = 1e-6  # a part of the loss counts as at least this fraction of the whole
TINY = 1e-300  # the least size that is divided by, since a metric may be 0

# The allowance for an agent that magnifies rounding.
JITTERED_RUNS = 4
EPISODE_ALLOWANCE = 10  # for an episode's gap, in multiples of the largest that jitter causes
MEAN_ALLOWANCE = 4  # for the mean's gap, in standard deviations of what jitter does to the mean
MOST_MEAN_GAP = 0.05  # the cap on that allowance


@dataclass(frozen=True)
class Verdict:
    """The outcome of `verify`.

    Attributes:
        holds: whether the file's figures were confirmed.
        gap: the largest relative difference between an episode's ISM or loss and its rerun's, or
            None if the file failed before any were compared.
        reason: a few sentences that explain the outcome.
    """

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

    The figures may differ by `tolerance`. An agent whose input chatters can magnify another
    machine's rounding past that. So if they differ more, the episodes are run four more times, with
    each observation changed by a millionth. An episode may then be off by ten times the largest
    change that this causes, and the mean by four standard deviations of its own change, up to 5 %.

    With `fresh`, the agent's loss over the `baseline`'s must also last on episodes that are drawn
    on the spot.

    A file never chooses what code runs: unless they are built in, name its `agent` and `env`.

    Args:
        path: the result file.
        jobs, timeout, progress: as in `evaluate`.
    """
    claimed = Result.load(path)
    if agent is None and claimed.reference not in agent_names():
        raise ValueError(
            f"Read the code of {claimed.reference!r} first, then name it with --agent."
        )
    if env is None and claimed.env not in MODULES:
        raise ValueError(f"Read the code of {claimed.env!r} first, then name it with --env.")
    if reason := _why_not_repeatable(claimed):
        return Verdict(False, None, reason)

    count = checks.whole("episodes", episodes or len(claimed.seeds), 1, MAX_EPISODES)
    claimed = first_episodes(claimed, count)
    evaluation = _plan_rerun(claimed, env or claimed.env, agent or claimed.reference)
    if reason := _why_not_current(claimed, evaluation):
        return Verdict(False, None, reason)
    if fresh and len(claimed.seeds) < FEWEST_EPISODES:
        raise ValueError(
            f"--fresh needs at least {FEWEST_EPISODES} random episodes, and this has "
            f"{len(claimed.seeds)}. Leave it out, or score the agent on more."
        )

    with Pool(jobs, None, timeout) as pool:
        tolerance = checks.positive("tolerance", tolerance)
        verdict = _rerun_and_compare(evaluation, claimed, tolerance, pool, progress)
        if claims_operations(claimed):
            remark = "Its count of operations is the agent's own claim, which no rerun can check."
            verdict = dataclasses.replace(verdict, reason=f"{verdict.reason} {remark}")
        if not (fresh and verdict.holds):
            return verdict
        freshness = check_fresh(evaluation, claimed, baseline, pool, progress)
    return Verdict(freshness.lasts, verdict.gap, f"{verdict.reason} {freshness.reason}")


def _is_format_1(result: Result) -> bool:
    return result.task is None


def _why_not_repeatable(claimed: Result) -> str | None:
    """Return why a file's episodes cannot be run again, or None."""
    if not claimed.runs:
        return f"It records a failure: {claimed.error}"
    if claimed.wrappers:
        return f"It was run through {', '.join(claimed.wrappers)}, which a file cannot rebuild."
    return None


def _plan_rerun(claimed: Result, env: str, agent: str) -> Evaluation:
    """Plan the file's episodes, with its keywords and its settings."""
    keywords = {**claimed.keywords, "scenario": claimed.scenario}
    plant: str | Benchmark = env
    if _is_format_1(claimed):
        benchmark, keywords = legacy.format_1_task(find_benchmark(env), keywords)
        # An unchanged plant keeps its name, which workers need.
        if benchmark is not find_benchmark(env):
            plant = benchmark
    return plan_evaluation(
        plant,
        keywords,
        agent,
        claimed.seeds,
        preset="default",
        settings=in_effect(agent, setup_of(plant, keywords).problem, claimed.settings),
        every_variant=len(claimed.runs) > 1 or bool(claimed.variants),
    )


def _why_not_current(claimed: Result, evaluation: Evaluation) -> str | None:
    """Return how a file differs from today's task and agent, or None."""
    today = evaluation.empty_result
    if claimed.env_fingerprint not in legacy.fingerprints(evaluation.setup):
        return "It is stale: the plant or the scenario has changed since."
    if today.revision != claimed.revision:
        return (
            f"It is stale: it is of revision {claimed.revision} of the agent, which is now at "
            f"{today.revision}."
        )
    if not math.isclose(today.loss_floor, claimed.loss_floor):
        return "Its loss_floor is not the task's."
    return None


def _why_not_comparable(claimed: Result, rerun: Result, evaluation: Evaluation) -> str | None:
    """Return why a rerun contradicts a file before any figure is compared, or None."""
    if rerun.column("ism").shape != claimed.column("ism").shape:
        return f"The rerun failed: {rerun.error or 'it has other runs'}"
    if claimed.knows not in (rerun.knows, evaluation.empty_result.knows):
        return f"The agent says that it knows: {rerun.knows}."
    if not _is_format_1(claimed) and claimed.training != rerun.training:
        return f"The agent says of its training: {rerun.training!r}."
    return None


def _rerun_and_compare(
    evaluation: Evaluation, claimed: Result, tolerance: float, pool: Pool, progress: Progress | None
) -> Verdict:
    rerun = run_evaluation(evaluation, pool, progress)
    if contradiction := _why_not_comparable(claimed, rerun, evaluation):
        return Verdict(False, None, contradiction)

    gaps = _score_gaps(claimed, rerun)
    reason = (
        f"In {rerun.column('ism').size} episodes, ISM and loss differ by at most "
        f"{gaps.episode:.1e} of their size."
    )
    suspect_gaps = _suspect_metrics(claimed, rerun, tolerance)
    if gaps.episode <= tolerance and not suspect_gaps:
        return Verdict(True, gaps.episode, reason)

    # Some agents magnify rounding. Measure by how much this one does, and allow for that alone.
    jittered = _jittered_reruns(evaluation, pool, progress)
    scatter = _scatter(jittered, rerun)
    allowed_episode_gap = tolerance + EPISODE_ALLOWANCE * scatter.episode
    allowed_mean_gap = tolerance + min(MEAN_ALLOWANCE * scatter.mean, MOST_MEAN_GAP)
    wrong_metrics = _beyond_jitter(suspect_gaps, jittered, rerun)
    scores_hold = gaps.episode <= allowed_episode_gap and gaps.mean <= allowed_mean_gap

    reason += f" Rounding alone moves them by up to {scatter.episode:.1e}."
    reason += f" The mean is off by {gaps.mean:.1e}, and may be by {allowed_mean_gap:.1e}."
    if wrong_metrics:
        reason += f" These are not what the rerun gives: {', '.join(wrong_metrics)}."
    return Verdict(scores_hold and not wrong_metrics, gaps.episode, reason)


def _jittered_reruns(evaluation: Evaluation, pool: Pool, progress: Progress | None) -> list[Result]:
    """Run the episodes a few times with jittered observations. Failed results are dropped."""
    plans = [dataclasses.replace(evaluation, jitter=seed) for seed in range(1, JITTERED_RUNS + 1)]
    return [result for _, result in run_evaluations(plans, pool, progress) if result.runs]


class _ScoreGaps(NamedTuple):
    """Relative differences from the rerun's scores, for the worse of the ISM and the loss.

    Attributes:
        episode: of the episode that differs the most.
        mean: of the mean over the episodes.
    """

    episode: float
    mean: float


def _scores(result: Result) -> Array:
    """Return the `SCORES` of all the runs' episodes, with the shape (scores, episodes)."""
    return np.array([result.column(name).ravel() for name in SCORES])


def _score_gaps(claimed: Result, rerun: Result) -> _ScoreGaps:
    """Return how far the claimed scores are from the rerun's."""
    errors = _scores(claimed) - _scores(rerun)
    sizes = np.maximum(_scores(rerun), TINY)
    return _ScoreGaps(
        episode=float(np.abs(errors / sizes).max()),
        mean=float(np.abs(errors.sum(axis=1) / sizes.sum(axis=1)).max()),
    )


def _scatter(jittered: Sequence[Result], rerun: Result) -> _ScoreGaps:
    """Return the most that jitter moves an episode, and the standard deviation of the mean's move.

    The episodes are taken as independent, so that their variances add up.
    """
    if not jittered:
        return _ScoreGaps(episode=0.0, mean=0.0)
    changes = np.array([_scores(result) - _scores(rerun) for result in jittered])
    sizes = np.maximum(_scores(rerun), TINY)
    variances = (changes**2).mean(axis=0)  # with the shape (scores, episodes)
    return _ScoreGaps(
        episode=float(np.abs(changes / sizes).max()),
        mean=float((np.sqrt(variances.sum(axis=1)) / sizes.sum(axis=1)).max()),
    )


def _other_metrics(claimed: Result, rerun: Result) -> list[str]:
    """Return the names of the metrics to compare, apart from the `SCORES`."""
    names = rerun.runs[0].keys() - {*SCORES, *TIMES}
    if _is_format_1(claimed):  # It had fewer metrics, and counted fewer operations.
        names &= claimed.runs[0].keys()
        names -= {"operations", "iae", "peak_error"}
    if np.isnan(claimed.column("cost")).all():  # as in format 2
        names -= {"cost"}
    return sorted(names)


def _metric_gap(name: str, result: Result, rerun: Result) -> float:
    """Return the largest difference in a metric, as a fraction of the metric's usual size.

    It is infinite if only one of the two results reports a value.
    """
    if not all(name in run for run in result.runs):
        return math.inf
    values = result.column(name)
    expected = rerun.column(name)
    if (np.isnan(values) != np.isnan(expected)).any():
        return math.inf
    values = np.nan_to_num(values)
    expected = np.nan_to_num(expected)
    least_size = LEAST_LOSS_PART * rerun.loss if name in LOSSES else 0.0
    usual_size = max(np.abs(expected).mean(), least_size, TINY)
    sizes = np.maximum(np.abs(expected), usual_size)
    return float((np.abs(values - expected) / sizes).max())


def _suspect_metrics(claimed: Result, rerun: Result, tolerance: float) -> dict[str, float]:
    """Return the gap of each other metric that differs by more than the tolerance allows."""
    gaps = {name: _metric_gap(name, claimed, rerun) for name in _other_metrics(claimed, rerun)}
    return {name: gap for name, gap in gaps.items() if gap > tolerance + STORAGE_GAP}


def _beyond_jitter(
    gaps: Mapping[str, float], jittered: Sequence[Result], rerun: Result
) -> list[str]:
    """Return the names of the metrics whose gaps are too large for rounding to explain."""
    names = []
    for name, gap in gaps.items():
        jitter_gaps = [_metric_gap(name, result, rerun) for result in jittered]
        if gap > EPISODE_ALLOWANCE * max(jitter_gaps, default=0.0):
            names.append(name)
    return names
