"""An agent's episodes as a Minari data set, for offline learning: `dpsgym dataset`."""

import contextlib
import json
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import gymnasium as gym
import numpy as np

from dpsgym._support import checks, files, status
from dpsgym._support.arrays import Signal
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import label_of
from dpsgym.agents.protocol import Agent, AgentLike
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.environments import Env, as_key, setup_for_learning, setup_of
from dpsgym.experiments.evaluation import Progress, evaluate
from dpsgym.experiments.seeds import MAX_EPISODES, training_seed
from dpsgym.plants.catalogue import short_id
from dpsgym.plants.registry import register
from dpsgym.tasks.keywords import VIEW_KEYWORDS
from dpsgym.tasks.setup import Setup

if TYPE_CHECKING:
    from minari import MinariDataset

ROOT_VARIABLE = "MINARI_DATASETS_PATH"
REFERENCE_EPISODES = 10
MAX_NUMBERS = 10**9  # in all the observations, since a data set is gathered in memory
MAX_SEED = 2**16
_VALID_NAME = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+")  # any namespaces, a name and a version


@contextlib.contextmanager
def _stored_in(folder: str | Path | None) -> Iterator[None]:
    """Have Minari use a folder, which it takes from an environment variable alone.

    None leaves Minari with its own folder.
    """
    before = os.environ.get(ROOT_VARIABLE)
    if folder is not None:
        os.environ[ROOT_VARIABLE] = str(Path(folder).resolve())
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(ROOT_VARIABLE, None)
        else:
            os.environ[ROOT_VARIABLE] = before


@contextlib.contextmanager
def _drafting(name: str) -> Iterator[None]:
    """Have Minari write into a hidden folder, and move the data set into place once it is whole."""
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path

    root = get_dataset_path()
    namespace, _, base_name = name.rpartition("/")
    with files.locked(root):
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
    draft = root / namespace / f".{base_name}.draft"
    with files.locked(draft.with_name(f"{base_name}.data"), "recording"):
        if (root / name).exists():
            raise ValueError(f"The data set {name} exists, and is kept. Give another --name.")
        shutil.rmtree(draft, ignore_errors=True)  # A run that was killed may have left one.
        try:
            with _stored_in(draft):
                yield
            (draft / name).rename(root / name)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _checked_name(name: str | None, setup: Setup, label: str) -> str:
    """Return the data set's id, which by default names the plant, the scenario and the agent."""
    if not name:
        stem = re.sub(r"\W+", "-", f"{setup.name}-{label}").strip("-")
        name = f"dpsgym/{short_id(setup.problem.env_id)}/{stem}-v0"
    if not _VALID_NAME.fullmatch(name):
        raise ValueError(f"A data set's name is like mine/pfr-noisy-v0, not {name!r}.")
    return name


def _registered_environment(env: str, setup: Setup, keywords: Json) -> Env:
    """Make the environment by its Gymnasium id, from which Minari can make it again."""
    is_users_plant = ":" in env.removeprefix("dpsgym:")
    env_id = register(env) if is_users_plant else setup.problem.env_id
    with_scenario: Json = keywords | {"scenario": setup.name}
    return gym.make(env_id, **with_scenario)


class _ReferenceReturns(NamedTuple):
    """The mean returns that Minari normalises scores by. If an agent failed, `expert` is None."""

    hold: float
    expert: float | None


def _reference_returns(env: Env, reward_scale: float) -> _ReferenceReturns:
    expert_name = "nmpc" if setup_of(env, {}).hidden else "oracle"
    hold, expert = evaluate(
        env, ["hold", expert_name], episodes=REFERENCE_EPISODES, seeds="validation"
    )
    hold_return = -hold.loss / reward_scale
    for result in (hold, expert):
        if result.error:
            warnings.warn(
                f"The data set has no reference scores. {result.agent} failed: {result.error}",
                stacklevel=3,
            )
            return _ReferenceReturns(hold_return, None)
    return _ReferenceReturns(hold_return, -expert.loss / reward_scale)


