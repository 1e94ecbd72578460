"""The settings of a training run, and their defaults for each method and algorithm."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path

from dpsgym._support import checks
from dpsgym._support.files import Json
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.finding import find_agent
from dpsgym.agents.policy import MAX_LAG
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.discretise.flows import carries_jumps, has_inlet_inputs
from dpsgym.discretise.schemes import scheme_of
from dpsgym.experiments.environments import setup_of
from dpsgym.nominal.stability import grows
from dpsgym.plants.registry import find_benchmark
from dpsgym.results.budgets import CURVE_EPISODES
from dpsgym.tasks.batch_process import batch_scenario

DEFAULT_ALGORITHM = "dpc"  # of `train`

# The settings that have no one default. `TrainingSettings` fills them in from `DEFAULTS`.
BY_ALGORITHM = ("steps", "copies", "learning_rate", "batch_size", "cost_knee")

# What the memory method changes for every algorithm.
_MEMORY: Json = {
    "lags": (),
    "rates": (1.0, 0.4, 0.12),
    "previews": 6,
    "increment": 0.7,
    "horizon": 0.35,
    "validations": 6,
}

# The defaults by method and algorithm. A setting that is not listed has the default of its field.
DEFAULTS: dict[str, dict[str, Json]] = {
    "plain": {
        "ppo": {
            "steps": 450_000,
            "copies": 256,
            "learning_rate": 0.003,
            "batch_size": 1024,
            "cost_knee": 3.0,
        },
        "sac": {
            "steps": 128_000,
            "copies": 64,
            "learning_rate": 0.008,
            "batch_size": 256,
            "cost_knee": 0.6,
        },
    },
    "memory": {
        "ppo": {
            **_MEMORY,
            "steps": 1_600_000,
            "copies": 256,
            "learning_rate": 0.004,
            "batch_size": 512,
            "cost_knee": 0.003,
            "exploration": 0.2,
        },
        "sac": {
            **_MEMORY,
            "steps": 400_000,
            "copies": 256,
            "learning_rate": 0.01,
            "batch_size": 128,
            "cost_knee": 0.003,
            "updates": "compiled",
        },
        "imitation": {
            **_MEMORY,
            "steps": 6_000,
            "copies": 1,
            "learning_rate": 0.003,
            "batch_size": 128,
            "cost_knee": 1.0,
            "exploration": 0.04,
            "validations": 3,
        },
        "dpc": {
            **_MEMORY,
            "steps": 2_000_000,
            "copies": 8,
            "learning_rate": 0.012,
            "batch_size": 1,
            "cost_knee": 1.0,
            "rates": (),
            "previews": 10,
            "hidden": (32, 32),
            "integral_rate": 0.7,
            "exploration": 0.04,
        },
    },
}

# The memory method's defaults differ where the setpoints do not ramp, as in `track` and
# `economise`. Errors are larger there, and the inputs must jump too.
MEMORY_WITHOUT_RAMPS: dict[str, Json] = {
    "ppo": {"steps": 800_000, "cost_knee": 0.1, "increment": 0.0},
    "sac": {"steps": 200_000, "cost_knee": 0.1, "increment": 1.5},
    "imitation": {"increment": 2.0},
    "dpc": {"increment": 2.0},
}

# They differ on an unstable plant too. There an episode that is lost teaches nothing more, and a
# blank policy loses every one.
MEMORY_IF_UNSTABLE: dict[str, Json] = {
    "ppo": {"lost_error": 3.0},
    "sac": {"lost_error": 3.0},
    "dpc": {"clones": True, "steps": 1_000_000},
}

# A copy of finite volumes that is quick enough to train on is rough, and a long run would learn its
# errors. So on such a plant dpc only polishes its clone.
POLISHING: Json = {"steps": 200_000, "learning_rate": 0.002}

# Where a flow carries the input into an unstable plant, a move costs at once, and prevents growth
# only a passage later. A short-sighted learner then does nothing. So it must look past that
# passage, and its moves must last long enough for a critic to see their effect.
_FAR_SIGHTED: Json = {
    "horizon": 1.5,
    "lookahead": 0.4,
    "learning_rate": 0.002,
    "copies": 64,
    "cost_knee": 0.3,
}
MEMORY_IF_CARRIED: dict[str, Json] = {
    "ppo": _FAR_SIGHTED | {"increment": 0.0, "exploration": 0.1},
    "sac": _FAR_SIGHTED | {"increment": 0.2, "exploration": 0.3, "steps": 800_000},
}

# The share of its usual steps that the memory method takes on plants that are slow to simulate,
# by algorithm and plant.
STEP_SHARES = json.loads((Path(__file__).parents[1] / "presets/step_shares.json").read_bytes())

# The settings that each algorithm refuses, since it would ignore them.
UNUSED = {
    "ppo": ["teacher", "updates", "clones"],
    "sac": ["teacher", "clones"],
    "imitation": ["options", "updates", "clones", "lookahead", "lost_error"],
    "dpc": [
        "updates",
        "options",
        "batch_size",
        "horizon",
        "cost_knee",
        "lags",
        "lookahead",
        "lost_error",
    ],
}

# The options of Stable-Baselines3's SAC that the compiled updates heed, or have no part in.
COMPILED_OPTIONS = {
    "action_noise",
    "batch_size",
    "buffer_size",
    "ent_coef",
    "gamma",
    "gradient_steps",
    "learning_rate",
    "learning_starts",
    "n_steps",
    "target_entropy",
    "target_update_interval",
    "tau",
    "train_freq",
    "verbose",
}


@dataclass(frozen=True)
class TrainingSettings:
    """Everything that decides a training run.

    Five settings depend on the algorithm. Each of them that is left at None takes its value from
    this table when the settings are built.

    | `method` | `algo` | `steps` | `copies` | `learning_rate` | `batch_size` | `cost_knee` |
    | --- | --- | --- | --- | --- | --- | --- |
    | plain | ppo | 450,000 | 256 | 0.003 | 1,024 | 3 |
    | plain | sac | 128,000 | 64 | 0.008 | 256 | 0.6 |
    | memory | ppo | 1,600,000 | 256 | 0.004 | 512 | 0.003 |
    | memory | sac | 400,000 | 256 | 0.01 | 128 | 0.003 |
    | memory | imitation | 6,000 | 1 | 0.003 | 128 | 1 |
    | memory | dpc | 2,000,000 | 8 | 0.012 | unused | unused |

    The other fields show the plain method's defaults. `train` chooses the method by the scenario,
    and starts from all of that method's defaults, as `usual` does.

    Attributes:
        env: a plant's name, or `my_file.py:my_plant`.
        algo: "ppo", "sac", "imitation" or "dpc".
        scenario: the scenario that the policy is trained and validated on.
        seed: the training seed.
        keywords: further keywords of `gym.make`.
        steps: the environment steps, over all copies. For imitation, the teacher's moves.
        copies: how many copies of the environment are stepped together.
        learning_rate: the learning rate at the start. It falls linearly to 0.
        batch_size: the samples in a gradient step.
        horizon: the discount's time constant, as a fraction of the plant's settling time.
        cost_knee: a step's cost counts by its logarithm past this value, in the reward's units.
        exploration: the standard deviation of the first actions, or of the noise on a teacher's.
        lags: the past observations that the policy sees, in steps before the present.
        hidden: the widths of the hidden layers. For dpc, the first is its recurrent cell's.
        validations: how often the policy is scored and the run is saved.
        validation_episodes: how many episodes each score is the mean of.
        options: further arguments of the Stable-Baselines3 algorithm.
        method: "memory", or "plain", which `train` takes for PPO and SAC where the setpoints jump.
        rates: the rates, per step, of the running averages that the policy sees.
        previews: how many steps of a preview or a forecast the policy sees, geometrically spaced.
        increment: the largest change of an input that the policy commands, in half-ranges. With 0
            the policy commands the input itself.
        teacher: the agent that imitation learns from.
        within_spreads: whether the training episodes have errors. If not, they are the scenario's.
        updates: "library" for Stable-Baselines3's own updates of SAC, or "compiled" for quicker
            ones in JAX.
        integral_rate: how quickly the policy's integrator removes an offset, per settling time.
            With 0 it has no integrator.
        design: whether those errors are the design episodes'. If not, or with margins of 0, each
            episode only draws the parameters within their spreads.
        clones: whether dpc starts from a clone of the `teacher`, and not from a policy that holds.
        lookahead: how much of the real rewards PPO and SAC add up before they trust their critic,
            as a fraction of the settling time. With 0 it is about one step.
        lost_error: past an error of so many half-ranges, an episode of PPO or SAC is ended as a
            runaway. With 0 none is.
    """

    env: str
    algo: str = "ppo"
    scenario: str = DEFAULT_SCENARIO
    seed: int = 0
    keywords: Json = field(default_factory=dict)
    # Each None is replaced at construction, so the annotations give the types that readers get.
    steps: int = None  # type: ignore[assignment]
    copies: int = None  # type: ignore[assignment]
    learning_rate: float = None  # type: ignore[assignment]
    batch_size: int = None  # type: ignore[assignment]
    horizon: float = 0.6
    cost_knee: float = None  # type: ignore[assignment]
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
    integral_rate: float = 0.0
    design: bool = True
    clones: bool = False
    lookahead: float = 0.0
    lost_error: float = 0.0

    @classmethod
    def usual(cls, env: str, given: Json) -> "TrainingSettings":
        """Return the `given` settings over the defaults for their algorithm, plant and scenario."""
        checks.keywords("setting", given, [setting.name for setting in dataclasses.fields(cls)])
        given = {
            name: value
            for name, value in given.items()
            if value is not None or name not in BY_ALGORITHM
        }
        defaults = _defaults_for(env, given)
        chosen = cls(env, **defaults | given)
        unchanged = cls(env, **defaults)
        for name in UNUSED[chosen.algo]:
            if getattr(chosen, name) != getattr(unchanged, name):
                users = [algo for algo, unused in UNUSED.items() if name not in unused]
                raise ValueError(f"{chosen.algo} has no {name}. That is for {' or '.join(users)}.")
        if chosen.algo == "dpc" and not chosen.clones:
            for name in ("teacher", "exploration"):
                if getattr(chosen, name) != getattr(unchanged, name):
                    raise ValueError(f"dpc has no {name}, unless the setting clones is true.")
        return chosen

    def __post_init__(self) -> None:
        algorithms = DEFAULTS[checks.choice("method", self.method, DEFAULTS)]
        algo = checks.choice(f"algorithm of the {self.method} method", self.algo, algorithms)
        for name in BY_ALGORITHM:
            if getattr(self, name) is None:
                object.__setattr__(self, name, algorithms[algo][name])

        checks.whole("steps", self.steps, 1, 10**10)
        checks.whole("copies", self.copies, 1, 4096)
        checks.whole("batch_size", self.batch_size, 1, 2**20)
        checks.whole("validations", self.validations, 1, 10_000)
        checks.whole("seed", self.seed, 0, 2**31)
        checks.positive("learning_rate", self.learning_rate)
        checks.positive("horizon", self.horizon)
        checks.positive("cost_knee", self.cost_knee)
        checks.positive("exploration", self.exploration)
        object.__setattr__(self, "lags", _checked_sizes("lags", self.lags, MAX_LAG))
        object.__setattr__(self, "hidden", _checked_sizes("hidden", self.hidden, 4096))
        object.__setattr__(self, "rates", _checked_rates(self.rates))
        checks.whole("previews", self.previews, 0, 1000)
        checks.number("increment", self.increment, 0, 2)
        checks.number("integral_rate", self.integral_rate, 0, 10)
        checks.number("lookahead", self.lookahead, 0, 4)
        checks.number("lost_error", self.lost_error, 0)
        for name in ("within_spreads", "design", "clones"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} is true or false, not {getattr(self, name)!r}.")
        if self.algo == "dpc" and not self.hidden:
            raise ValueError("For dpc, hidden starts with the width of its recurrent cell.")
        self._check_updates()

    def _check_updates(self) -> None:
        if checks.choice("updates", self.updates, ["library", "compiled"]) == "library":
            return
        unheeded = sorted(set(self.options) - COMPILED_OPTIONS)
        if unheeded:
            raise ValueError(
                f"SAC's compiled updates would not heed the option {unheeded[0]}. For "
                "Stable-Baselines3's own, which are slower, add the setting updates=library."
            )

    @property
    def env_keywords(self) -> Json:
        """The keywords of `gym.make` for the task on which the policy is validated."""
        return {"scenario": self.scenario, **self.keywords}

    @property
    def training_keywords(self) -> Json:
        """The keywords of `gym.make` for the training episodes."""
        if not self.within_spreads:
            return self.env_keywords
        # A teacher that must know the true plant cannot run under hidden equipment.
        knows = getattr(find_agent(self.teacher), "knows", None) if self.algo == "imitation" else ""
        has_margins = setup_of(self.env, self.env_keywords).problem.margins
        if self.design and has_margins and knows != TRUE_STATE:
            return {"design": True} | self.env_keywords
        return {"mismatch": "spread"} | self.env_keywords

    def as_json(self) -> Json:
        """Return the settings by name, with lists in place of tuples."""
        lists = {name: list(getattr(self, name)) for name in ("lags", "hidden", "rates")}
        return dataclasses.asdict(self) | lists


def _defaults_for(env: str, given: Json) -> Json:
    """Return the defaults for a plant, and for the algorithm, scenario and method in `given`."""
    algo = given.get("algo", DEFAULT_ALGORITHM)
    algo = checks.choice("algorithm", algo, DEFAULTS["memory"])  # which has every algorithm
    benchmark = find_benchmark(env)
    scenario_name = given.get("scenario", TrainingSettings.scenario)
    scenario = benchmark.scenarios[checks.choice("scenario", scenario_name, benchmark.scenarios)]

    # The memory method whitens its features, which would magnify a jump of the setpoint.
    setpoints_jump = (scenario.random_setpoints or scenario.setpoints) and not scenario.ramps
    usual_method = "plain" if setpoints_jump and algo in DEFAULTS["plain"] else "memory"
    method = checks.choice("method", given.get("method", usual_method), DEFAULTS)

    # `TrainingSettings` refuses an algorithm that the method does not have.
    defaults = {"algo": algo, "method": method, **DEFAULTS[method].get(algo, {})}
    if method == "memory":
        if not scenario.ramps:
            defaults |= MEMORY_WITHOUT_RAMPS[algo]
        keywords = {"scenario": scenario_name, **given.get("keywords", {})}
        problem = setup_of(env, keywords).problem
        if batch_scenario(problem):  # An error on the way to the batch's end is no offset.
            defaults["integral_rate"] = 0.0
        if grows(problem):
            defaults |= MEMORY_IF_UNSTABLE.get(algo, {})
            if algo == "dpc" and scheme_of(problem.plant).adapts:
                defaults |= POLISHING
            if carries_jumps(problem.plant) and has_inlet_inputs(problem.plant):
                defaults |= MEMORY_IF_CARRIED.get(algo, {})
        share = STEP_SHARES.get(algo, {}).get(benchmark.name, 1)
        defaults["steps"] = round(share * defaults["steps"])
    return defaults


def _checked_sizes(name: str, sizes: object, limit: int) -> tuple[int, ...]:
    if not checks.is_list(sizes):
        raise ValueError(f"{name} must be a list of whole numbers.")
    return tuple(checks.whole(f"Each of {name}", size, 1, limit) for size in sizes)


def _checked_rates(rates: object) -> tuple[float, ...]:
    if not checks.is_list(rates):
        raise ValueError("rates must be a list of numbers.")
    return tuple(checks.number("Each of rates", rate, 1e-6, 1) for rate in rates)
