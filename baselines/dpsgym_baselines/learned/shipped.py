"""The trained policies that come with the package."""

import functools
from pathlib import Path
from typing import ClassVar

from dpsgym._support import checks
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.plants.catalogue import short_id
from dpsgym.tasks import Problem

FOLDER = Path(__file__).parent / "policies"

_load = functools.lru_cache(maxsize=32)(Policy.load)


def _training_seed(policy: Policy) -> int:
    return policy.about["settings"]["seed"]


class Shipped(PolicyAgent):
    """A shipped policy of the algorithm `name`, for the problem's plant and scenario.

    Args:
        seed: the training seed. The default is the seed that was best in validation.
    """

    name: ClassVar[str]

    def __init__(self, problem: Problem, seed: int | None = None) -> None:
        policies = [_load(path) for path in self.source_files(problem)]
        if not policies:
            raise ValueError(f"{self.name} does not fit {problem.name}: {self.misfit(problem)}.")
        if seed is None:
            chosen = min(policies, key=lambda policy: policy.validation_loss)
        else:
            by_seed = {str(_training_seed(policy)): policy for policy in policies}
            chosen = by_seed[checks.choice("training seed", str(seed), list(by_seed))]
        super().__init__(problem, chosen)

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
    revision = 1


class SAC(Shipped):
    """A policy trained by the soft actor-critic."""

    name = "sac"
    revision = 1


class Imitation(Shipped):
    """A policy that imitates a teacher, trained by DAgger."""

    name = "imitation"
    revision = 1


class DPC(Shipped):
    """A recurrent policy trained by differentiable predictive control."""

    name = "dpc"
    revision = 1


def ship(policy: Path, run_name: str) -> None:
    """Add a trained policy to those that this copy of the package comes with."""
    Policy.load(policy).save(FOLDER / f"{run_name}.npz")
