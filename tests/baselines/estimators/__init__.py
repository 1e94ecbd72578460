"""Tests of `dpsgym_baselines.estimators`."""
