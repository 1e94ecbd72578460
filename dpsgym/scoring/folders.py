"""Folders of result files: where each goes, the published ones, and adding one."""

import importlib.resources
from pathlib import Path

from dpsgym import loading
from dpsgym.scenarios import identity
from dpsgym.scoring.environments import setup_of
from dpsgym.scoring.results import Result, file_name
from dpsgym.scoring.standings import first_episodes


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
        current = identity.fingerprints(setup_of(result.env, {"scenario": result.scenario}))
        if result.seeds == like.seeds and {result.env_fingerprint, like.env_fingerprint} <= current:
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
