"""The entry points of the automatic tuning, which keep each outcome in the cache on disk."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeVar

import threadpoolctl

from dpsgym._support import status
from dpsgym.agents.protocol import SettingValues
from dpsgym.loop_check.check import LoopCheck
from dpsgym.loop_check.failures import LoopFailure
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import AutotunedAgent
from dpsgym_baselines.autotuning.episodes import EPISODES
from dpsgym_baselines.autotuning.search import Autotuner, Tuning
from dpsgym_baselines.stored_designs import PACKAGE, stored_design

# A constraint is seldom broken, so its back-off takes more episodes. A feedback law's are quick.
BACK_OFF_EPISODES = 4 * EPISODES

T = TypeVar("T")


def autotune(agent_class: type[AutotunedAgent], problem: Problem) -> Tuning | LoopFailure:
    """Return settings with which the agent beats `hold` and settles, or else why none do."""
    return _best_tuning(class_to_tune(agent_class), problem)


@functools.lru_cache(maxsize=256)
def _best_tuning(agent_class: type[AutotunedAgent], problem: Problem) -> Tuning | LoopFailure:
    return _remembered(
        "tuning", agent_class, problem, {}, lambda: Autotuner(agent_class, problem).best_tuning()
    )


def margins_reached(
    agent_class: type[AutotunedAgent], problem: Problem, settings: SettingValues
) -> float | LoopFailure:
    """Return the fraction of the margins under which these settings pass the loop check."""

    def check() -> float | LoopFailure:
        return LoopCheck(problem).margins_reached(agent_class(problem, **settings))

    return _remembered("checking", agent_class, problem, settings, check)


def autotune_back_off(
    agent_class: type[AutotunedAgent], problem: Problem, tuning: SettingValues
) -> float:
    """Return the `back_off` with which a feedback law with this tuning has the least loss."""

    tuned_class = class_to_tune(agent_class)

    def search() -> float:
        return Autotuner(tuned_class, problem).best_back_off(tuning, "back_off", BACK_OFF_EPISODES)

    return _remembered("choosing the back-off of", tuned_class, problem, tuning, search)


def class_to_tune(agent_class: type[AutotunedAgent]) -> type[AutotunedAgent]:
    """Return the class that has written the agent's `candidates`, or else its built-in base.

    So a user's subclass that adds no candidates, and may have any constructor, is not itself built.
    """
    return next(
        base for base in agent_class.__mro__ if "candidates" in vars(base) or _is_built_in(base)
    )


def _is_built_in(agent_class: type) -> bool:
    return agent_class.__module__.startswith(f"{PACKAGE}.")


def _remembered(
    job: str,
    agent_class: type[AutotunedAgent],
    problem: Problem,
    settings: SettingValues,
    work: Callable[[], T],
) -> T:
    """Return the outcome of a job, such as "tuning", from the cache, or else do its work."""

    def run() -> T:
        with (
            status.waiting_for(f"{job} {agent_class.name}"),
            warnings.catch_warnings(action="ignore"),
            # On a busy machine, BLAS's threads make small designs over ten times slower.
            threadpoolctl.threadpool_limits(1),
        ):
            return work()

    if not _is_built_in(agent_class):  # The cache cannot tell when a user's code changes.
        return run()
    return stored_design(f"{job} {agent_class.name}", problem, sorted(settings.items()), run)
