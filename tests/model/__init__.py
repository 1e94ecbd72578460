"""Tests of `dpsgym.model`."""
