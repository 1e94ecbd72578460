"""Cheaper schemes, which controllers predict with."""
