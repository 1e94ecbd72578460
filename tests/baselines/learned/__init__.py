"""Tests of `dpsgym_baselines.learned`."""
