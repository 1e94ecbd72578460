"""Tests of `dpsgym_baselines.nominal`."""
