"""Named settings of agents: a file from `dpsgym tune`, and a package's library of them."""

import json
from pathlib import Path

from dpsgym._support import files
from dpsgym.agents.protocol import Preset
from dpsgym.plants.catalogue import short_id
from dpsgym.results import legacy
from dpsgym.tasks import Problem


def read_preset(path: Path, agent: str, problem: Problem) -> Preset:
    """One that was written by hand need not say what it is for."""
    content = files.read_json(path, "`dpsgym tune` writes a preset.")
    if not isinstance(content.get("settings"), dict):
        raise ValueError(
            f"{path} is not a preset, or its search is unfinished. `dpsgym tune` writes one, and "
            "goes on where it stopped."
        )
    tuned_for = content.get("tuned_for") or legacy.tuned_for(content, path.name)
    for key, name in {"env": short_id(problem.env_id), "agent": agent}.items():
        if tuned_for.get(key, name) != name:
            raise ValueError(
                f"{path} was tuned for {tuned_for[key]}, not {name}. Tune this one, or give the "
                "file's settings yourself."
            )
    return Preset(settings=content["settings"], seconds=content.get("seconds"))


class PresetLibrary:
    """A JSON file of presets by agent, then by the environment's short id, then by scenario."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._presets = self._read()

    def _read(self) -> dict[str, dict[str, dict[str, Preset]]]:
        return json.loads(self.path.read_bytes())

    def find(self, agent: str, problem: Problem) -> Preset | None:
        """Its scenario's, or else that of one which it borrows from."""
        entries = self._presets.get(agent, {}).get(short_id(problem.env_id), {})
        return next(
            (entries[s] for s in (problem.scenario, *problem.borrows) if s in entries), None
        )

    def store(self, agent: str, problem: Problem, preset: Preset) -> None:
        with files.locked(self.path):
            self._presets = self._read()
            by_env = self._presets.setdefault(agent, {})
            by_env.setdefault(short_id(problem.env_id), {})[problem.scenario] = preset
            files.write_text(self.path, json.dumps(self._presets, indent=1, sort_keys=True) + "\n")
