"""Tests of `dpsgym.discretise`."""
