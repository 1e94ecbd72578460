"""A training run's folder: its settings, its best policy so far, and how far it has come."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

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
from dpsgym.tasks.setup import Setup
from dpsgym_baselines.learned.settings import TrainingSettings

# The files that every run's folder has. Each algorithm adds its own checkpoint.
POLICY = "policy.npz"
PROGRESS = "progress.json"
SETTINGS = "settings.json"
CURVE = "curve.png"


class ValidationScores(NamedTuple):
    """A policy's mean loss and mean ISM over the validation episodes."""

    loss: float
    ism: float


def run_name(settings: TrainingSettings) -> str:
    """Return the name of a run's folder, which is `<plant>-<scenario>-<algo>-<seed>`."""
    plant = short_id(find_benchmark(settings.env).env_id)
    return f"{plant}-{settings.scenario}-{settings.algo}-{settings.seed}"


def mean_scores(policy: Policy, env: PlantVectorEnv, episode_seeds: range) -> ValidationScores:
    """Run one episode in each copy of the environment, and return the policy's mean scores."""
    obs, _ = env.reset(seed=list(episode_seeds))
    history = policy.history(env.num_envs)
    history.restart(obs)
    losses = np.zeros(env.num_envs)
    isms = np.zeros(env.num_envs)
    is_running = np.ones(env.num_envs, bool)
    while is_running.any():
        actions = np.nan_to_num(policy(history.features()))
        obs, _, terminated, truncated, info = env.step(actions)
        history.push(obs)
        losses[is_running] = info["loss"][is_running]
        isms[is_running] = info["ism"][is_running]
        is_running &= ~(terminated | truncated)
    return ValidationScores(float(losses.mean()), float(isms.mean()))


class TrainingRun:
    """A new or resumed run. Get one from `open_run`, which keeps other processes out of its folder.

    Attributes:
        progress: the content of progress.json. It has the "steps" and "seconds" so far, and the
            "curve", which lists the steps and the loss at each validation.
        started: the `time.perf_counter` at which the run would have started, without any pause.
    """

    def __init__(self, settings: TrainingSettings, folder: Path) -> None:
        self.settings = settings
        self.folder = folder
        self._seeds = seeds("validation", settings.validation_episodes)
        self._validation = PlantVectorEnv(settings.env, len(self._seeds), **settings.env_keywords)
        self._start_afresh = (
            f"Remove {folder} to train afresh, or choose another folder with --out."
        )

        # The plant is known by its fingerprint, since a worker spells a file's path differently.
        setup = setup_of(settings.env, settings.env_keywords)
        requested = json.loads(as_key(settings.as_json() | {"plant": identity.fingerprint(setup)}))
        has_begun = (folder / POLICY).exists()
        self.progress = self._read_progress(has_begun)
        if has_begun:
            self._resume(requested, setup)
        else:
            files.write_json(folder / SETTINGS, requested)
            self.save_progress()
        self.started = time.perf_counter() - self.progress["seconds"]

    def _read_progress(self, has_begun: bool) -> files.Json:
        path = self.folder / PROGRESS
        if not has_begun and not path.exists():
            return {"steps": 0, "seconds": 0.0, "curve": []}
        progress = files.read_json(path, self._start_afresh)
        if not {"steps", "seconds", "curve"} <= progress.keys():
            raise ValueError(f"{path} is damaged. {self._start_afresh}")
        if progress["curve"] and not has_begun:
            raise ValueError(f"{self.folder / POLICY} is missing. {self._start_afresh}")
        return progress

    def _resume(self, requested: files.Json, setup: Setup) -> None:
        """Refuse the folder unless its run was begun with the `requested` settings.

        A run of an earlier release goes on with the values that were implied then, for those
        settings that it could not choose.
        """
        content = files.read_json(self.folder / SETTINGS, self._start_afresh)
        saved, implied = legacy.training_run(content, setup)
        self.settings = dataclasses.replace(self.settings, **implied)
        requested = requested | implied

        # Neither the plant nor the teacher differs just by how a path is spelled.
        saved["env"] = requested["env"]
        saved["teacher"] = loading.absolute(saved["teacher"])
        requested["teacher"] = loading.absolute(self.settings.teacher)
        differing = [name for name, value in requested.items() if saved.get(name) != value]
        if differing:
            raise ValueError(
                f"{self.folder} holds a run with other settings ({', '.join(differing)}). "
                "Choose another folder with --out, or remove that one."
            )

    def validate(self, policy: Policy, steps: int) -> ValidationScores:
        """Return the scores of the policy after so many `steps`, and keep it if it is the best."""
        curve = self.progress["curve"]
        scores = mean_scores(policy, self._validation, self._seeds)
        best_policy = policy
        best_scores = scores
        if curve:
            kept_policy = Policy.load(self.folder / POLICY)
            kept_scores = mean_scores(kept_policy, self._validation, self._seeds)
            if kept_scores.loss <= scores.loss:
                best_policy = kept_policy
                best_scores = kept_scores
        curve.append([steps, scores.loss])
        self.progress.update(steps=steps, seconds=time.perf_counter() - self.started)

        # The file is written even if its policy stays, since it also records the progress.
        about = best_policy.about | self.progress
        about["validation_loss"] = best_scores.loss
        about["validation_ism"] = best_scores.ism
        dataclasses.replace(best_policy, about=about).save(self.folder / POLICY)
        return scores

    def save_progress(self) -> None:
        """Write progress.json. Call this last, once all else that a resumed run needs is saved."""
        files.write_json(self.folder / PROGRESS, self.progress)


@contextlib.contextmanager
def open_run(settings: TrainingSettings, out: Path) -> Iterator[TrainingRun]:
    """Open or create the run's folder in `out`, and lock it against other processes."""
    folder = out / run_name(settings)
    folder.mkdir(parents=True, exist_ok=True)
    with files.locked(folder, "training in"):
        yield TrainingRun(settings, folder)
