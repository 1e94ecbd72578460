"""The settings of a training run."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path

from dpsgym._support import checks
from dpsgym._support.files import Json
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.policy import MAX_LAG
from dpsgym.plants.registry import find_benchmark
from dpsgym.results.budgets import CURVE_EPISODES

DEFAULTS: dict[str, dict[str, Json]] = {
    "plain": {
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
    },
    "memory": {
        "ppo": {
            "steps": 1_600_000,
            "copies": 256,
            "learning_rate": 4e-3,
            "batch_size": 512,
            "cost_knee": 0.003,
            "exploration": 0.2,
        },
        "sac": {
            "steps": 400_000,
            "copies": 256,
            "learning_rate": 1e-2,
            "batch_size": 128,
            "cost_knee": 0.003,
        },
        "imitation": {
            "steps": 6_000,
            "copies": 1,
            "learning_rate": 3e-3,
            "batch_size": 128,
            "cost_knee": 1.0,
            "exploration": 0.04,
            "validations": 3,
        },
    },
}
MEMORY: Json = {
    "lags": (),
    "rates": (1.0, 0.4, 0.12),
    "previews": 6,
    "increment": 0.7,
    "horizon": 0.35,
    "validations": 6,
}
# Where the setpoints jump, errors are larger and inputs must jump too.
JUMPS: dict[str, Json] = {
    "ppo": {"steps": 800_000, "cost_knee": 0.1, "increment": 0.0},
    "sac": {"steps": 200_000, "cost_knee": 0.1, "increment": 1.5},
    "imitation": {"increment": 2.0},
}
# The share of the usual steps on plants that are slow to simulate, by algorithm and plant.
SHARES = json.loads((Path(__file__).parents[1] / "presets/step_shares.json").read_bytes())


def _memory_defaults(env: str, algo: str, ramps: bool) -> Json:
    found = MEMORY | DEFAULTS["memory"][algo] | ({} if ramps else JUMPS[algo])
    share = SHARES.get(algo, {}).get(find_benchmark(env).name, 1)
    return found | {"steps": round(share * found["steps"])}


@dataclass(frozen=True)
class TrainingSettings:
    """Everything that decides a run. A setting left at 0 takes the algorithm's default.

    The defaults shown are the plain method's. `train` starts from those of the run's `method`.

    Attributes:
        env: a plant's name, or `my_file.py:my_plant`.
        keywords: further keywords of `gym.make`.
        steps: environment steps, over all copies. For imitation, the teacher's moves.
        copies: of the environment, stepped together.
        learning_rate: at the start; it falls linearly to 0.
        horizon: the discount's time constant, as a fraction of the plant's settling time.
        cost_knee: the step's cost, in the reward's units, past which it counts by its logarithm.
        exploration: the standard deviation of the first actions, or of the noise on a teacher's.
        lags: the history, in steps before the present.
        hidden: the widths of the hidden layers.
        validations: how often the policy is scored and the run is saved.
        options: further arguments of the Stable-Baselines3 algorithm.
        method: "memory", which `train` takes for ramped setpoints and imitation, or "plain".
        rates: of the running averages that the policy sees, per step.
        previews: how many of the previewed setpoints it sees, at geometrically spaced steps.
        increment: the largest change of an input that it commands, in half-ranges. With 0 it
            commands the input itself.
        teacher: the agent that imitation learns from.
    """

    env: str
    algo: str = "ppo"
    scenario: str = DEFAULT_SCENARIO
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
    validation_episodes: int = CURVE_EPISODES
    options: Json = field(default_factory=dict)
    method: str = "plain"
    rates: tuple[float, ...] = ()
    previews: int = 0
    increment: float = 0.0
    teacher: str = "nmpc"

    @classmethod
    def usual(cls, env: str, given: Json) -> "TrainingSettings":
        """The `given` settings, over the defaults of their method."""
        checks.keywords("setting", given, [f.name for f in dataclasses.fields(cls)])
        algo = checks.choice("algorithm", given.get("algo", cls.algo), DEFAULTS["memory"])
        scenarios = find_benchmark(env).scenarios
        ramps = scenarios[
            checks.choice("scenario", given.get("scenario", cls.scenario), scenarios)
        ].ramps
        method = given.get("method", "memory" if ramps or algo == "imitation" else "plain")
        defaults = _memory_defaults(env, algo, ramps) if method == "memory" else {}
        return cls(env, **defaults | given | {"method": method})

    def __post_init__(self) -> None:
        algorithms = DEFAULTS[checks.choice("method", self.method, DEFAULTS)]
        algo = checks.choice(f"algorithm of the {self.method} method", self.algo, algorithms)
        for name, default in algorithms[algo].items():
            if getattr(self, name) == getattr(TrainingSettings, name) == 0:
                object.__setattr__(self, name, default)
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
        if not checks.is_list(self.rates):
            raise ValueError("rates must be a list of numbers.")
        rates = [checks.number("Each of rates", rate, 1e-6, 1) for rate in self.rates]
        object.__setattr__(self, "rates", tuple(rates))
        checks.whole("previews", self.previews, 0, 1000)
        checks.number("increment", self.increment, 0, 2)
        if self.algo == "imitation" and self.options:
            raise ValueError("options go to Stable-Baselines3, which imitation does not use.")
        if self.algo != "imitation" and self.teacher != TrainingSettings.teacher:
            raise ValueError(f"{self.algo} has no teacher. Choose the algorithm imitation.")

    @property
    def env_keywords(self) -> Json:
        return {"scenario": self.scenario, **self.keywords}

    def as_json(self) -> Json:
        lists = {name: list(getattr(self, name)) for name in ("lags", "hidden", "rates")}
        return dataclasses.asdict(self) | lists
