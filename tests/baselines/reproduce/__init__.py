"""Tests of `dpsgym_baselines.reproduce`."""
