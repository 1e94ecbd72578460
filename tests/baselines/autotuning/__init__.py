"""Tests of `dpsgym_baselines.autotuning`."""
