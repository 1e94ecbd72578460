"""Differentiable predictive control: a policy trained by gradients through the plant.

After Drgoňa, Kiš, Tuor, Vrabie and Klaučo, "Differentiable predictive control: deep learning
alternative to explicit model predictive control for unknown nonlinear systems", with the declared
plant as the model, and whole episodes under a recurrent policy.

The model is the cheapest coarse copy whose outputs, sensors and constraints follow the real plant's
under random inputs, to 0.7 % of a half-range plus 1.5 % of their variation. Where that copy would
be very slow, the model is the most accurate of the quick copies, if its error is within twenty
times that tolerance. A flow that moves by whole cells in each step keeps doing so.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym._support import cache, files, status
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.envs.excursions import Excursions
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Progress
from dpsgym.experiments.seeds import training_seed
from dpsgym.jax import JaxEnv
from dpsgym.jax.coarsening import cheapest_copy
from dpsgym.jax.envelope import envelope_about
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import grows
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.plant_gradients import Checkpoint, make_update
from dpsgym_baselines.learned.recurrent import Scaling
from dpsgym_baselines.learned.run import TrainingRun
from dpsgym_baselines.learned.scaler import FeatureScaler, warm_up

CHECKPOINT = "checkpoint.npz"
POOL_EPISODES = 1024  # the episodes that are drawn once, and that each update samples from
WARM_UP_COPIES = 64  # the episodes under random inputs, which scale the features
CHECKED_COPIES = 12  # how many of those episodes a coarse copy is compared on
RISING_FRACTION = 0.03  # the fraction of a run in which the learning rate rises


def _coarse_copy(batch: Batch, excursions: Excursions) -> tuple[JaxEnv, files.Json]:
    """Return the coarse copy to train on, and its description for the policy's file."""
    setup = batch.setup
    samples = settling_samples(setup.problem)
    # Left alone, an unstable plant goes where steps must be short, and where no policy should be.
    # So only its starting profiles count.
    profiles = excursions.profiles[0] if grows(setup.problem) else excursions.profiles
    envelope = envelope_about(setup, profiles)
    checked = Excursions._make(column[: samples + 1, :CHECKED_COPIES] for column in excursions)
    copy, error = cheapest_copy(batch, checked, envelope)
    description = {
        "scheme": copy.scheme.name,
        "intervals": copy.grid.intervals,
        "substeps": copy.substeps,
        "error": round(error, 2),
    }
    return JaxEnv(batch, copy, envelope), description


def _sample_episodes(pool: EpisodeDraw, count: int, generator: np.random.Generator) -> EpisodeDraw:
    """Sample episodes from the pool. Each gets another's noise, so none can be learned by heart."""
    episodes = generator.integers(len(pool.start), size=count)
    donors = generator.integers(len(pool.start), size=count)
    draws = jax.tree.map(lambda rows: rows[episodes], pool)
    return dataclasses.replace(draws, noise=pool.noise[donors], biases=pool.biases[donors])


def _learning_rate(peak: float, done: int, updates: int) -> float:
    """Return the rate after `done` of all `updates`. It rises briefly, and falls linearly to 0."""
    fraction = done / updates
    rise = min((fraction + 1 / updates) / RISING_FRACTION, 1)
    return peak * rise * (1 - fraction)


def _save(checkpoint: Checkpoint, path: Path) -> None:
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, *jax.tree.leaves(checkpoint))


def _load(template: Checkpoint, path: Path) -> Checkpoint:
    """Read a checkpoint. The file has only its leaves, so `template` gives their structure."""
    try:
        saved = jax.tree.unflatten(jax.tree.structure(template), files.read_arrays(path).values())
        return jax.tree.map(lambda old, new: jnp.asarray(new).reshape(old.shape), template, saved)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is missing or damaged ({error}). Remove {path.parent} to train afresh."
        ) from error


@contextlib.contextmanager
def _jax_configured() -> Iterator[None]:
    """Use doubles, which plants in SI units need, and keep what is compiled for the next seed."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", folder or str(cache.folder() / "jax"))
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_compilation_cache_dir", folder)


@_jax_configured()
def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    """Train to the end of the run, from its checkpoint if it has one."""
    settings = run.settings
    curve = run.progress["curve"]
    batch = Batch(setup_of(settings.env, settings.training_keywords))
    problem = batch.setup.problem
    excursions = warm_up(settings, WARM_UP_COPIES)
    scaler = FeatureScaler(settings, problem)
    feature_count = scaler.fit(excursions.observations, excursions.is_first).shape[1]
    with status.waiting_for("choosing a coarse copy of the plant"):
        env, run.progress["copy"] = _coarse_copy(batch, excursions)
        first_seed = training_seed(settings.seed, 1)
        pool = env.draw(list(range(first_seed, first_seed + POOL_EPISODES)))

    widths = [feature_count, *settings.hidden, len(problem.plant.inputs)]
    checkpoint = Checkpoint.first(recurrent.first_weights(widths, settings.seed))
    if curve:
        checkpoint = _load(checkpoint, run.folder / CHECKPOINT)
    update = make_update(env, settings.increment)
    scaling = Scaling.of(scaler)

    steps_per_update = settings.copies * problem.steps
    updates = math.ceil(settings.steps / steps_per_update)
    # The policy is validated after these numbers of updates, the first of which is 0.
    milestones = np.unique(np.ceil(np.linspace(0, updates, settings.validations + 1))).astype(int)
    for milestone in milestones[len(curve) :].tolist():
        for done in range(int(checkpoint.updates), milestone):
            # Each update has its own seed, so that a resumed run ends with the very same policy.
            generator = np.random.default_rng([settings.seed, done])
            draws = _sample_episodes(pool, settings.copies, generator)
            rate = _learning_rate(settings.learning_rate, done, updates)
            checkpoint = jax.block_until_ready(update(checkpoint, scaling, draws, rate))
            if on_progress:
                on_progress(min((done + 1) * steps_per_update, settings.steps), settings.steps)
        run.validate(recurrent.export(checkpoint.weights, scaler), milestone * steps_per_update)
        _save(checkpoint, run.folder / CHECKPOINT)
        run.save_progress()
