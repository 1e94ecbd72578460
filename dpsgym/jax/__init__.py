"""The environments as pure functions in JAX, with gradients. It needs the extra "jax"."""

from dpsgym._support import checks

checks.installed("dpsgym.jax", ".[jax]", "jax")

from dpsgym.jax.env import EnvState, JaxEnv, make  # noqa: E402

__all__ = ["EnvState", "JaxEnv", "make"]
