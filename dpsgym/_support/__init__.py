"""Helpers that know nothing of plants: checks, files, the cache, and loading code."""
