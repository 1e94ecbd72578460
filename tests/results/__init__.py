"""Tests of `dpsgym.results`."""
