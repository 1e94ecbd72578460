"""The leaderboard: a folder of result files, and bringing it up to date."""

import dataclasses
import importlib.resources
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dpsgym import checks, loading
from dpsgym.catalogue import PLANTS
from dpsgym.scoring.agents import agent_names, find_agent, misfit
from dpsgym.scoring.budgets import EPISODES, TIMEOUT
from dpsgym.scoring.environments import setup_of
from dpsgym.scoring.evaluation import Entry, Progress, enter, run_entries
from dpsgym.scoring.jobs import Pool
from dpsgym.scoring.provenance import environment_fingerprint
from dpsgym.scoring.results import Result, file_name
from dpsgym.scoring.seeds import seeds
from dpsgym.scoring.standings import first_episodes

SCENARIOS = ("track", "robust", "paper")


@dataclass
class Board:
    """The results that hold, what was run for them, and a line on each file that was left out."""

    results: list[Result] = field(default_factory=list)
    ran: list[Result] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def result_path(folder: str | Path, result: Result) -> Path:
    plant, scenario = (
        file_name(name).removesuffix(".json")
        for name in (loading.name_of(result.env), result.scenario)
    )
    return Path(folder, "results", plant, scenario, file_name(result.agent))


def published(like: Result) -> list[Result]:
    """The published results of the same plant and scenario, on the same episodes as `like`."""
    root = Path(str(importlib.resources.files("dpsgym_results")))
    folder, found = root.joinpath(*result_path("", like).parts[1:-1]), []
    for path in sorted(folder.glob("*.json")):
        try:
            result = first_episodes(Result.load(path), len(like.seeds))
        except ValueError:
            continue  # `leaderboard` names damaged files
        if (result.seeds, result.env_fingerprint) == (like.seeds, like.env_fingerprint):
            found.append(result)
    return found


def submit(folder: str | Path, result: Result) -> Path:
    """Save a result into a leaderboard, unless that would put a lesser one in another's place."""
    path = result_path(folder, result)
    if path.exists():
        old = Result.load(path)
        is_other = (old.keywords, old.seeds[0]) != (result.keywords, result.seeds[0])
        if old.runs and (is_other or result.column("ism").size < old.column("ism").size):
            raise ValueError(
                f"{path} holds more episodes or runs, or other keywords or seeds, and is kept. "
                "Remove it first, or save into another folder."
            )
    result.save(path)
    return path


def _entry(env: str, scenario: str, agent: str, episodes: int, settings: Any = None) -> Entry:
    request: Any = {"settings": settings, "every_variant": True}
    return enter(env, {"scenario": scenario}, agent, seeds("test", episodes), **request)


def _is_current(result: Result, blank: Result) -> bool:
    facts = "env_fingerprint", "agent_fingerprint", "seeds"
    return all(getattr(result, name) == getattr(blank, name) for name in facts)


def _why_not_shown(result: Result, envs: Sequence[str], episodes: int) -> str | None:
    """For a result that this run did not ask for. No code that the file names is loaded."""
    if result.env not in (*PLANTS, *envs):
        return "it is of a plant that this run was not given"
    try:
        setup = setup_of(result.env, {"scenario": result.scenario})
        if result.reference == result.agent and result.agent in agent_names():
            is_current = _is_current(
                result, _entry(result.env, result.scenario, result.agent, episodes).blank
            )
            return (
                None
                if is_current
                else "it is stale: the plant, scenario, settings or episodes have changed"
            )
    except ValueError as error:
        return str(error)
    if result.env_fingerprint != environment_fingerprint(setup):
        return "it is stale: the plant or the scenario differs from today's"
    if result.seeds != list(seeds("test", episodes if setup.scenario.is_random else 1)):
        return f"it is not of the first {episodes} test episodes"
    return None


def _read_all(folder: Path, notes: list[str]) -> tuple[dict[Path, Result], set[Path]]:
    """The files that open, and those that do not."""
    results, unreadable = {}, set()
    for path in sorted(folder.glob("results/*/*/[!.]*.json")):
        try:
            results[path] = Result.load(path)
        except ValueError as error:
            notes.append(f"{error} It is left as it is; remove it to have it run again.")
            unreadable.add(path)
    return results, unreadable


def leaderboard(
    folder: str | Path = "leaderboards",
    *,
    envs: Sequence[str] = PLANTS,
    scenarios: Sequence[str] = SCENARIOS,
    agents: Sequence[str] | None = None,
    episodes: int = EPISODES,
    jobs: int | None = 1,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
) -> Board:
    """Run the rows that are missing, stale or failed, and write the pages for the whole folder.

    Each row is saved as it finishes, so a run that is killed goes on where it stopped. `agents`
    are by default all that are installed; an empty list only writes the pages.
    """
    from dpsgym.scoring.pages import write_pages

    folder, board, wanted = Path(folder), Board(), {}
    agents = agent_names() if agents is None else agents
    for agent in agents:
        find_agent(agent)
    known = {env: setup_of(env, {}).benchmark.scenarios for env in envs}
    if len({*map(loading.name_of, known)}) < len(known):
        raise ValueError("Two of these plants have one name, and so would one folder. Rename one.")
    saved, unreadable = _read_all(folder, board.notes)
    if longer := [path for path, result in saved.items() if len(result.seeds) > episodes]:
        raise ValueError(
            f"{longer[0]} has more than {episodes} episodes, and would be lost. "
            "Ask for as many, or choose another folder with --out."
        )
    for scenario in scenarios:
        if scenario not in SCENARIOS:
            checks.choice("scenario", scenario, {name for own in known.values() for name in own})
        for env in (env for env in envs if scenario in known[env]):
            problem = setup_of(env, {"scenario": scenario}).problem
            for agent in (agent for agent in agents if misfit(agent, problem) is None):
                entry = _entry(env, scenario, agent, episodes)
                path = result_path(folder, entry.blank)
                if path in saved and agent not in agent_names():  # it keeps its submitted settings
                    entry = _entry(env, scenario, agent, episodes, saved[path].settings)
                wanted[path] = entry
    done = {
        p for p, r in saved.items() if p in wanted and r.runs and _is_current(r, wanted[p].blank)
    }
    missing = [path for path in wanted if path not in done | unreadable]
    with Pool(jobs, cluster, timeout) as pool:
        for k, result in run_entries([wanted[path] for path in missing], pool, progress):
            result.save(missing[k])
            saved[missing[k]] = result
            board.ran.append(result)
    for path, result in saved.items():
        reason = None if path in wanted else _why_not_shown(result, envs, episodes)
        if path != result_path(folder, result):
            reason = f"its name should be {result_path(folder, result)}"
        if reason:
            board.notes.append(f"{path} is left out, since {reason}.")
        else:
            board.results.append(dataclasses.replace(result, env=loading.name_of(result.env)))
    write_pages(folder, board.results)
    return board
