"""Tests of `dpsgym.cli`."""
