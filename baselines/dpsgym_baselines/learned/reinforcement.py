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
def _torch_configured() -> Iterator[None]:
    """Set torch up for small networks, and afterwards restore its settings and all generators.

    Stable-Baselines3 seeds the process's own generators, which belong to the caller.
    """
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    threads = torch.get_num_threads()
    validates_arguments = torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validates_arguments)


class _Validation(BaseCallback):
    """A callback that reports progress, and validates the policy at evenly spaced steps."""

    def __init__(self, run: TrainingRun, env: Features, on_progress: Progress | None) -> None:
        super().__init__()
        self._run = run
        self._features = env
        self._on_progress = on_progress

    def validate(self, is_last: bool = False) -> None:
        """Score the policy, save a checkpoint, and log the scores."""
        model = self.model
        score = self._run.finish if is_last else self._run.validate
        loss, ism = score(export(model, self._features), model.num_timesteps)
        with files.replacing(self._run.folder / CHECKPOINT) as draft:
            model.save(draft)
        self._run.save_progress()
        model.logger.record("validation/loss", loss)
        model.logger.record("validation/ism", ism)
        model.logger.dump(model.num_timesteps)

    def _on_rollout_start(self) -> None:
        settings = self._run.settings
        validations_done = len(self._run.progress["curve"])
        if self.model.num_timesteps >= validations_done * settings.steps / settings.validations:
            self.validate()

    def _on_step(self) -> bool:
        if self._on_progress:
            self._on_progress(self.model.num_timesteps, self._run.settings.steps)
        return True


@_torch_configured()
def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    """Train to the end of the run, from its checkpoint if it has one."""
    settings = run.settings
    checkpoint = run.folder / CHECKPOINT
    run.started = time.perf_counter() - run.progress["seconds"]  # loading torch does not count
    env = Features(settings)
    is_resumed = run.progress["steps"] > 0
    if is_resumed and not checkpoint.exists():
        raise ValueError(f"{checkpoint} is missing. Remove {run.folder} to train afresh.")
    model = make_model(settings, env, checkpoint if is_resumed else None)
    model.set_logger(configure(str(run.folder / "tensorboard"), ["tensorboard"]))
    # A resumed run draws new episodes, not the first ones again.
    env.seed(training_seed(settings.seed, len(run.progress["curve"])))

    validation = _Validation(run, env, on_progress)
    try:
        remaining = settings.steps - model.num_timesteps
        model.learn(remaining, validation, log_interval=None, reset_num_timesteps=not is_resumed)
        validation.validate(is_last=True)
    finally:
        model.logger.close()
