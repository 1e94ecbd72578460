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
from dpsgym_baselines.learned.methods import MEMORY, METHODS, PLAIN

# The memory method's share of its usual steps on plants that are slow to simulate, by algorithm.
SHARES = json.loads((Path(__file__).parents[1] / "presets/step_shares.json").read_bytes())
UNUSED = {
    "ppo": ["teacher", "updates"],
    "sac": ["teacher"],
    "imitation": ["options", "updates"],
    "dpc": [
        "teacher",
        "updates",
        "options",
        "batch_size",
        "horizon",
        "cost_knee",
        "exploration",
        "lags",
    ],
}
# What SAC's compiled updates heed, or have nothing to do with.
COMPILED_OPTIONS = {
    *("action_noise", "batch_size", "buffer_size", "ent_coef", "gamma", "gradient_steps"),
    *("learning_rate", "learning_starts", "target_entropy", "target_update_interval", "tau"),
    *("train_freq", "verbose"),
}


@dataclass(frozen=True)
class TrainingSettings:
    """Everything that decides a run. A setting left at 0 takes the algorithm's default.

    The defaults shown are the plain method's. `train` starts from those of the run's `method`.

    Attributes:
        env: a plant's name, or `my_file.py:my_plant`.
        algo: "ppo", "sac", "imitation" or "dpc".
        keywords: further keywords of `gym.make`.
        steps: environment steps, over all copies. For imitation, the teacher's moves.
        copies: of the environment, stepped together.
        learning_rate: at the start; it falls to 0.
        horizon: the discount's time constant, as a fraction of the plant's settling time.
        cost_knee: the step's cost, in the reward's units, past which it counts by its logarithm.
        exploration: the standard deviation of the first actions, or of the noise on a teacher's.
        lags: the history, in steps before the present.
        hidden: the widths of the hidden layers. For dpc, the first is its recurrent cell's.
        validations: how often the policy is scored and the run is saved.
        options: further arguments of the Stable-Baselines3 algorithm.
        method: "memory", or "plain", which `train` takes for PPO and SAC where the setpoints jump.
        rates: of the running averages that the policy sees, per step.
        previews: how many steps of a preview or a forecast it sees, geometrically spaced.
        increment: the largest change of an input that it commands, in half-ranges. With 0 it
            commands the input itself.
        teacher: the agent that imitation learns from.
        within_spreads: whether each training episode draws the parameters within their spreads.
            A `mismatch` among the keywords takes the place of that.
        updates: SAC's: Stable-Baselines3's own ("library"), or quicker ones in JAX ("compiled").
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
    within_spreads: bool = True
    updates: str = "library"

    @classmethod
    def usual(cls, env: str, given: Json) -> "TrainingSettings":
        """The `given` settings, over the defaults of their method."""
        checks.keywords("setting", given, [f.name for f in dataclasses.fields(cls)])
        algo = checks.choice("algorithm", given.get("algo", cls.algo), MEMORY.settings)
        benchmark = find_benchmark(env)
        scenario = checks.choice(
            "scenario", given.get("scenario", cls.scenario), benchmark.scenarios
        )
        task = benchmark.scenarios[scenario]
        ramps = task.ramps
        jumps = (task.random_setpoints or task.setpoints) and not task.ramps
        name = given.get("method", "plain" if algo in PLAIN.settings and jumps else "memory")
        method = METHODS[checks.choice("method", name, METHODS)]
        defaults = method.settings.get(algo, {}) | ({} if ramps else method.jumps.get(algo, {}))
        if method is MEMORY:
            defaults["steps"] = round(
                SHARES.get(algo, {}).get(benchmark.name, 1) * defaults["steps"]
            )
        defaults |= {"algo": algo, "method": name}
        chosen = cls(env, **defaults | given)
        usual = cls(env, **defaults)
        for unused in UNUSED[algo]:
            if getattr(chosen, unused) != getattr(usual, unused):
                users = [other for other, names in UNUSED.items() if unused not in names]
                raise ValueError(f"{algo} has no {unused}. That is for {' or '.join(users)}.")
        return chosen

    def __post_init__(self) -> None:
        algorithms = METHODS[checks.choice("method", self.method, METHODS)].settings
        algo = checks.choice(f"algorithm of the {self.method} method", self.algo, algorithms)
        for name in ("steps", "copies", "learning_rate", "batch_size", "cost_knee"):
            if getattr(self, name) == 0:
                object.__setattr__(self, name, algorithms[algo][name])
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
        if not isinstance(self.within_spreads, bool):
            raise ValueError(f"within_spreads is true or false, not {self.within_spreads!r}.")
        if self.algo == "dpc" and not self.hidden:
            raise ValueError("For dpc, hidden starts with the width of its recurrent cell.")
        checks.choice("updates", self.updates, ["library", "compiled"])
        if self.updates == "compiled" and (unheeded := sorted({*self.options} - COMPILED_OPTIONS)):
            raise ValueError(
                f"SAC's compiled updates would not heed the option {unheeded[0]}. For "
                "Stable-Baselines3's own, which are slower, add the setting updates=library."
            )

    @property
    def env_keywords(self) -> Json:
        """Of the task, on which it is validated."""
        return {"scenario": self.scenario, **self.keywords}

    @property
    def training_keywords(self) -> Json:
        return ({"mismatch": "spread"} if self.within_spreads else {}) | self.env_keywords

    def as_json(self) -> Json:
        lists = {name: list(getattr(self, name)) for name in ("lags", "hidden", "rates")}
        return dataclasses.asdict(self) | lists
