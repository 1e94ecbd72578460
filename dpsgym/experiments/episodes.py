"""Running an agent through episodes, and recording each episode's metrics."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from dpsgym._support import checks, status
from dpsgym._support.arrays import Array, Signal
from dpsgym._support.files import Json
from dpsgym.agents.building import Recipe, check_built_for
from dpsgym.agents.protocol import NOT_STATED, Agent
from dpsgym.backends.numba.episodes.totals import Totals
from dpsgym.envs.loop import closed_loop
from dpsgym.envs.recording import History, Recorder
from dpsgym.experiments.environments import Env, EnvLike, environment, setup_of, unwrapped
from dpsgym.experiments.workers.process import heartbeat

WARM_UP_MOVES = 4  # made before anything is timed, so that the agent's code is compiled
JITTER = 1e-6  # the relative change of a jittered observation: a few bits of a float32
JITTER_FLOOR = 0.1  # added to an observation's size, so that one near 0 is jittered too
SKETCH_POINTS = 400  # the most steps of an episode that a sketch records
TIMED_STEPS = 2000  # the most steps of a sketch that its median time is taken from


@dataclass(frozen=True)
class EpisodeMetrics(Totals):
    """The totals of a whole episode, and what the agent's moves cost.

    Attributes:
        runaway: whether the episode ended early because the plant ran away.
        failures: how many of the agent's solves failed.
        median_seconds, worst_seconds: the time that the agent took for its median step, and for
            its slowest.
        operations: the agent's mean number of floating-point operations per step, if it counts
            them.
    """

    runaway: bool
    failures: int
    median_seconds: float
    worst_seconds: float
    operations: float | None

    def by_column(self) -> dict[str, float | None]:
        """Return the metrics as a flat dict. A constraint's are named as in `time_over:hot`."""
        columns: dict[str, float | None] = {}
        for name, metric in vars(self).items():
            if isinstance(metric, dict):
                for part, value in metric.items():
                    columns[f"{name}:{part}"] = value
            else:
                columns[name] = metric
        return columns


@dataclass(frozen=True)
class Trajectory(History):
    """An episode's history and its metrics.

    Attributes:
        x: the positions along the plant, with the shape (nodes,).
        fields: each field's true profiles, with the shape (rows, nodes). There is a row for the
            start, and one for each step if profiles were asked for.
    """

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
    """Run one episode, starting from `env.reset(seed=seed, options=options)`.

    Args:
        agent: an agent that is built already, as by `make_agent`.
        profiles: whether to record the true profiles at each step too.
    """
    check_built_for(agent, env)
    with status.waiting_for("running an episode", once=False):
        return _run(env, agent, seed, options=options, profiles=profiles)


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
    env: Env,
    agent: Agent,
    seed: int,
    *,
    options: Json | None = None,
    profiles: bool = False,
    is_sketch: bool = False,
) -> Trajectory:
    """Run one episode. A sketch keeps only evenly spaced steps, so that its memory is bounded."""
    plant_env = unwrapped(env)
    rows = plant_env.batch.setup.steps + 1
    record_stride = math.ceil(rows / SKETCH_POINTS) if is_sketch else 1
    timing_stride = math.ceil(rows / TIMED_STEPS) if is_sketch else 1
    timed = _TimedAgent(agent, timing_stride)

    obs, _ = env.reset(seed=seed, options=options)
    agent.reset()
    # An agent's counts may run on from one episode to the next.
    failures_before = getattr(agent, "failures", None) or 0
    operations_before = getattr(agent, "operations", None) or 0
    recorder = Recorder(plant_env.batch)
    recorder.record()
    states = [plant_env.profiles()]
    has_run_away = False
    for step in closed_loop(env, timed.act, obs):
        has_run_away = bool(step.terminated)
        if timed.moves % record_stride == 0:
            recorder.record()
        if profiles:
            states.append(plant_env.profiles())
        heartbeat()

    metrics = EpisodeMetrics(
        **vars(plant_env.totals()),
        runaway=has_run_away,
        failures=int(getattr(agent, "failures", 0) - failures_before),
        median_seconds=float(np.median(timed.seconds)),
        worst_seconds=timed.worst_seconds,
        operations=_operations_per_move(agent, operations_before, timed.moves),
    )
    fields = {name: np.array([state.fields[name] for state in states]) for name in states[0].fields}
    return Trajectory(**vars(recorder.history()), metrics=metrics, x=states[0].x, fields=fields)


