"""Tests of `dpsgym.envs`."""
