"""SOAP is Adam in the eigenbases of its two factors, and so does not mind a rotation."""

import jax
import numpy as np
import optax
import scipy.stats

from dpsgym_baselines.learned.soap import scale_by_soap


def loss_after_training(transformation, rotation):
    """Minimise a quadratic whose curvatures span six decades, along the axes of `rotation`."""
    scales = (rotation * np.geomspace(1, 1e-3, 8)) @ rotation.T
    target = np.random.default_rng(1).normal(size=(8, 8))
    optimiser = optax.chain(
        transformation, optax.scale_by_schedule(optax.linear_schedule(-0.1, 0, 600))
    )

    def step(carry, key):
        weights, state = carry
        inputs = jax.random.normal(key, (16, 8)) @ scales
        gradient = jax.grad(lambda weights: ((inputs @ (weights - target)) ** 2).sum())(weights)
        steps, state = optimiser.update(gradient, state)
        return (weights + steps, state), None

    first = jax.numpy.zeros((8, 8))
    keys = jax.random.split(jax.random.key(0), 600)
    (weights, _), _ = jax.lax.scan(step, (first, optimiser.init(first)), keys)
    return float(((weights - target) ** 2).mean())


def test_it_finds_the_flat_directions_that_adam_misses_once_they_are_rotated():
    rotation = scipy.stats.ortho_group.rvs(8, random_state=0)
    aligned = loss_after_training(optax.scale_by_adam(b2=0.99), np.eye(8))
    rotated = loss_after_training(optax.scale_by_adam(b2=0.99), rotation)
    assert rotated > 20 * aligned
    assert loss_after_training(scale_by_soap(), rotation) < rotated / 5
