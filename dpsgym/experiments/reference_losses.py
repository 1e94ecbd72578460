"""The baselines' losses on the validation episodes of learning curves.

A plot draws each such loss as a **level**, which a curve can be read against. The levels' results
are kept in `validation/`, beside the results on the test episodes.
"""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.installed import agent_names
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.folders import published_folder, result_path
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers.pool import Pool
from dpsgym.results.budgets import CURVE_EPISODES
from dpsgym.results.result import Result, curve_scenario

BASELINES = "pid", "nmpc"


def planned(results: Iterable[Result]) -> Iterator[Evaluation]:
    """Yield the plan for each level that the results' learning curves need."""
    validation_seeds = seeds("validation", CURVE_EPISODES)
    tasks = dict.fromkeys((result.env, curve_scenario(result)) for result in results)
    for env, scenario in tasks:
        if scenario not in setup_of(env, {}).benchmark.scenarios:
            continue
        keywords = {"scenario": scenario}
        problem = setup_of(env, keywords).problem
        for agent in BASELINES:
            if agent in agent_names() and not unsupported_reason(agent, problem):
                yield plan_evaluation(env, keywords, agent, validation_seeds)


def path_of(root: Path, evaluation: Evaluation) -> Path:
    """Return the path of a level's file. `root` is the folder that has a folder for each plant."""
    *_, plant, scenario, name = result_path("", evaluation.empty_result).parts
    return root / plant / scenario / "validation" / name


def _saved(root: Path, evaluation: Evaluation) -> Result | None:
    """Return a saved level, or None if it is missing, damaged, failed or stale."""
    try:
        result = Result.load(path_of(root, evaluation))
        is_current = result.runs and evaluation.is_done_in(result)
    except ValueError:
        return None
    return result if is_current else None


def run_levels(
    folder: Path,
    results: Iterable[Result],
    agents: Collection[str],
    pool: Pool,
    progress: Progress | None = None,
) -> list[Result]:
    """Run, save and return the levels that the results need and a leaderboard's folder lacks.

    Only baselines that are among `agents` are run.
    """
    root = folder / "results"
    wanted = [plan for plan in planned(results) if plan.empty_result.agent in agents]
    missing = [plan for plan in wanted if not _saved(root, plan)]
    levels = []
    for index, level in run_evaluations(missing, pool, progress):
        level.save(path_of(root, missing[index]))
        levels.append(level)
    return levels


def levels_for(folder: Path, results: Iterable[Result]) -> list[Result]:
    """Return the results' levels from a leaderboard's folder, or else from the published ones."""
    levels = []
    for plan in planned(results):
        level = _saved(folder / "results", plan) or _saved(published_folder(), plan)
        if level:
            levels.append(level)
    return levels
