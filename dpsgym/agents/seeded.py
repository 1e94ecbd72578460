"""Several training seeds as one agent: policy files that fit a pattern, or a function of a seed.

Both classes stand in for an agent's class: calling one builds an agent, and its `variants` give the
settings that choose each seed.
"""

import glob
from collections.abc import Callable, Iterable
from pathlib import Path

from dpsgym._support import checks
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent, finished_policy, unfinished_run_error
from dpsgym.agents.protocol import NOT_STATED, Agent
from dpsgym.plants.catalogue import short_id
from dpsgym.tasks import Problem

PLANT_PLACEHOLDER = "{plant}"


def is_pattern(name: str) -> bool:
    """Return whether a name is a pattern of policy files, and not the path of a file."""
    has_wildcard = "*" in name or PLANT_PLACEHOLDER in name
    return name.endswith(".npz") and has_wildcard and not Path(name).is_file()


class PolicyFiles:
    """The policy files that fit a pattern, each of which is one training seed.

    In the pattern, `{plant}` stands for the plant's name, and `*` for any part of the name of a
    file or a folder.
    """

    knows = PolicyAgent.knows
    revision = PolicyAgent.revision

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern

    def _pattern_for(self, problem: Problem) -> str:
        return self.pattern.replace(PLANT_PLACEHOLDER, short_id(problem.env_id))

    def source_files(self, problem: Problem) -> list[Path]:
        """Return the files that fit the pattern, sorted by name."""
        # Only * is a wildcard, so glob's other special characters are escaped.
        literal_parts = self._pattern_for(problem).split("*")
        pattern = Path("*".join(glob.escape(part) for part in literal_parts))
        if pattern.name == "policy.npz":
            _refuse_runs_without_policy(pattern.parent)
        return sorted(Path(match) for match in glob.glob(str(pattern)))

    def variants(self, problem: Problem) -> list[dict[str, int]]:
        """Return the settings that choose each file."""
        return [{"run": index} for index in range(len(self.source_files(problem)))]

    def misfit(self, problem: Problem) -> str | None:
        """Return why the files cannot all run on a problem, or None if they can."""
        paths = self.source_files(problem)
        if not paths:
            return f"no file matches {self._pattern_for(problem)}"
        for path in paths:
            if reason := finished_policy(path).misfit(problem):
                return f"{path} is a match, and {reason}"
        return None

    def __call__(self, problem: Problem, run: int | None = None) -> PolicyAgent:
        """Build the agent of the file with the index `run`, or else of the best in validation."""
        paths = self.source_files(problem)
        if run is not None:
            return PolicyAgent(problem, paths[checks.whole("run", run, 0, len(paths) - 1)])
        best = min(map(Policy.load, paths), key=lambda policy: policy.rank)
        return PolicyAgent(problem, best)


def _refuse_runs_without_policy(folder_pattern: Path) -> None:
    """Refuse a training run that has saved no policy yet, since its seed would go unnoticed."""
    for settings_file in glob.glob(str(folder_pattern / "settings.json")):
        folder = Path(settings_file).parent
        if not (folder / "policy.npz").exists():
            raise unfinished_run_error(folder)


class Seeded:
    """A function that builds an agent from a training seed, with the seeds to give it."""

    def __init__(self, build: Callable[[Problem, int], Agent], seeds: list[int]) -> None:
        self._build = build
        self._seeds = seeds
        self.name = getattr(build, "__name__", "mine").replace("<lambda>", "mine")
        self.__module__ = build.__module__  # so that a result records the function's file
        self.revision = getattr(build, "revision", 1)
        self.knows = getattr(build, "knows", NOT_STATED)

    def variants(self, problem: Problem) -> list[dict[str, int]]:
        """Return the settings that choose each seed."""
        return [{"seed": seed} for seed in self._seeds]

    def __call__(self, problem: Problem, seed: int | None = None, truth: object = None) -> Agent:
        """Build the agent of a seed, by default of the first.

        `truth` is given only if the function says that it knows the true state, and is passed on.
        """
        if seed is None:
            seed = self._seeds[0]
        keywords = {} if truth is None else {"truth": truth}
        return self._build(problem, seed, **keywords)


def with_seeds(build: Callable[[Problem, int], Agent], seeds: Iterable[int]) -> Seeded:
    """Return one agent with several training seeds, for `evaluate`.

    `build(problem, seed)` gives the agent of each seed. It is called again for every ten episodes,
    so train beforehand, or keep what it trains.
    """
    if not callable(build) or not isinstance(seeds, Iterable):
        raise ValueError("Give a function and the seeds, as in with_seeds(build, range(3)).")
    checked_seeds = [checks.whole("A training seed", seed, 0, 2**63) for seed in seeds]
    if not checked_seeds or len(set(checked_seeds)) < len(checked_seeds):
        raise ValueError(f"Give at least one seed, and each once, not {checked_seeds}.")
    return Seeded(build, checked_seeds)
