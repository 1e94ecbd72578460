"""The tests, in folders that mirror the packages.

Each folder is a package, so that `tests/jax` cannot shadow JAX and files may share a name.
"""
