"""Several training seeds as one agent: policy files that fit a pattern, or a function of a seed."""

import glob
from collections.abc import Callable, Iterable
from pathlib import Path

from dpsgym._support import checks
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent, finished_policy, unfinished
from dpsgym.agents.protocol import NOT_STATED, Agent
from dpsgym.plants.catalogue import short_id
from dpsgym.tasks import Problem

PLANT = "{plant}"


def is_pattern(name: str) -> bool:
    return name.endswith(".npz") and ("*" in name or PLANT in name) and not Path(name).is_file()


class PolicyFiles:
    """`{plant}` stands for the plant's name, and `*` for any part of a file's or folder's."""

    knows = PolicyAgent.knows
    revision = PolicyAgent.revision

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern

    def _pattern_for(self, problem: Problem) -> str:
        return self.pattern.replace(PLANT, short_id(problem.env_id))

    def source_files(self, problem: Problem) -> list[Path]:
        parts = map(glob.escape, self._pattern_for(problem).split("*"))
        pattern = Path("*".join(parts))
        for settings in map(Path, glob.glob(str(pattern.with_name("settings.json")))):
            if pattern.name == "policy.npz" and not settings.with_name(pattern.name).exists():
                raise unfinished(settings.parent)
        return sorted(map(Path, glob.glob(str(pattern))))

    def variants(self, problem: Problem) -> list[dict[str, int]]:
        return [{"run": k} for k in range(len(self.source_files(problem)))]

    def misfit(self, problem: Problem) -> str | None:
        if not (paths := self.source_files(problem)):
            return f"no file matches {self._pattern_for(problem)}"
        reasons = ((path, finished_policy(path).misfit(problem)) for path in paths)
        return next((f"{path} is a match, and {why}" for path, why in reasons if why), None)

    def __call__(self, problem: Problem, run: int | None = None) -> PolicyAgent:
        """The file at place `run` by name, or else the one that was best in validation."""
        paths = self.source_files(problem)
        if run is not None:
            return PolicyAgent(problem, paths[checks.whole("run", run, 0, len(paths) - 1)])
        best = min(map(Policy.load, paths), key=lambda policy: policy.validation_loss)
        return PolicyAgent(problem, best)


class Seeded:
    def __init__(self, build: Callable[[Problem, int], Agent], seeds: list[int]) -> None:
        self._build = build
        self._seeds = seeds
        self.name = getattr(build, "__name__", "mine").replace("<lambda>", "mine")
        self.__module__ = build.__module__  # whose files a result then records
        self.revision = getattr(build, "revision", 1)
        self.knows = getattr(build, "knows", NOT_STATED)

    def variants(self, problem: Problem) -> list[dict[str, int]]:
        return [{"seed": seed} for seed in self._seeds]

    def __call__(self, problem: Problem, seed: int | None = None, truth: object = None) -> Agent:
        told = {} if truth is None else {"truth": truth}
        return self._build(problem, self._seeds[0] if seed is None else seed, **told)


def with_seeds(build: Callable[[Problem, int], Agent], seeds: Iterable[int]) -> Seeded:
    """One agent with several training seeds, for `evaluate`. `build(problem, seed)` gives each.

    It is called again for every ten episodes, so train beforehand, or keep what it trains.
    """
    if not callable(build) or not isinstance(seeds, Iterable):
        raise ValueError("Give a function and the seeds, as in with_seeds(build, range(3)).")
    chosen = [checks.whole("A training seed", seed, 0, 2**63) for seed in seeds]
    if not chosen or len({*chosen}) < len(chosen):
        raise ValueError(f"Give at least one seed, and each once, not {chosen}.")
    return Seeded(build, chosen)
