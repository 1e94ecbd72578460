"""A training run's folder: its settings, its best policy so far, and how far it has come."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dpsgym._support import files, loading
from dpsgym.agents.policy import Policy
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.experiments.environments import as_key, setup_of
from dpsgym.experiments.seeds import seeds
from dpsgym.plants.catalogue import short_id
from dpsgym.plants.registry import find_benchmark
from dpsgym.results import legacy
from dpsgym.tasks import identity
from dpsgym_baselines.learned.settings import TrainingSettings

POLICY = "policy.npz"
PROGRESS = "progress.json"
SETTINGS = "settings.json"
CURVE = "curve.png"


def run_name(settings: TrainingSettings) -> str:
    env = short_id(find_benchmark(settings.env).env_id)
    return f"{env}-{settings.scenario}-{settings.algo}-{settings.seed}"


def mean_scores(policy: Policy, env: PlantVectorEnv, episode_seeds: range) -> list[float]:
    """A policy's mean loss and ISM, on one episode in each copy."""
    obs, _ = env.reset(seed=list(episode_seeds))
    history = policy.history(env.num_envs)
    history.restart(obs)
    scores = np.zeros((2, env.num_envs))
    running = np.ones(env.num_envs, bool)
    while running.any():
        obs, _, terminated, truncated, info = env.step(np.nan_to_num(policy(history.features())))
        history.push(obs)
        scores[:, running] = info["loss"][running], info["ism"][running]
        running &= ~(terminated | truncated)
    return scores.mean(axis=1).tolist()


class TrainingRun:
    """Use `open_run`, which keeps other processes out of the folder."""

    def __init__(self, settings: TrainingSettings, folder: Path) -> None:
        self.settings = settings
        self.folder = folder
        self._seeds = seeds("validation", settings.validation_episodes)
        self._validation = PlantVectorEnv(settings.env, len(self._seeds), **settings.env_keywords)
        self.progress = self._read_progress()
        self.started = time.perf_counter() - self.progress["seconds"]

    def _read_progress(self) -> files.Json:
        # The plant is known by what it is, since a worker spells a file's path differently.
        settings = self.settings
        folder = self.folder
        setup = setup_of(settings.env, settings.env_keywords)
        wanted = json.loads(as_key(settings.as_json() | {"plant": identity.fingerprint(setup)}))
        anew = f"Remove {folder} to train afresh, or choose another folder with --out."
        has_begun = (folder / POLICY).exists()
        progress: files.Json = {"steps": 0, "seconds": 0.0, "curve": []}
        if has_begun or (folder / PROGRESS).exists():
            progress = files.read_json(folder / PROGRESS, anew)
        if not {"steps", "seconds", "curve"} <= progress.keys():
            raise ValueError(f"{folder / PROGRESS} is damaged. {anew}")
        if progress["curve"] and not has_begun:
            raise ValueError(f"{folder / POLICY} is missing. {anew}")
        if not has_begun:
            files.write_json(folder / SETTINGS, wanted)
            files.write_json(folder / PROGRESS, progress)
            return progress
        saved, implied = legacy.training_run(files.read_json(folder / SETTINGS, anew), setup)
        self.settings = dataclasses.replace(settings, **implied)
        wanted = wanted | implied
        saved |= {"env": wanted["env"], "teacher": loading.absolute(saved["teacher"])}
        wanted["teacher"] = loading.absolute(settings.teacher)
        if differing := [name for name in wanted if saved.get(name) != wanted[name]]:
            raise ValueError(
                f"{folder} holds a run with other settings ({', '.join(differing)}). "
                "Choose another folder with --out, or remove that one."
            )
        return progress

    def validate(self, policy: Policy, steps: int) -> list[float]:
        """Score a policy, and keep it if it is the best so far. Gives its loss and ISM."""
        curve = self.progress["curve"]
        scores = best = mean_scores(policy, self._validation, self._seeds)
        if curve:
            kept = Policy.load(self.folder / POLICY)
            known = mean_scores(kept, self._validation, self._seeds)
            policy, best = (kept, known) if known[0] <= scores[0] else (policy, best)
        curve.append([steps, scores[0]])
        self.progress.update(steps=steps, seconds=time.perf_counter() - self.started)
        scored = {"validation_loss": best[0], "validation_ism": best[1]}
        about = policy.about | self.progress | scored
        dataclasses.replace(policy, about=about).save(self.folder / POLICY)
        return scores

    def save_progress(self) -> None:
        """Call it once all that a resumed run needs is saved."""
        files.write_json(self.folder / PROGRESS, self.progress)


@contextlib.contextmanager
def open_run(settings: TrainingSettings, out: Path) -> Iterator[TrainingRun]:
    folder = out / run_name(settings)
    folder.mkdir(parents=True, exist_ok=True)
    with files.locked(folder, "training in"):
        yield TrainingRun(settings, folder)
