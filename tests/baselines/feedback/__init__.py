"""Tests of `dpsgym_baselines.feedback`."""
