"""The settings of a training run."""

import dataclasses
from dataclasses import dataclass, field

from dpsgym import checks
from dpsgym.agents.policy import MAX_LAG
from dpsgym.files import Json

DEFAULTS: dict[str, Json] = {
    "ppo": {
        "steps": 450_000,
        "copies": 256,
        "learning_rate": 3e-3,
        "batch_size": 1024,
        "cost_knee": 3.0,
    },
    "sac": {
        "steps": 128_000,
        "copies": 64,
        "learning_rate": 8e-3,
        "batch_size": 256,
        "cost_knee": 0.6,
    },
}


@dataclass(frozen=True)
class TrainingSettings:
    """Everything that decides a run. A setting left at 0 takes the algorithm's default.

    Attributes:
        env: a plant's name, or `my_file.py:my_plant`.
        keywords: further keywords of `gym.make`.
        steps: environment steps, over all copies.
        copies: of the environment, stepped together.
        learning_rate: at the start; it falls linearly to 0.
        horizon: the discount's time constant, as a fraction of the plant's settling time.
        cost_knee: the step's cost, in the reward's units, past which it counts by its logarithm.
        exploration: the standard deviation of PPO's first actions.
        lags: the history, in steps before the present.
        hidden: the widths of the hidden layers.
        validations: how often the policy is scored and the run is saved.
        options: further arguments of the Stable-Baselines3 algorithm.
    """

    env: str
    algo: str = "ppo"
    scenario: str = "track"
    seed: int = 0
    keywords: Json = field(default_factory=dict)
    steps: int = 0
    copies: int = 0
    learning_rate: float = 0.0
    batch_size: int = 0
    horizon: float = 0.6
    cost_knee: float = 0.0
    exploration: float = 0.35
    lags: tuple[int, ...] = (1, 4)
    hidden: tuple[int, ...] = (64, 64)
    validations: int = 10
    validation_episodes: int = 32
    options: Json = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, default in DEFAULTS[checks.choice("algorithm", self.algo, DEFAULTS)].items():
            object.__setattr__(self, name, getattr(self, name) or default)
        limits = {"steps": 10**10, "copies": 4096, "batch_size": 2**20, "validations": 10_000}
        for name, limit in limits.items():
            checks.whole(name, getattr(self, name), 1, limit)
        checks.whole("seed", self.seed, 0, 2**31)
        for name in ("learning_rate", "horizon", "cost_knee", "exploration"):
            checks.positive(name, getattr(self, name))
        for name, limit in {"lags": MAX_LAG, "hidden": 4096}.items():
            if not checks.is_list(getattr(self, name)):
                raise ValueError(f"{name} must be a list of whole numbers.")
            sizes = [checks.whole(f"Each of {name}", n, 1, limit) for n in getattr(self, name)]
            object.__setattr__(self, name, tuple(sizes))

    def as_json(self) -> Json:
        return dataclasses.asdict(self) | {"lags": list(self.lags), "hidden": list(self.hidden)}
