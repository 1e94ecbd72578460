"""Keeps what the baselines have worked out for a problem in the cache on disk."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from dpsgym._support import cache
from dpsgym._support.digests import digest
from dpsgym.tasks import Problem

PACKAGE = "dpsgym_baselines"
_CODE = cache.package_source(PACKAGE)

T = TypeVar("T")


def stored_design(job: str, problem: Problem, options: object, work: Callable[[], T]) -> T:
    """Return the outcome of `work()`, from the cache if the job was done for the same problem.

    Args:
        job: what is worked out, such as "tuning pid".
        options: whatever else the outcome depends on. Its `repr` is part of the key.
    """
    # The file's name leaves out the values, so that a sweep of them does not fill the disk.
    task = problem.plant.structure, problem.scenario, problem.sensors.names, problem.is_economic
    file_name = f"design-{digest(repr((task, job)))}.choice"
    facts = replace(problem, name="", steps=0), options
    return cache.remembered(file_name, facts, work, _CODE)
