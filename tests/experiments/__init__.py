"""Tests of `dpsgym.experiments`."""
