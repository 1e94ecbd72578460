"""Steps a second in JAX, forward and with gradients, beside numba's batch and Pendulum-v1."""

import os

import gymnasium as gym
import jax
import numpy as np
from measured import keep
from timing import best_of, pendulum_seconds, step_seconds

import dpsgym.jax

COPIES = 32
STEPS = 40
PLANTS = {"CounterFlowPFR": (2, 4), "Bleaching": (2, 8), "Canal": (4, 2)}  # with a coarsening


def seconds(env):
    """Yield the seconds of one step, first forward and then with the gradient by the actions."""

    def returned(actions, draw):
        def step(state, action):
            state, obs, reward, *_ = env.step(state, action)
            return state, reward + 1e-9 * obs.sum()  # so that observing is not compiled away

        return jax.lax.scan(step, env.reset(draw)[0], actions)[1].sum()

    draws = env.draw(list(range(COPIES)))
    actions = np.random.default_rng(0).uniform(
        -1, 1, (COPIES, STEPS, len(env.problem.plant.inputs))
    )
    for function in (returned, jax.grad(returned)):
        compiled = jax.jit(jax.vmap(function)).lower(actions, draws).compile()
        yield best_of(lambda run=compiled: run(actions, draws).block_until_ready()) / COPIES / STEPS


def rate(step_time):
    """Return the steps a second as text, rounded to two digits."""
    rounded = float(f"{1 / step_time:.2g}")
    return f"{rounded:,.0f}"


def table():
    """Yield the header, and a row of steps a second for each plant."""
    yield [
        "Plant",
        "Pendulum-v1",
        "numba's batch",
        "JAX",
        "With gradients",
        "Coarse JAX",
        "With gradients",
    ]
    for plant, coarsen in PLANTS.items():
        batch = step_seconds(gym.make_vec(f"dps/{plant}-v0", COPIES), 240) / COPIES
        times = [pendulum_seconds(), batch]
        times.extend(seconds(dpsgym.jax.make(plant, coarsen=1)))
        times.extend(seconds(dpsgym.jax.make(plant, coarsen=coarsen)))
        yield [f"{plant}, {coarsen}", *map(rate, times)]


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    keep("gradients", table())
