"""Folders of result files: where each goes, the published ones, and adding one."""

import contextlib
import dataclasses
import importlib.resources
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import gymnasium as gym

from dpsgym._support import files, loading
from dpsgym._support.digests import digest
from dpsgym._support.files import as_plain
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.finding import agent_names
from dpsgym.experiments.environments import EnvLike, env_list, setup_of
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.results import legacy
from dpsgym.results.result import Result, file_name
from dpsgym.results.standings import first_episodes


def result_path(folder: str | Path, result: Result) -> Path:
    plant, scenario = (
        file_name(name).removesuffix(".json")
        for name in (loading.name_of(result.env), result.scenario)
    )
    return Path(folder, "results", plant, scenario, file_name(result.agent))


def published_folder() -> Path:
    return Path(str(importlib.resources.files("dpsgym_results")))


def published(env: EnvLike | Sequence[EnvLike], scenario: str = DEFAULT_SCENARIO) -> list[Result]:
    """The results that come with the package, for a plant, a list of plants or "all".

    They are on the test episodes. Those of a plant that has changed since are left out.
    """
    root = published_folder()
    found = []
    for one in env_list(env, scenario):
        setup = setup_of(one, {} if isinstance(one, gym.Env) else {"scenario": scenario})
        current = legacy.fingerprints(setup)
        for path in sorted((root / short_id(setup.problem.env_id) / setup.name).glob("*.json")):
            with contextlib.suppress(ValueError):  # `leaderboard` names damaged files
                result = Result.load(path)
                if result.env_fingerprint in current:
                    found.append(result)
    return found


def published_like(like: Result) -> list[Result]:
    """Those of the same task, cut to the same episodes."""
    if like.env not in MODULES:
        return []
    official = setup_of(like.env, {"scenario": like.scenario})
    if like.env_fingerprint not in legacy.fingerprints(official):
        return []
    cut = [first_episodes(r, len(like.seeds)) for r in published(like.env, like.scenario)]
    return [result for result in cut if result.seeds == like.seeds]


def side_path(folder: str | Path, result: Result) -> Path:
    """Where a result of another task than the official one goes, if its usual place is taken."""
    usual = result_path(folder, result)
    return usual.with_stem(f"{usual.stem}-{digest(result.departures)[:6]}")


def _is_same_agent(one: Result, other: Result) -> bool:
    references = {loading.absolute(result.reference) for result in (one, other)}
    is_moved = bool(one.sources) and one.sources == other.sources
    return one.agent == other.agent and (len(references) == 1 or is_moved or "" in references)


def distinct(folder: str | Path, result: Result, others: Mapping[Path, Result]) -> Result:
    """With a longer label if another agent has its file, on a disk that ignores case too."""
    if result.reference == result.agent and result.agent in agent_names():
        return result
    longer = dataclasses.replace(result, agent=f"{result.agent} ({result.reference or 'own'})")
    path = str(result_path(folder, result)).casefold()
    holders = [other for place, other in others.items() if str(place).casefold() == path]
    if result_path(folder, longer) in others or (
        not holders and result.agent.casefold() in agent_names()
    ):
        return longer
    return result if all(_is_same_agent(result, other) for other in holders) else longer


def make_room(folder: str | Path, result: Result, saved: dict[Path, Result]) -> Path:
    """The path for a result. What an official one finds there of another task is moved aside."""
    path = result_path(folder, result)
    holder = saved.get(path)
    if result.departures:
        is_taken = holder and holder.departures != result.departures
        return side_path(folder, result) if is_taken or side_path(folder, result) in saved else path
    if holder and holder.departures:
        saved[path.replace(side_path(folder, holder))] = saved.pop(path)
    return path


def changing(folder: str | Path) -> contextlib.AbstractContextManager[None]:
    """Held by whatever looks at a leaderboard's result files and then changes them."""
    results = Path(folder, "results")
    results.mkdir(parents=True, exist_ok=True)
    return files.locked(results)


def with_settings(result: Result) -> Result:
    """Labelled by its settings too, to stand beside the same agent with others."""
    settings = [
        f"{k}={json.dumps(v, default=as_plain)}" for k, v in sorted(result.settings.items())
    ]
    return dataclasses.replace(result, agent=f"{result.agent} ({', '.join(settings) or 'default'})")


def _refuse_to_replace(path: Path, old: Result, new: Result) -> None:
    if loading.absolute(old.env) != loading.absolute(new.env) and (
        old.env_fingerprint != new.env_fingerprint
    ):
        raise ValueError(
            f"{path} is of {old.env}, another plant of that name, and is kept. "
            "Rename one, or save into another folder."
        )
    if old.runs and (
        new.column("ism").size < old.column("ism").size or old.seeds[0] != new.seeds[0]
    ):
        raise ValueError(
            f"{path} holds more episodes or runs, or other seeds, and is kept. "
            "Remove it first, or save into another folder."
        )


def submit(folder: str | Path, result: Result) -> Path:
    """Save a result into a leaderboard, but never in the place of other work, or of more."""
    with changing(folder):
        saved = {}
        for path in result_path(folder, result).parent.glob("[!.]*.json"):
            with contextlib.suppress(ValueError):
                saved[path] = Result.load(path)
        result = distinct(folder, result, saved)
        path = make_room(folder, result, saved)
        is_own = result.reference not in agent_names()  # an installed agent's defaults may change
        if is_own and path in saved and saved[path].settings != result.as_json()["settings"]:
            result = with_settings(result)
            path = make_room(folder, result, saved)
        if path.exists():
            _refuse_to_replace(path, Result.load(path), result)
        result.save(path)
        return path
