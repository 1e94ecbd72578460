"""Tests of `dpsgym.tasks`."""
