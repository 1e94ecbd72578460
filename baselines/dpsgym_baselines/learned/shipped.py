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


class Shipped(PolicyAgent):
    """The training seed that was best in validation, or `seed`."""

    name: ClassVar[str]

    def __init__(self, problem: Problem, seed: int | None = None) -> None:
        policies = {p.about["settings"]["seed"]: p for p in map(_load, self.source_files(problem))}
        if not policies:
            raise ValueError(f"{self.name} does not fit {problem.name}: {self.misfit(problem)}.")
        if seed is None:
            seed = min(policies, key=lambda known: policies[known].validation_loss)
        checks.choice("training seed", str(seed), list(map(str, policies)))
        super().__init__(problem, policies[int(seed)])

    @classmethod
    def source_files(cls, problem: Problem) -> list[Path]:
        found = (
            sorted(FOLDER.glob(f"{short_id(problem.env_id)}-{scenario}-{cls.name}-*.npz"))
            for scenario in (problem.scenario, *problem.borrows)
        )
        return next(filter(None, found), [])

    @classmethod
    def variants(cls, problem: Problem) -> list[dict[str, int]]:
        return [
            {"seed": _load(path).about["settings"]["seed"]} for path in cls.source_files(problem)
        ]

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        paths = cls.source_files(problem)
        if not paths:
            return "no policy is shipped for this plant and scenario; train one with `dpsgym train`"
        return _load(paths[0]).misfit(problem)


class PPO(Shipped):
    name = "ppo"
    revision = 1


class SAC(Shipped):
    name = "sac"
    revision = 1


class Imitation(Shipped):
    name = "imitation"
    revision = 1


class DPC(Shipped):
    name = "dpc"
    revision = 1


def ship(policy: Path, run_name: str) -> None:
    """Make a trained policy one of those that this copy of the package comes with."""
    Policy.load(policy).save(FOLDER / f"{run_name}.npz")
