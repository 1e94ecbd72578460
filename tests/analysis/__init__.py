"""Tests of `dpsgym.analysis`."""
