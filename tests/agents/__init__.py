"""Tests of `dpsgym.agents`."""
