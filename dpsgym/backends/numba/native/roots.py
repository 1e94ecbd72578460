"""The compiled form of `discretise.roots`, which generated routines call."""

import math

from dpsgym.backends.numba.native.jit import inlined
from dpsgym.discretise import roots
from dpsgym.discretise.roots import DISTANCE, FOUND, TRIAL, Search


@inlined
def _chosen(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


advanced = inlined(roots.stepping_rule(_chosen))
goes_on = inlined(roots.goes_on)


@inlined
def root_of(search: Search, is_strict: bool) -> float:
    """Return where a search has ended. If that is no root, a strict search gives NaN."""
    return math.nan if is_strict and search[DISTANCE] > FOUND else search[TRIAL]
