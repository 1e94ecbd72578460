"""The schemes and the episode in JAX's array form, which has gradients and runs on any device."""
