"""The two training methods, `plain` and `memory`, which differ only in their values.

This module has the values that no setting changes. The defaults of those that are settings are in
`settings.py`.
"""

import math
from dataclasses import dataclass

from dpsgym._support.files import Json


@dataclass(frozen=True)
class Method:
    """How a method scales the features and the rewards, and how it sets up PPO and SAC.

    Attributes:
        arguments: further arguments of Stable-Baselines3's algorithms, by algorithm.
        least_spread: the least spread that a feature is divided by, so that a feature that never
            varies is not magnified.
        least_past_fraction: the least spread of a past value, as a fraction of the present value's.
        least_past_setpoint_spread: the least spread of a past setpoint, which tells little.
        whitening: the features are divided by this power of their covariance. With 0.5 they are
            whitened, and with 0 they are only standardised.
        knee_gain, discount_gain: the reward is multiplied by
            knee_gain * cost_knee + discount_gain * (1 - discount).
        steps_per_update: the environment steps for each gradient step of SAC's critics. With
            infinity there is one gradient step for each step of all the copies.
        entropy: SAC's target entropy, for each input.
        starts_gently: whether SAC's first actions are small, and vary by `exploration`.
    """

    arguments: dict[str, Json]
    least_spread: float
    least_past_fraction: float
    least_past_setpoint_spread: float
    whitening: float
    knee_gain: float
    discount_gain: float
    steps_per_update: float
    entropy: float
    starts_gently: bool


METHODS = {
    "plain": Method(
        arguments={
            "ppo": {"n_steps": 16, "n_epochs": 3, "gae_lambda": 0.88},
            "sac": {"tau": 0.1, "ent_coef": 0.003},
        },
        least_spread=0.1,
        least_past_fraction=0.5,
        least_past_setpoint_spread=2.0,
        whitening=0.0,
        knee_gain=0.3,
        discount_gain=0.0,
        steps_per_update=math.inf,
        entropy=-1.0,
        starts_gently=False,
    ),
    "memory": Method(
        arguments={
            "ppo": {"n_steps": 8, "n_epochs": 3, "gae_lambda": 0.5},
            "sac": {"tau": 0.25, "ent_coef": "auto_0.006", "target_update_interval": 4},
        },
        least_spread=0.02,
        least_past_fraction=0.0,
        least_past_setpoint_spread=0.0,
        whitening=0.5,
        knee_gain=0.0,
        discount_gain=3.0,
        steps_per_update=11,
        entropy=-2.5,
        starts_gently=True,
    ),
}
