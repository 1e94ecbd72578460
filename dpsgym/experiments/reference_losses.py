"""Baselines on the validation episodes of learning curves, so that a curve can be read against
them. Their results are kept in `validation/`, beside those of the test episodes."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import agent_names
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.folders import published_folder, result_path
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers.pool import Pool
from dpsgym.results.budgets import CURVE_EPISODES
from dpsgym.results.result import Result, curve_scenario

BASELINES = "pid", "nmpc"


def planned(results: Iterable[Result]) -> Iterator[Evaluation]:
    chosen = seeds("validation", CURVE_EPISODES)
    for env, scenario in dict.fromkeys((r.env, curve_scenario(r)) for r in results):
        if scenario in setup_of(env, {}).benchmark.scenarios:
            keywords = {"scenario": scenario}
            for agent in BASELINES:
                if agent in agent_names() and not unsupported_reason(
                    agent, setup_of(env, keywords).problem
                ):
                    yield plan_evaluation(env, keywords, agent, chosen)


def path_of(root: Path, entry: Evaluation) -> Path:
    *_, plant, scenario, name = result_path("", entry.empty_result).parts
    return root / plant / scenario / "validation" / name


def _saved(root: Path, entry: Evaluation) -> Result | None:
    with contextlib.suppress(ValueError):  # one that is missing or damaged is run again
        result = Result.load(path_of(root, entry))
        return result if result.runs and entry.is_done_in(result) else None
    return None


def run_levels(
    folder: Path,
    results: Iterable[Result],
    agents: Collection[str],
    pool: Pool,
    progress: Progress | None = None,
) -> list[Result]:
    """Run and save those of `agents` that the curves of `results` need and the folder lacks."""
    root = folder / "results"
    ran = []
    wanted = [entry for entry in planned(results) if entry.empty_result.agent in agents]
    missing = [entry for entry in wanted if not _saved(root, entry)]
    for k, result in run_evaluations(missing, pool, progress):
        result.save(path_of(root, missing[k]))
        ran.append(result)
    return ran


def levels_for(folder: Path, results: Iterable[Result]) -> list[Result]:
    """Those that the folder has, or else that are published."""
    found = (
        _saved(folder / "results", entry) or _saved(published_folder(), entry)
        for entry in planned(results)
    )
    return [result for result in found if result]
