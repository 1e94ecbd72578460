"""Tests of `dpsgym.logs`."""
