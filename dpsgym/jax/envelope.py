"""Where a scenario can take a plant, which a scheme with fixed steps must be ready for."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.stepper import Envelope
from dpsgym.envs.excursions import excursions
from dpsgym.experiments.seeds import training_seed
from dpsgym.tasks.setup import Setup

STATES = 128
COPIES = 8
MOST_STEPS = 400
SIZE = 0.3  # of the random inputs, in half-ranges


def envelope_about(setup: Setup, profiles: Array) -> Envelope:
    """Some of a stack of profiles, each with a random corner of the inputs and the parameters."""
    plant = setup.problem.plant
    generator = np.random.default_rng(0)
    extremes = np.array([*map(plant.values, plant.bounds), *setup.parameter_sets])
    is_high = generator.random((STATES, extremes.shape[1])) < 0.5
    corners = np.where(is_high, extremes.max(axis=0), extremes.min(axis=0))
    return Envelope(generator.choice(profiles.reshape(-1, *profiles.shape[-2:]), STATES), corners)


def envelope_of(setup: Setup) -> Envelope:
    """About the states that random inputs lead to, on the solver's grid."""
    seen = excursions(setup, COPIES, min(setup.steps, MOST_STEPS), SIZE, training_seed(0))
    return envelope_about(setup, seen.profiles)
