"""Rerunning a result file to see whether it holds: `dpsgym verify`."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpsgym import checks
from dpsgym.agents.finding import agent_names
from dpsgym.catalogue import MODULES
from dpsgym.plants import find_benchmark
from dpsgym.scenarios import Benchmark, identity
from dpsgym.scoring.evaluation import Progress, plan_evaluation, run_evaluations
from dpsgym.scoring.results import Result
from dpsgym.scoring.seeds import MAX_EPISODES
from dpsgym.scoring.standings import first_episodes
from dpsgym.workers import TIMEOUT
from dpsgym.workers.pool import Pool


@dataclass(frozen=True)
class Verdict:
    """`gap` is the largest relative difference between an episode's ISM or loss and its rerun's."""

    holds: bool
    gap: float | None
    reason: str


def _at_first_resolution(env: str | Benchmark) -> str | Benchmark:
    """Results of format 1 were made with no search for a plant that states no resolution."""
    benchmark = find_benchmark(env)
    plant = benchmark.plant
    if plant.resolution.intervals:
        return env
    return dataclasses.replace(benchmark, plant=plant.with_found(plant.resolution))


def verify(
    path: str | Path,
    *,
    agent: str | None = None,
    env: str | None = None,
    episodes: int | None = None,
    tolerance: float = 1e-4,
    jobs: int | None = 1,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
) -> Verdict:
    """Rerun a result file's episodes, or its first few, and compare their ISMs and losses.

    A file never chooses what code runs: unless they are built in, name its `agent` and `env`.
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
    claimed = first_episodes(
        claimed, checks.whole("episodes", episodes or len(claimed.seeds), 1, MAX_EPISODES)
    )
    keywords = {**claimed.keywords, "scenario": claimed.scenario}
    task: str | Benchmark = env or claimed.env
    if claimed.task is None:  # in format 1, neither the agent nor the result knew of it
        keywords.pop("move_penalty", None)
        task = _at_first_resolution(task)
    entry = plan_evaluation(
        task,
        keywords,
        agent or claimed.reference,
        claimed.seeds,
        preset="default",
        settings=claimed.settings,
        every_variant=len(claimed.runs) > 1,
    )
    today = entry.empty_result
    if claimed.env_fingerprint not in identity.fingerprints(entry.setup):
        return Verdict(False, None, "It is stale: the plant or the scenario has changed since.")
    if today.revision != claimed.revision:
        change = f"revision {claimed.revision} of the agent, which is now at {today.revision}"
        return Verdict(False, None, f"It is stale: it is of {change}.")
    if not math.isclose(today.loss_floor, claimed.loss_floor):
        return Verdict(False, None, "Its loss_floor is not the task's.")
    if today.knows != claimed.knows:
        return Verdict(False, None, f"The agent says that it knows: {today.knows}.")
    with Pool(jobs, None, timeout) as pool:
        ((_, rerun),) = run_evaluations([entry], pool, progress)
    if rerun.column("ism").shape != claimed.column("ism").shape:
        return Verdict(False, None, f"The rerun failed: {rerun.error or 'it has other runs'}")
    again, then = (np.array([r.column("ism"), r.column("loss")]) for r in (rerun, claimed))
    gap = float((np.abs(again - then) / np.maximum(again, 1e-300)).max())
    holds = gap <= checks.positive("tolerance", tolerance)
    return Verdict(
        holds,
        gap,
        f"In {again[0].size} episodes, ISM and loss differ by at most {gap:.1e} of their size.",
    )
