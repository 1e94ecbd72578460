"""An agent's episodes as a Minari data set, for offline learning: `dpsgym dataset`."""

import contextlib
import json
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from dpsgym._support import checks, files
from dpsgym._support.arrays import Signal
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import label_of
from dpsgym.agents.protocol import Agent, AgentLike
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.environments import Env, as_key, setup_for_learning
from dpsgym.experiments.evaluation import Progress, evaluate
from dpsgym.experiments.seeds import MAX_EPISODES, training_seed
from dpsgym.plants.catalogue import short_id
from dpsgym.plants.registry import register

if TYPE_CHECKING:
    from minari import MinariDataset

ROOT = "MINARI_DATASETS_PATH"
REFERENCE_EPISODES = 10
MAX_NUMBERS = 10**9  # since a data set is gathered in memory


@contextlib.contextmanager
def _kept_in(folder: str | Path | None) -> Iterator[None]:
    """Minari takes its folder from the environment alone."""
    before = os.environ.get(ROOT)
    if folder is not None:
        os.environ[ROOT] = str(Path(folder).resolve())
    try:
        yield
    finally:
        os.environ.pop(ROOT, None)
        os.environ.update({} if before is None else {ROOT: before})


@contextlib.contextmanager
def _drafting(name: str) -> Iterator[None]:
    """Minari writes into a hidden folder, whose data set takes its place once it is whole."""
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path

    root = get_dataset_path()
    (namespace, _, last) = name.rpartition("/")
    with files.locked(root):
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
    draft = root / namespace / f".{last}.draft"
    with files.locked(draft.with_name(f"{last}.data"), "recording"):
        if (root / name).exists():
            raise ValueError(f"The data set {name} exists, and is kept. Give another --name.")
        shutil.rmtree(draft, ignore_errors=True)  # of a run that was killed
        try:
            with _kept_in(draft):
                yield
            (draft / name).rename(root / name)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _episode(env: Env, agent: Agent, seed: int, noise: float) -> Json:
    """Run one episode with noise on the actions, and return it as Minari's arrays."""
    generator = np.random.default_rng([seed, 1])

    def noisy_action(obs: Signal) -> Signal:
        action = np.reshape(agent.act(obs), -1)
        return (action + generator.normal(0, noise, action.shape)).clip(-1, 1).astype(np.float32)

    first_obs, first_info = env.reset(seed=seed)
    agent.reset()
    steps = list(closed_loop(env, noisy_action, first_obs))
    infos = [first_info, *(step.info for step in steps)]
    return {
        "actions": np.array([step.action for step in steps]),
        "rewards": np.array([step.reward for step in steps]),
        "terminations": np.array([step.terminated for step in steps]),
        "truncations": np.array([step.truncated for step in steps]),
        "seed": seed,
        "observations": np.array([first_obs, *(step.obs for step in steps)]),
        "infos": {key: np.array([info[key] for info in infos]) for key in ("cost", "ism", "loss")},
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

    Its reference scores are the mean returns of `hold` and the oracle on ten validation episodes.

    Args:
        env: a plant's name or `my_file.py:my_plant`, with the `keywords` of `gym.make`.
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
    keywords = json.loads(as_key(keywords))  # since its environment is stored as JSON
    setup = setup_for_learning(env, keywords)
    problem = setup.problem
    label = label_of(agent)
    most = min(MAX_EPISODES, MAX_NUMBERS // (setup.steps * len(problem.sensors.names)))
    checks.whole("episodes", episodes, 1, most)
    noise = checks.number("action_noise", action_noise, 0)
    stem = re.sub(r"\W+", "-", f"{setup.name}-{label}").strip("-")
    name = name or f"dpsgym/{short_id(problem.env_id)}/{stem}-v0"
    if not re.fullmatch(r"([-\w]{2,}/)*[-\w]+-v\d+", name):
        raise ValueError(f"A data set's name is like mine/pfr-noisy-v0, not {name!r}.")
    env_id = register(env) if ":" in env.removeprefix("dpsgym:") else problem.env_id
    made = gym.make(env_id, **keywords | {"scenario": setup.name})
    first = training_seed(0, 1 + checks.whole("seed", seed, 0, 2**16))
    with _kept_in(out), _drafting(name), warnings.catch_warnings():
        built = make_agent(agent, made, preset, **settings or {})
        references = evaluate(
            made, ["hold", "oracle"], episodes=REFERENCE_EPISODES, seeds="validation"
        )
        of_hold, of_oracle = (-result.loss / problem.reward_scale for result in references)
        if failures := [f"{r.agent} failed: {r.error}" for r in references if r.error]:
            warnings.warn(f"The data set has no reference scores. {failures[0]}", stacklevel=2)
        buffers = []
        for k in range(episodes):
            buffers.append(EpisodeBuffer(**_episode(made, built, first + k, noise)))
            if progress:
                progress(k + 1, episodes)
        warnings.filterwarnings("ignore", "`(author|code_permalink)")
        minari.create_dataset_from_buffers(
            name,
            buffers,
            env=made,
            eval_env=made,
            algorithm_name=label,
            ref_min_score=of_hold,
            ref_max_score=None if failures else of_oracle,
            num_episodes_average_score=REFERENCE_EPISODES,
            description=f"{label} on {problem.env_id}, {setup.name}, with action noise {noise:g}.",
            requirements=["dpsgym"],
        )
    with _kept_in(out):
        return minari.load_dataset(name)
