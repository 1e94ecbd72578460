"""Tests of `dpsgym.backends`."""
