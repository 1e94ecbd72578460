"""Measured logs: reading them, replaying them on a plant, fitting it, and estimating from them."""
