"""Tests of `dpsgym.reports`."""
