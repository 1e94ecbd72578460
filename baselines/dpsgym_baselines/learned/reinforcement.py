"""A run of PPO or SAC: validation, checkpoints and logs."""

import contextlib
import random
import time
from collections.abc import Iterator

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from dpsgym._support import files
from dpsgym.experiments.evaluation import Progress
from dpsgym.experiments.seeds import training_seed
from dpsgym_baselines.learned.algorithms import export, make_model
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.run import TrainingRun

CHECKPOINT = "checkpoint.zip"


@contextlib.contextmanager
def _leaving_globals() -> Iterator[None]:
    """Stable-Baselines3 seeds the process's own generators, which are the caller's."""
    numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
    threads = torch.get_num_threads()
    validates = torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validates)


@_leaving_globals()
def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    settings = run.settings
    folder = run.folder
    curve = run.progress["curve"]
    run.started = time.perf_counter() - run.progress["seconds"]  # loading torch does not count
    env = Features(settings)
    resumed = run.progress["steps"] > 0
    if resumed and not (folder / CHECKPOINT).exists():
        raise ValueError(f"{folder / CHECKPOINT} is missing. Remove {folder} to train afresh.")
    model = make_model(settings, env, folder / CHECKPOINT if resumed else None)
    model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
    # A resumed run draws new episodes, not the first ones again.
    env.seed(training_seed(settings.seed, len(curve)))

    def validate() -> None:
        loss, ism = run.validate(export(model, env), model.num_timesteps)
        with files.replacing(folder / CHECKPOINT) as draft:
            model.save(draft)
        run.save_progress()
        model.logger.record("validation/loss", loss)
        model.logger.record("validation/ism", ism)
        model.logger.dump(model.num_timesteps)

    class Validation(BaseCallback):
        def _on_rollout_start(self) -> None:
            if model.num_timesteps >= len(curve) * settings.steps / settings.validations:
                validate()

        def _on_step(self) -> bool:
            if on_progress:
                on_progress(model.num_timesteps, settings.steps)
            return True

    try:
        remaining = settings.steps - model.num_timesteps
        model.learn(remaining, Validation(), log_interval=None, reset_num_timesteps=not resumed)
        validate()
    finally:
        model.logger.close()
