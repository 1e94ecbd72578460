"""PPO from an outside library, with the plant and the learner in one compiled JAX program.

pip install -e ".[jax]" rejax
python examples/train_in_jax.py
"""

import jax
import numpy as np
from rejax import PPO

import dpsgym
import dpsgym.jax

PLANT = "HeatExchanger"

env = dpsgym.jax.make(PLANT, mismatch="spread", coarsen=(16, 2)).gymnax(pool=256)
ppo = PPO.create(
    env=env,
    env_params=env.default_params,
    total_timesteps=300_000,
    eval_freq=300_000,
    num_envs=64,
    num_steps=16,
    num_epochs=4,
    num_minibatches=4,
    learning_rate=1e-3,
    gamma=0.9,
    ent_coef=0.0,
    normalize_observations=True,
    skip_initial_evaluation=True,
).replace(eval_callback=lambda *_: ())  # the policy is scored below, on the plant itself
trained, _ = jax.jit(ppo.train)(jax.random.PRNGKey(0))


class Learned:
    """The policy as an agent, so that it is scored on the plant itself."""

    def __init__(self, problem):
        self.policy = jax.jit(ppo.make_act(trained))

    def reset(self):
        self.key = jax.random.PRNGKey(0)

    def act(self, obs):
        self.key, key = jax.random.split(self.key)
        return np.atleast_1d(self.policy(obs, key))  # rejax squeezes a single input away


for result in dpsgym.evaluate(PLANT, [Learned, "hold"], seeds="validation", episodes=10):
    print(f"{result.agent}: loss {result.loss:.3g}")
