"""Tests of `dpsgym.nominal`."""
