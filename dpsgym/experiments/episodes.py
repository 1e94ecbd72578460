"""Running an agent through episodes, and what is noted of each."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym._support.files import Json
from dpsgym.agents.building import Recipe, check_built_for
from dpsgym.agents.protocol import NOT_STATED, Agent
from dpsgym.backends.numba.episodes.totals import Totals
from dpsgym.envs.loop import closed_loop
from dpsgym.envs.recording import History, Recorder
from dpsgym.experiments.environments import Env, EnvLike, environment, unwrapped
from dpsgym.experiments.workers.process import heartbeat

WARM_UP_MOVES = 4
JITTER = 1e-6
SKETCH_POINTS = 400
TIMED_STEPS = 2000


@dataclass(frozen=True)
class EpisodeMetrics(Totals):
    """A whole episode. The times and the operations are the agent's, per step."""

    runaway: bool
    failures: int
    median_seconds: float
    worst_seconds: float
    operations: float | None

    def by_column(self) -> dict[str, float | None]:
        """Those of a constraint are named as in `time_over:hot`."""
        found: dict[str, float | None] = {}
        for name, value in vars(self).items():
            is_many = isinstance(value, dict)
            found |= (
                {f"{name}:{part}": v for part, v in value.items()} if is_many else {name: value}
            )
        return found


@dataclass(frozen=True)
class Trajectory(History):
    """An episode's history and metrics. `fields` has the true profiles at `x`, if asked for."""

    metrics: EpisodeMetrics
    x: Array
    fields: dict[str, Array]

    @property
    def figures(self) -> EpisodeMetrics:
        """Another name for `metrics`."""
        return self.metrics


def run_episode(
    env: Env, agent: Agent, seed: int = 0, *, options: Json | None = None, profiles: bool = False
) -> Trajectory:
    """One episode, from `env.reset(seed=seed, options=options)`.

    Args:
        agent: a built one, as `make_agent` gives.
        profiles: whether to record the true profiles at each step too.
    """
    check_built_for(agent, env)
    return _run(env, agent, seed, options, profiles, is_sketch=False)


class _TimedAgent:
    """Calls an agent's `act`, and notes the time of every `stride`-th move and of the slowest."""

    def __init__(self, agent: Agent, stride: int) -> None:
        self._agent = agent
        self._stride = stride
        self.moves = 0
        self.seconds: list[float] = []
        self.worst_seconds = 0.0

    def act(self, obs: Signal) -> Signal:
        started = time.perf_counter()
        action = self._agent.act(obs)
        taken = time.perf_counter() - started
        if self.moves % self._stride == 0:
            self.seconds.append(taken)
        self.worst_seconds = max(self.worst_seconds, taken)
        self.moves += 1
        return action


def _run(
    env: Env, agent: Agent, seed: int, options: Json | None, profiles: bool, *, is_sketch: bool
) -> Trajectory:
    """Run one episode. A sketch keeps only evenly spaced steps, so that its memory is bounded."""
    inner = unwrapped(env)
    rows = inner.batch.setup.steps + 1
    record_stride = math.ceil(rows / SKETCH_POINTS) if is_sketch else 1
    timed = _TimedAgent(agent, math.ceil(rows / TIMED_STEPS) if is_sketch else 1)

    obs, _ = env.reset(seed=seed, options=options)
    agent.reset()
    failures_before = getattr(agent, "failures", None) or 0
    operations_before = getattr(agent, "operations", None) or 0
    recorder = Recorder(inner.batch)
    recorder.record()
    states = [inner.profiles()]
    has_run_away = False
    for step in closed_loop(env, timed.act, obs):
        has_run_away = bool(step.terminated)
        if timed.moves % record_stride == 0:
            recorder.record()
        if profiles:
            states.append(inner.profiles())
        heartbeat()

    metrics = EpisodeMetrics(
        **vars(inner.totals()),
        runaway=has_run_away,
        failures=int(getattr(agent, "failures", 0) - failures_before),
        median_seconds=float(np.median(timed.seconds)),
        worst_seconds=timed.worst_seconds,
        operations=_operations_a_move(agent, operations_before, timed.moves),
    )
    fields = {name: np.array([state.fields[name] for state in states]) for name in states[0].fields}
    return Trajectory(**vars(recorder.history()), metrics=metrics, x=states[0].x, fields=fields)


def _operations_a_move(agent: Agent, before: float, moves: int) -> float | None:
    """Return the mean count of operations, or None if the agent keeps no count that is finite."""
    total = getattr(agent, "operations", None)
    if total is None:
        return None
    mean = (float(total) - float(before)) / moves
    return mean if math.isfinite(mean) else None


class Played(NamedTuple):
    episodes: list[EpisodeMetrics]
    first: Trajectory
    offline_seconds: float | None
    curve: list[list[float]] | None
    training: str
    validated_on: Json | None
    knows: str


class _Jitter(gym.ObservationWrapper[Signal, Signal, Signal]):
    """Changes each observation in its last few bits, as another machine's rounding might."""

    def __init__(self, env: Env, seed: int) -> None:
        super().__init__(env)
        self._generator = np.random.default_rng(seed)

    def observation(self, observation: Signal) -> Signal:
        changes = JITTER * self._generator.uniform(-1, 1, observation.shape)
        return (observation + changes * (0.1 + np.abs(observation))).astype(np.float32)


def _curve_of(agent: Agent) -> list[list[float]] | None:
    given = getattr(agent, "learning_curve", None)
    curve = np.asarray([] if given is None else given, float)
    if curve.size and (curve.shape[1:] != (2,) or not np.isfinite(curve).all()):
        raise ValueError("learning_curve must be a list of finite [steps, loss] pairs.")
    return curve.tolist() if curve.size else None


def _validation_of(agent: Agent) -> Json | None:
    given = getattr(agent, "validated_on", None)
    if given is None:
        return None
    if not (checks.is_list(given) and len(given) == 2 and isinstance(given[0], str)):
        raise ValueError('validated_on must be a scenario and a count, such as ("operate", 32).')
    return {"scenario": given[0], "episodes": checks.whole("validated_on", given[1], 1, 10**5)}


def _warm_up(env: Env, agent: Agent) -> None:
    """A few moves, so that no compilation is timed."""
    obs, _ = env.reset(seed=0)
    agent.reset()
    for _ in itertools.islice(closed_loop(env, agent.act, obs), WARM_UP_MOVES):
        pass


def play(
    env: EnvLike, keywords: Json, recipe: Recipe, seeds: Sequence[int], jitter: int = 0
) -> Played:
    """Build an agent, and run it on some seeds. This is the job that workers get.

    A `jitter` other than 0 seeds tiny changes of the observations.
    """
    made = environment(env, keywords)
    heartbeat()
    agent = recipe.build(made)
    _warm_up(made, agent)
    if jitter:
        made = _Jitter(made, jitter)
    runs = [_run(made, agent, seed, None, False, is_sketch=True) for seed in seeds]
    seconds = getattr(agent, "offline_seconds", None)
    seconds = None if seconds is None else checks.number("offline_seconds", seconds, 0)
    training = getattr(agent, "training", "")  # a torch module's is a flag
    about = seconds, _curve_of(agent), training if isinstance(training, str) else ""
    knows = str(getattr(agent, "knows", NOT_STATED))
    return Played([r.metrics for r in runs], runs[0], *about, _validation_of(agent), knows)
