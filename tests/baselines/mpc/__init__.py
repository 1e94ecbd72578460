"""Tests of `dpsgym_baselines.mpc`."""
