"""Marks that choose a test's plants, and which of them `make test` runs."""

import pytest


def mostly_slow(cases, *quick):
    """Return the cases as a test's parameters, of which `make test` runs only the `quick` ones."""
    return [case if case in quick else slow(case) for case in cases]


def slow(case):
    """Mark a test's parameter, or a tuple of several, so that only `make test-slow` runs it."""
    return pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)