def _operations_per_move(agent: Agent, before: float, moves: int) -> float | None:
    """Return the mean count of operations, or None if the agent keeps no count that is finite."""
    total = getattr(agent, "operations", None)
    if total is None:
        return None
    mean = (float(total) - float(before)) / moves
    return mean if math.isfinite(mean) else None


class PlayedChunk(NamedTuple):
    """The episodes that one built agent played, and what the agent states about itself.

    Attributes:
        episodes: each episode's metrics, in the order of the seeds.
        first: a sketch of the first episode.
        curve: the agent's `learning_curve`.
        offline_seconds, training, validated_on, knows: see `dpsgym.agents.protocol`.
    """

    episodes: list[EpisodeMetrics]
    first: Trajectory
    offline_seconds: float | None
    curve: list[list[float]] | None
    training: str
    validated_on: Json | None
    knows: str


def play(
    env: EnvLike,
    keywords: Json,
    recipe: Recipe,
    seeds: Sequence[int],
    jitter: int = 0,
    built_for: Json | None = None,
) -> PlayedChunk:
    """Build an agent, and run an episode for each seed. This is the job that a worker gets.

    Args:
        jitter: if it is not 0, the seed of tiny random changes to the observations.
        built_for: the keywords of the task that the agent is told of, if that is another one.
    """
    made_env = environment(env, keywords)
    heartbeat()
    agent = recipe.build(made_env if built_for is None else setup_of(env, built_for).problem)
    _warm_up(made_env, agent)
    if jitter:
        made_env = _Jitter(made_env, jitter)
    trajectories = [_run(made_env, agent, seed, is_sketch=True) for seed in seeds]
    return PlayedChunk(
        episodes=[trajectory.metrics for trajectory in trajectories],
        first=trajectories[0],
        offline_seconds=_offline_seconds_of(agent),
        curve=_curve_of(agent),
        training=_training_of(agent),
        validated_on=_validation_of(agent),
        knows=str(getattr(agent, "knows", NOT_STATED)),
    )


def _warm_up(env: Env, agent: Agent) -> None:
    """Make a few moves, so that no compilation is timed later."""
    obs, _ = env.reset(seed=0)
    agent.reset()
    for _ in itertools.islice(closed_loop(env, agent.act, obs), WARM_UP_MOVES):
        pass


class _Jitter(gym.ObservationWrapper[Signal, Signal, Signal]):
    """Changes each observation in its last few bits, as another machine's rounding might."""

    def __init__(self, env: Env, seed: int) -> None:
        super().__init__(env)
        self._generator = np.random.default_rng(seed)

    def observation(self, observation: Signal) -> Signal:
        changes = JITTER * self._generator.uniform(-1, 1, observation.shape)
        return (observation + changes * (JITTER_FLOOR + np.abs(observation))).astype(np.float32)


def _offline_seconds_of(agent: Agent) -> float | None:
    seconds = getattr(agent, "offline_seconds", None)
    if seconds is None:
        return None
    return checks.number("offline_seconds", seconds, 0)


def _curve_of(agent: Agent) -> list[list[float]] | None:
    stated = getattr(agent, "learning_curve", None)
    if stated is None:
        return None
    curve = np.asarray(stated, float)
    if not curve.size:
        return None
    if curve.shape[1:] != (2,) or not np.isfinite(curve).all():
        raise ValueError("learning_curve must be a list of finite [steps, loss] pairs.")
    return curve.tolist()


def _training_of(agent: Agent) -> str:
    training = getattr(agent, "training", "")
    # An agent that is a torch module has a flag of this name.
    return training if isinstance(training, str) else ""


def _validation_of(agent: Agent) -> Json | None:
    stated = getattr(agent, "validated_on", None)
    if stated is None:
        return None
    if not (checks.is_list(stated) and len(stated) == 2 and isinstance(stated[0], str)):
        raise ValueError('validated_on must be a scenario and a count, such as ("operate", 32).')
    scenario, episodes = stated
    return {"scenario": scenario, "episodes": checks.whole("validated_on", episodes, 1, 10**5)}
