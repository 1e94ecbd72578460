"""The baselines' losses on the validation episodes of learning curves.

A plot draws each such loss as a **level**, which a curve can be read against. The levels' results
are kept in `validation/`, beside the results on the test episodes.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import find_agent
from dpsgym.agents.installed import agent_names
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.folders import file_name, published_folder, task_folder
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers.pool import Pool
from dpsgym.results.budgets import CURVE_EPISODES
from dpsgym.results.result import Result, curve_scenario

BASELINES = "pid", "nmpc"


def _tasks_of(results: Iterable[Result]) -> Iterator[tuple[str, str]]:
    """Yield each plant and scenario that the results' learning curves were validated on."""
    for env, scenario in dict.fromkeys((result.env, curve_scenario(result)) for result in results):
        if scenario and scenario in setup_of(env, {}).benchmark.scenarios:
            yield env, scenario


def _plan(env: str, scenario: str, agent: str) -> Evaluation | None:
    """Return the plan for a level, or None if the agent does not apply."""
    keywords = {"scenario": scenario}
    if agent not in agent_names() or unsupported_reason(agent, setup_of(env, keywords).problem):
        return None
    validation_seeds = seeds("validation", CURVE_EPISODES)
    return plan_evaluation(env, keywords, agent, validation_seeds)


def planned(results: Iterable[Result], agents: Collection[str] = BASELINES) -> Iterator[Evaluation]:
    """Yield the plan for each level of these agents that the results' learning curves need."""
    for env, scenario in _tasks_of(results):
        for agent in BASELINES:
            if agent in agents and (plan := _plan(env, scenario, agent)):
                yield plan


def path_of(root: Path, evaluation: Evaluation) -> Path:
    """Return the path of a level's file. `root` is the folder that has a folder for each plant."""
    result = evaluation.empty_result
    return _path(root, result.env, result.scenario, result.agent)


def _path(root: Path, env: str, scenario: str, agent: str) -> Path:
    return root / task_folder(env, scenario) / "validation" / file_name(agent)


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
    missing = [plan for plan in planned(results, agents) if not _saved(root, plan)]
    levels = []
    for index, level in run_evaluations(missing, pool, progress):
        level.save(path_of(root, missing[index]))
        levels.append(level)
    return levels


def levels_for(folder: Path, results: Iterable[Result]) -> list[Result]:
    """Return the results' levels from a leaderboard's folder, or else from the published ones."""
    roots = folder / "results", published_folder()
    levels = []
    for (env, scenario), agent in itertools.product(_tasks_of(results), BASELINES):
        # A plan takes the automatic tuning, so none is made unless some file may be current.
        if any(_has_present_revision(root, env, scenario, agent) for root in roots):
            plan = _plan(env, scenario, agent)
            saved = [_saved(root, plan) for root in roots] if plan else []
            levels += [level for level in saved if level][:1]
    return levels


def _has_present_revision(root: Path, env: str, scenario: str, agent: str) -> bool:
    """Return whether a level is saved that was run by the agent as it is now."""
    path = _path(root, env, scenario, agent)
    try:
        return Result.load(path).revision == getattr(find_agent(agent), "revision", 1)
    except ValueError:
        return False
