"""Tests of `dpsgym.jax`."""
