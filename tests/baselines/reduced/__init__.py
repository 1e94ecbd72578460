"""Tests of `dpsgym_baselines.reduced`."""