def _episode(env: Env, agent: Agent, seed: int, noise: float) -> Json:
    """Run one episode with noise on the actions, and return it as Minari's arrays."""
    generator = np.random.default_rng([seed, 1])  # a stream apart from the episode's own

    def noisy_action(obs: Signal) -> Signal:
        action = np.reshape(agent.act(obs), -1)
        return (action + generator.normal(0, noise, action.shape)).clip(-1, 1).astype(np.float32)

    first_obs, first_info = env.reset(seed=seed)
    agent.reset()
    steps = list(closed_loop(env, noisy_action, first_obs))
    infos = [first_info, *(step.info for step in steps)]
    stored = {key: np.array([info[key] for info in infos]) for key in ("cost", "ism", "loss")}
    states = {
        key: np.array([info["state"][key] for info in infos]) for key in first_info.get("state", ())
    }
    return {
        "actions": np.array([step.action for step in steps]),
        "rewards": np.array([step.reward for step in steps]),
        "terminations": np.array([step.terminated for step in steps]),
        "truncations": np.array([step.truncated for step in steps]),
        "seed": seed,
        "observations": np.array([first_obs, *(step.obs for step in steps)]),
        "infos": stored | {"state": states} if states else stored,
    }


def dataset(
    env: str,
    agent: AgentLike,
    *,
    episodes: int = 100,
    action_noise: float = 0.0,
    seed: int = 0,
    name: str | None = None,
    out: str | Path | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    progress: Progress | None = None,
    **keywords: object,
) -> "MinariDataset":
    """Record an agent on training episodes. It needs the extra `data`.

    The reference scores are the mean returns of `hold` and the oracle on ten validation episodes.
    With hidden equipment, `nmpc` stands in for the oracle.

    Args:
        env: a plant's name or `my_file.py:my_plant`, with the `keywords` of `gym.make`.
            With `state_in_info=True`, each episode's `infos["state"]` has the true profiles.
        action_noise: the standard deviation of what is added to each action, which is then clipped.
        seed: chooses the episodes and the noise.
        name: Minari's id. By default `dpsgym/<plant>/<scenario>-<agent>-v0`.
        out: the folder of data sets. By default Minari's own.
    """
    checks.installed("A data set", ".[data]", "minari", "h5py")
    import minari
    from minari.data_collector import EpisodeBuffer

    if not isinstance(env, str):
        raise ValueError('Name the plant, as in "PFR" or "my_file.py:my_plant".')
    keywords = json.loads(as_key(keywords))  # Minari stores the environment's keywords as JSON.
    task_keywords = {key: value for key, value in keywords.items() if key not in VIEW_KEYWORDS}
    setup = setup_for_learning(env, task_keywords)
    problem = setup.problem
    label = label_of(agent)
    numbers_per_episode = setup.steps * len(problem.sensors.names)
    made_env = _registered_environment(env, setup, keywords)
    _, first_info = made_env.reset(seed=0)
    numbers_per_episode += setup.steps * sum(map(np.size, first_info.get("state", {}).values()))
    checks.whole("episodes", episodes, 1, min(MAX_EPISODES, MAX_NUMBERS // numbers_per_episode))
    noise = checks.number("action_noise", action_noise, 0)
    name = _checked_name(name, setup, label)
    first_seed = training_seed(run=0, restart=1 + checks.whole("seed", seed, 0, MAX_SEED))

    with _stored_in(out), _drafting(name), warnings.catch_warnings():
        built_agent = make_agent(agent, made_env, preset, **(settings or {}))
        reference_returns = _reference_returns(made_env, problem.reward_scale)
        buffers = []
        with status.waiting_for("recording", once=False) as advance:
            for index in range(episodes):
                arrays = _episode(made_env, built_agent, first_seed + index, noise)
                buffers.append(EpisodeBuffer(**arrays))
                (progress or advance)(index + 1, episodes)
        # Minari warns that no author and no link to the code are given.
        warnings.filterwarnings("ignore", "`(author|code_permalink)")
        minari.create_dataset_from_buffers(
            name,
            buffers,
            env=made_env,
            eval_env=made_env,
            algorithm_name=label,
            ref_min_score=reference_returns.hold,
            ref_max_score=reference_returns.expert,
            num_episodes_average_score=REFERENCE_EPISODES,
            description=f"{label} on {problem.env_id}, {setup.name}, with action noise {noise:g}.",
            requirements=["dpsgym"],
        )
    with _stored_in(out):
        return minari.load_dataset(name)
