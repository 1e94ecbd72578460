"""Tests of `dpsgym.deploy`."""
