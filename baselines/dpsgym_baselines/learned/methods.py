"""The two sets of values that a learner starts from. The code that reads them is the same."""

import math
from dataclasses import dataclass

from dpsgym._support.files import Json


@dataclass(frozen=True)
class Method:
    """
    Attributes:
        settings: the defaults of `TrainingSettings`, by algorithm.
        jumps: those that differ where the setpoints do not ramp, as in `track` and `economise`.
        arguments: of Stable-Baselines3's algorithms.
        least_spread: of a feature, so that what never varies is not magnified.
        least_past_spreads: of a past value, as a fraction of the present one's; and of a past
            setpoint, which tells little.
        whitening: the power of the features' covariance that they are divided by.
        reward_gains: the reward's factor is these times `cost_knee`, and times 1 - the discount.
        steps_an_update: of SAC's critics.
        entropy: that SAC aims at, for each input.
        starts_gently: whether SAC's first actions are small, and vary by `exploration`.
    """

    settings: dict[str, Json]
    jumps: dict[str, Json]
    arguments: dict[str, Json]
    least_spread: float
    least_past_spreads: tuple[float, float]
    whitening: float
    reward_gains: tuple[float, float]
    steps_an_update: float
    entropy: float
    starts_gently: bool


def _budget(steps: int, copies: int, learning_rate: float, batch_size: int, knee: float) -> Json:
    sizes = {"steps": steps, "copies": copies, "batch_size": batch_size}
    return sizes | {"learning_rate": learning_rate, "cost_knee": knee}


PLAIN = Method(
    settings={
        "ppo": _budget(450_000, 256, 3e-3, 1024, 3.0),
        "sac": _budget(128_000, 64, 8e-3, 256, 0.6),
    },
    jumps={},
    arguments={
        "ppo": {"n_steps": 16, "n_epochs": 3, "gae_lambda": 0.88},
        "sac": {"tau": 0.1, "ent_coef": 0.003},
    },
    least_spread=0.1,
    least_past_spreads=(0.5, 2.0),
    whitening=0.0,
    reward_gains=(0.3, 0.0),
    steps_an_update=math.inf,
    entropy=-1.0,
    starts_gently=False,
)

_HISTORY: Json = {
    "lags": (),
    "rates": (1.0, 0.4, 0.12),
    "previews": 6,
    "increment": 0.7,
    "horizon": 0.35,
    "validations": 6,
}
MEMORY = Method(
    settings={
        "ppo": _HISTORY | _budget(1_600_000, 256, 4e-3, 512, 0.003) | {"exploration": 0.2},
        "sac": _HISTORY | _budget(400_000, 256, 1e-2, 128, 0.003) | {"updates": "compiled"},
        "imitation": _HISTORY
        | _budget(6_000, 1, 3e-3, 128, 1.0)
        | {"exploration": 0.04, "validations": 3},
        "dpc": _HISTORY
        | _budget(2_000_000, 16, 0.012, 1, 1.0)
        | {"rates": (), "previews": 10, "hidden": (32, 32)},
    },
    # Errors are larger there, and inputs must jump too.
    jumps={
        "ppo": {"steps": 800_000, "cost_knee": 0.1, "increment": 0.0},
        "sac": {"steps": 200_000, "cost_knee": 0.1, "increment": 1.5},
        "imitation": {"increment": 2.0},
        "dpc": {"increment": 2.0},
    },
    arguments={
        "ppo": {"n_steps": 8, "n_epochs": 3, "gae_lambda": 0.5},
        "sac": {"tau": 0.25, "ent_coef": "auto_0.006", "target_update_interval": 4},
    },
    least_spread=0.02,
    least_past_spreads=(0.0, 0.0),
    whitening=0.5,
    reward_gains=(0.0, 3.0),
    steps_an_update=11,
    entropy=-2.5,
    starts_gently=True,
)
METHODS = {"plain": PLAIN, "memory": MEMORY}
