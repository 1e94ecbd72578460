"""Tests of `dpsgym.plants`."""
