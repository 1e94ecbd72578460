"""The trained policies that come with the package."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

from dpsgym._support import checks
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.plants.catalogue import short_id
from dpsgym.tasks import Problem

FOLDER = Path(__file__).parent / "policies"

# What `tune` searches for both PPO and SAC.
_REINFORCEMENT_SPACE: SearchSpace = {
    "learning_rate": (1e-3, 0.02, "log"),
    "horizon": (0.15, 2.0, "log"),
    "cost_knee": (1e-3, 3.0, "log"),
    "exploration": (0.05, 0.5, "log"),
    "increment": [0.0, 0.35, 0.7, 1.5],
}

_load = functools.lru_cache(maxsize=32)(Policy.load)


def _training_seed(policy: Policy) -> int:
    return policy.about["settings"]["seed"]


class Shipped(PolicyAgent):
    """A shipped policy of the algorithm `name`, for the problem's plant and scenario.

    Args:
        seed: the training seed. The default is the best in validation, of the seeds that reached
            the most of the margins.
    """

    name: ClassVar[str]
    training_space: ClassVar[SearchSpace]

    def __init__(self, problem: Problem, seed: int | None = None) -> None:
        policies = [_load(path) for path in self.source_files(problem)]
        if not policies:
            raise ValueError(f"{self.name} does not fit {problem.name}: {self.misfit(problem)}.")
        if seed is None:
            chosen = min(policies, key=lambda policy: policy.rank)
        else:
            by_seed = {str(_training_seed(policy)): policy for policy in policies}
            chosen = by_seed[checks.choice("training seed", str(seed), list(by_seed))]
        super().__init__(problem, chosen)

    @classmethod
    def train(
        cls, env: str, out: Path, progress: Callable[[int, int], None], settings: SettingValues
    ) -> Path:
        """Train a policy of this algorithm, and return its path."""
        from dpsgym_baselines.learned import training  # which is slow to import

        return training.train(env, out, progress, algo=cls.name, **settings)

    @classmethod
    def source_files(cls, problem: Problem) -> list[Path]:
        """Return each seed's file for the scenario, or else for a scenario that it borrows from."""
        plant = short_id(problem.env_id)
        for scenario in (problem.scenario, *problem.borrows):
            paths = sorted(FOLDER.glob(f"{plant}-{scenario}-{cls.name}-*.npz"))
            if paths:
                return paths
        return []

    @classmethod
    def variants(cls, problem: Problem) -> list[dict[str, int]]:
        """Return the settings that choose each of the shipped training seeds."""
        return [{"seed": _training_seed(_load(path))} for path in cls.source_files(problem)]

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Return why no shipped policy fits the problem, or None if one does."""
        paths = cls.source_files(problem)
        if not paths:
            return "no policy is shipped for this plant and scenario; train one with `dpsgym train`"
        return _load(paths[0]).misfit(problem)


class PPO(Shipped):
    """A policy trained by proximal policy optimisation."""

    name = "ppo"
    training_space = _REINFORCEMENT_SPACE
    revision = 1


class SAC(Shipped):
    """A policy trained by the soft actor-critic."""

    name = "sac"
    training_space = _REINFORCEMENT_SPACE
    revision = 1


class Imitation(Shipped):
    """A policy that imitates a teacher, trained by DAgger."""

    name = "imitation"
    training_space: ClassVar[SearchSpace] = {
        "learning_rate": (1e-3, 0.01, "log"),
        "exploration": (0.01, 0.2, "log"),
        "increment": [0.35, 0.7, 2.0],
    }
    revision = 1


class DPC(Shipped):
    """A recurrent policy trained by differentiable predictive control."""

    name = "dpc"
    training_space: ClassVar[SearchSpace] = {
        "learning_rate": (3e-3, 0.04, "log"),
        "increment": [0.35, 0.7, 2.0],
        "integral_rate": (0.3, 1.5, "log"),
    }
    revision = 1


def ship(policy: Path, run_name: str) -> None:
    """Add a trained policy to those that this copy of the package comes with."""
    Policy.load(policy).save(FOLDER / f"{run_name}.npz")
