"""Presets, which are named settings: a file from `dpsgym tune`, and a package's library."""

import json
from pathlib import Path

from dpsgym._support import checks, files
from dpsgym.agents.finding import find_agent, label_of
from dpsgym.agents.protocol import AgentLike, HasPresets, Preset
from dpsgym.plants.catalogue import short_id
from dpsgym.results import legacy
from dpsgym.tasks import Problem


def choose_preset(agent: AgentLike, problem: Problem, name: str | None) -> Preset:
    """Return the preset of that name or file.

    With no name it is "tuned", where that exists and was not tuned for other margins. The preset
    "default" is empty, and so leaves everything to the automatic tuning and the rule.
    """
    agent_class = find_agent(agent)
    if str(name).endswith(".json"):
        return read_preset(Path(str(name)), label_of(agent_class), problem)
    presets = {"default": Preset(settings={})}
    if isinstance(agent_class, HasPresets):
        presets.update(agent_class.presets(problem))
    if name is None:
        tuned = presets.get("tuned", presets["default"])
        return (
            tuned
            if tuned.get("margins", problem.margins) == problem.margins
            else presets["default"]
        )
    if name not in presets:
        raise ValueError(
            checks.unknown(f"preset of {agent} on {problem.name}", name, list(presets))
        )
    return presets[name]


def read_preset(path: Path, agent: str, problem: Problem) -> Preset:
    """Read a preset's file, and refuse it if it says that it is for another plant or agent."""
    content = files.read_json(path, "`dpsgym tune` writes a preset.")
    if not isinstance(content.get("settings"), dict):
        raise ValueError(
            f"{path} is not a preset, or its search is unfinished. `dpsgym tune` writes one, and "
            "goes on where it stopped."
        )
    # A preset that was written by hand need not say what it is for.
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
        """Return the preset of the problem's scenario, or else of a scenario that it borrows."""
        by_scenario = self._presets.get(agent, {}).get(short_id(problem.env_id), {})
        for scenario in (problem.scenario, *problem.borrows):
            if scenario in by_scenario:
                return by_scenario[scenario]
        return None

    def store(self, agent: str, problem: Problem, preset: Preset) -> None:
        """Add a preset to the file, keeping any that another process has added meanwhile."""
        with files.locked(self.path):
            self._presets = self._read()
            by_env = self._presets.setdefault(agent, {})
            by_env.setdefault(short_id(problem.env_id), {})[problem.scenario] = preset
            files.write_text(self.path, json.dumps(self._presets, indent=1, sort_keys=True) + "\n")
