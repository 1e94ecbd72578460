"""Folders of result files: where each file goes, the published results, and adding a result.

A result's usual place is `results/<plant>/<scenario>/<agent>.json`. That place belongs to the
official task. A result with keywords or wrappers may use it while it is free, and otherwise goes to
a side path next to it.
"""

import contextlib
import dataclasses
import importlib.resources
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import gymnasium as gym

from dpsgym._support import files, loading
from dpsgym._support.digests import digest
from dpsgym._support.files import as_plain
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.installed import agent_names
from dpsgym.experiments.environments import EnvLike, env_list, setup_of
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.results import legacy
from dpsgym.results.result import Result, file_name
from dpsgym.results.standings import first_episodes

RESULT_FILES = "[!.]*.json"  # A hidden file is a draft that is being written.


def result_path(folder: str | Path, result: Result) -> Path:
    """Return a result's usual place in a leaderboard's folder."""
    return Path(
        folder, "results", task_folder(result.env, result.scenario), file_name(result.agent)
    )


def task_folder(env: str, scenario: str) -> Path:
    """Return the folder of a task's results, from the one that has a folder for each plant."""
    return Path(_folder_name(loading.name_of(env)), _folder_name(scenario))


def _folder_name(name: str) -> str:
    return file_name(name).removesuffix(".json")


def side_path(folder: str | Path, result: Result) -> Path:
    """Return where a result of an unofficial task goes if its usual place is taken."""
    usual = result_path(folder, result)
    return usual.with_stem(f"{usual.stem}-{digest(result.departures)[:6]}")


def _readable_results(paths: Iterable[Path]) -> dict[Path, Result]:
    """Load result files, and pass over any that is damaged. `leaderboard` names those."""
    results = {}
    for path in paths:
        with contextlib.suppress(ValueError):
            results[path] = Result.load(path)
    return results


def published_folder() -> Path:
    """Return the folder of the results that come with the package."""
    return Path(str(importlib.resources.files("dpsgym_results")))


def published(env: EnvLike | Sequence[EnvLike], scenario: str = DEFAULT_SCENARIO) -> list[Result]:
    """Return the results that come with the package, for a plant, a list of plants or "all".

    They are on the test episodes. The results of a plant that has changed since are left out.
    """
    root = published_folder()
    results = []
    for plant in env_list(env, scenario):
        # An environment that is made already has its own scenario.
        keywords = {} if isinstance(plant, gym.Env) else {"scenario": scenario}
        setup = setup_of(plant, keywords)
        fingerprints = legacy.fingerprints(setup)
        task_folder = root / short_id(setup.problem.env_id) / setup.name
        saved = _readable_results(sorted(task_folder.glob("*.json")))
        results += [result for result in saved.values() if result.env_fingerprint in fingerprints]
    return results


def published_like(like: Result) -> list[Result]:
    """Return the published results of the same task as `like`, cut to the same episodes."""
    if like.env not in MODULES:
        return []
    official = setup_of(like.env, {"scenario": like.scenario})
    if like.env_fingerprint not in legacy.fingerprints(official):
        return []
    count = len(like.seeds)
    shortened = [first_episodes(result, count) for result in published(like.env, like.scenario)]
    return [result for result in shortened if result.seeds == like.seeds]


def is_official_label(result: Result) -> bool:
    """Return whether a result is of an installed agent, and bears that agent's own name."""
    return result.reference == result.agent and result.agent in agent_names()


def _is_same_agent(first: Result, second: Result) -> bool:
    """Return whether two results share a label, and nothing shows that their agents differ."""
    if first.agent != second.agent:
        return False
    first_reference = loading.absolute(first.reference)
    second_reference = loading.absolute(second.reference)
    # An agent that was passed as an object has no reference to compare.
    lacks_reference = not first_reference or not second_reference
    has_same_files = bool(first.sources) and first.sources == second.sources  # even if moved
    return first_reference == second_reference or lacks_reference or has_same_files


def with_distinct_label(
    folder: str | Path, result: Result, others: Mapping[Path, Result]
) -> Result:
    """Return the result, with its reference added to its label if another agent has that label.

    Labels that differ only in case count as one, since some disks ignore case.

    Args:
        others: the results that have a place in the folder, by their paths.
    """
    if is_official_label(result):
        return result
    relabelled = dataclasses.replace(result, agent=f"{result.agent} ({result.reference or 'own'})")
    if result_path(folder, relabelled) in others:  # It was given the longer label before.
        return relabelled
    usual_path = str(result_path(folder, result)).casefold()
    holders = [other for path, other in others.items() if str(path).casefold() == usual_path]
    if holders:
        is_taken = not all(_is_same_agent(result, holder) for holder in holders)
    else:
        is_taken = result.agent.casefold() in agent_names()
    return relabelled if is_taken else result


def with_settings(result: Result) -> Result:
    """Return the result with its settings in its label, to stand beside the agent with others."""
    settings = [
        f"{name}={json.dumps(value, default=as_plain)}"
        for name, value in sorted(result.settings.items())
    ]
    return dataclasses.replace(result, agent=f"{result.agent} ({', '.join(settings) or 'default'})")


def make_room(folder: str | Path, result: Result, saved: dict[Path, Result]) -> Path:
    """Return the path to save a result at.

    If a result of the official task finds a file of another task in its place, that file is moved
    to its side path, both on the disk and in `saved`.
    """
    path = result_path(folder, result)
    holder = saved.get(path)
    if result.departures:
        aside = side_path(folder, result)
        is_taken = holder is not None and holder.departures != result.departures
        return aside if is_taken or aside in saved else path
    if holder and holder.departures:
        aside = side_path(folder, holder)
        path.replace(aside)
        saved[aside] = saved.pop(path)
    return path


def locked_results(folder: str | Path) -> contextlib.AbstractContextManager[None]:
    """Return the lock to hold while looking at a folder's result files and then changing them."""
    results = Path(folder, "results")
    results.mkdir(parents=True, exist_ok=True)
    return files.locked(results)


def _check_replaceable(path: Path, old: Result, new: Result) -> None:
    """Refuse to replace a result of another plant, of more episodes or of other seeds."""
    has_other_reference = loading.absolute(old.env) != loading.absolute(new.env)
    if has_other_reference and old.env_fingerprint != new.env_fingerprint:
        raise ValueError(
            f"{path} is of {old.env}, another plant of that name, and is kept. "
            "Rename one, or save into another folder."
        )
    if not old.runs:
        return
    if new.column("ism").size < old.column("ism").size or old.seeds[0] != new.seeds[0]:
        raise ValueError(
            f"{path} holds more episodes or runs, or other seeds, and is kept. "
            "Remove it first, or save into another folder."
        )


def submit(folder: str | Path, result: Result) -> Path:
    """Save a result into a leaderboard's folder, and return its path.

    It never replaces a result of another agent, plant or task, or one of more episodes.
    """
    with locked_results(folder):
        saved = _readable_results(result_path(folder, result).parent.glob(RESULT_FILES))
        result = with_distinct_label(folder, result, saved)
        path = make_room(folder, result, saved)
        # An installed agent's defaults may change, so its row is replaced whatever its settings.
        is_users_agent = result.reference not in agent_names()
        holder = saved.get(path)
        if is_users_agent and holder and holder.settings != result.as_json()["settings"]:
            result = with_settings(result)
            path = make_room(folder, result, saved)
        if path.exists():
            _check_replaceable(path, Result.load(path), result)
        result.save(path)
        return path
