"""Tests of `dpsgym._support`."""
