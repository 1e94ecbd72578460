"""Deciding on a leaderboard's rows: which to run, and which of the saved and published to show.

A **row** is the result of one agent on the test episodes of one task, and has a file of its own.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from dpsgym._support import checks, loading
from dpsgym._support.files import Json
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.building import can_see
from dpsgym.agents.finding import find_agent
from dpsgym.agents.installed import agent_names
from dpsgym.agents.settings import in_effect
from dpsgym.experiments import folders
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, plan_evaluation
from dpsgym.experiments.provenance import changed_files
from dpsgym.experiments.seeds import seeds
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.reports.pages.content import SCENARIOS
from dpsgym.results import legacy
from dpsgym.results.result import Result
from dpsgym.results.standings import first_episodes
from dpsgym.tasks.setup import Setup

TaskName: TypeAlias = tuple[str, str]  # a plant, and one of its scenarios


def tasks_of(envs: Sequence[str], scenarios: Sequence[str]) -> list[TaskName]:
    """Pair each plant with each of the scenarios that it has."""
    scenarios_of = {env: setup_of(env, {}).benchmark.scenarios for env in envs}
    if len({loading.name_of(env).casefold() for env in scenarios_of}) < len(scenarios_of):
        raise ValueError("Two of these plants have one name, and so would one folder. Rename one.")
    known = {name for names in scenarios_of.values() for name in names}
    for scenario in scenarios:
        # A leaderboard's usual scenarios are allowed even if none of these plants has them.
        if scenario not in SCENARIOS:
            checks.choice("scenario", scenario, known)
    return [
        (env, scenario) for scenario in scenarios for env in envs if scenario in scenarios_of[env]
    ]


def _plan_row(
    task: TaskName,
    agent: str,
    episodes: int,
    settings: Json | None = None,
    label: str | None = None,
) -> Evaluation:
    env, scenario = task
    return plan_evaluation(
        env,
        {"scenario": scenario},
        agent,
        seeds("test", episodes),
        label=label,
        settings=settings,
        every_variant=True,
    )


def wanted_rows(
    folder: Path,
    tasks: Sequence[TaskName],
    agents: Sequence[str],
    episodes: int,
    saved: dict[Path, Result],
) -> dict[Path, Evaluation]:
    """Return the plan for each agent on each task that it fits, by the path of the row's file.

    A file of an unofficial task that is in a row's place is moved aside, and `saved` is updated.
    """
    wanted: dict[Path, Evaluation] = {}
    for task in tasks:
        env, scenario = task
        setup = setup_of(env, {"scenario": scenario})
        problem = setup.problem
        for agent in agents:
            knows = getattr(find_agent(agent), "knows", None)
            if not can_see(knows, setup) or unsupported_reason(agent, problem) is not None:
                continue
            plan = _plan_row(task, agent, episodes)
            if agent in agent_names():
                wanted[folders.make_room(folder, plan.empty_result, saved)] = plan
                continue
            # A user's agent may need a longer label, and it keeps the settings that were submitted.
            planned = {path: other.empty_result for path, other in wanted.items()}
            row = folders.with_distinct_label(folder, plan.empty_result, saved | planned)
            path = folders.make_room(folder, row, saved)
            settings = in_effect(agent, problem, saved[path].settings) if path in saved else None
            wanted[path] = _plan_row(task, agent, episodes, settings, row.agent)
    return wanted


def _episode_count(setup: Setup, episodes: int) -> int:
    """Return how many episodes a row has. A scenario with nothing random has one."""
    return episodes if setup.is_random else 1


def why_not_shown(result: Result, envs: Sequence[str], episodes: int) -> str | None:
    """Return why a saved row that was not asked for is left off the pages, or None.

    The file may be a stranger's, so no code that it names is loaded.
    """
    if result.env not in (*MODULES, *map(short_id, envs)):
        return "it is of a plant that this run was not given"
    try:
        setup = setup_of(result.env, {**result.keywords, "scenario": result.scenario})
        if not result.departures and folders.is_official_label(result):
            # The revision comes first, since a plan may take the agent's automatic tuning.
            task = result.env, result.scenario
            is_of_today = result.revision == getattr(find_agent(result.agent), "revision", 1)
            if is_of_today and _plan_row(task, result.agent, episodes).is_done_in(result):
                return None
            return "it is stale: the task, the agent, its settings or the episodes have changed"
    except (ValueError, TypeError) as error:
        return str(error)

    if changed := changed_files(result):
        return f"it is stale: {changed[0]} has changed"
    if result.env_fingerprint not in legacy.fingerprints(setup, *result.wrappers):
        return "it is stale: the plant or the scenario differs from today's"
    if result.departures:  # The row is not ranked, so any episodes will do.
        return None
    if result.seeds != list(seeds("test", _episode_count(setup, episodes))):
        return f"it is not of the first {episodes} test episodes"
    return None


def published_beside(
    own: Sequence[Result], tasks: Sequence[TaskName], episodes: int
) -> list[Result]:
    """Return the published rows that a folder lacks, cut to the same episodes.

    They are of the `tasks`, and of the tasks of the folder's `own` rows.
    """
    taken = {(result.env, result.scenario, result.agent) for result in own}
    asked_tasks = [(short_id(env), scenario) for env, scenario in tasks]
    own_tasks = [(result.env, result.scenario) for result in own]
    rows = []
    for env, scenario in dict.fromkeys(asked_tasks + own_tasks):
        if env not in MODULES:
            continue
        count = _episode_count(setup_of(env, {"scenario": scenario}), episodes)
        for result in folders.published(env, scenario):
            if len(result.seeds) >= count and (env, scenario, result.agent) not in taken:
                rows.append(first_episodes(result, count))
    return rows
