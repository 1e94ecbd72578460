"""Where a scenario can take a plant, which a scheme with fixed steps must be ready for."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.stepper import Envelope
from dpsgym.envs.excursions import excursions
from dpsgym.experiments.seeds import training_seed
from dpsgym.tasks.setup import Setup

STATES = 128  # in an envelope

# These settle the random episodes that an envelope's states are taken from.
COPIES = 8
MOST_STEPS = 400
INPUT_DEVIATION = 0.3  # in half-ranges


def envelope_about(setup: Setup, profiles: Array) -> Envelope:
    """Return an envelope of some of these profiles, which have the shape (..., fields, nodes).

    Each is paired with a random corner of the box that the inputs and the parameters can reach.
    """
    plant = setup.problem.plant
    generator = np.random.default_rng(0)
    at_input_bounds = [plant.values(inputs) for inputs in plant.bounds]
    extremes = np.array([*at_input_bounds, *setup.parameter_sets])
    is_high = generator.random((STATES, extremes.shape[1])) < 0.5
    corners = np.where(is_high, extremes.max(axis=0), extremes.min(axis=0))
    states = generator.choice(profiles.reshape(-1, *profiles.shape[-2:]), STATES)
    return Envelope(states, corners)


def envelope_of(setup: Setup) -> Envelope:
    """Return an envelope of the states that random inputs lead to, on the solver's grid."""
    steps = min(setup.steps, MOST_STEPS)
    episodes = excursions(setup, COPIES, steps, INPUT_DEVIATION, training_seed(0))
    return envelope_about(setup, episodes.profiles)
