"""Differentiable predictive control: a policy trained by gradients through the plant.

After Drgoňa, Kiš, Tuor, Vrabie and Klaučo, "Differentiable predictive control: deep learning
alternative to explicit model predictive control for unknown nonlinear systems", with the declared
plant as the model, and whole episodes under a recurrent policy.

The plant is the cheapest coarse copy whose outputs, sensors and constraints follow the real plant's
under random inputs, to 0.7 % of a half-range plus 1.5 % of their variation. Where that would be
very slow, it is the best of the quick ones, if that is within twenty times as much. A flow that
moves by whole cells in each step keeps doing so.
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
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.plant_gradients import Checkpoint, updater
from dpsgym_baselines.learned.recurrent import Scaling
from dpsgym_baselines.learned.run import TrainingRun
from dpsgym_baselines.learned.scaler import FeatureScaler, warm_up
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.stability import grows

CHECKPOINT = "checkpoint.npz"
POOL, WARM_UP_COPIES, CHECKED_COPIES = 1024, 64, 12  # of episodes
WARMING = 0.03  # the fraction of a run in which the learning rate rises


def _coarse_copy(batch: Batch, seen: Excursions) -> tuple[JaxEnv, files.Json]:
    """And what the policy's file says of it."""
    setup = batch.setup
    samples = settling_samples(batch.setup.problem)
    # Left alone, an unstable plant goes where steps must be short, and where no policy should be.
    envelope = envelope_about(setup, seen.profiles[0] if grows(setup.problem) else seen.profiles)
    early = Excursions._make(part[: samples + 1, :CHECKED_COPIES] for part in seen)
    copy, error = cheapest_copy(batch, early, envelope)
    sizes = {"intervals": copy.grid.intervals, "substeps": copy.substeps}
    return JaxEnv(batch, copy, envelope), {
        "scheme": copy.scheme.name,
        **sizes,
        "error": round(error, 2),
    }


def _picked(pool: EpisodeDraw, count: int, generator: np.random.Generator) -> EpisodeDraw:
    """Each has another's noise, so that no episode can be learned by heart."""
    some, others = generator.integers(len(pool.start), size=(2, count))
    draws = jax.tree.map(lambda rows: rows[some], pool)
    return dataclasses.replace(draws, noise=pool.noise[others], biases=pool.biases[others])


def _save(checkpoint: Checkpoint, path: Path) -> None:
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, *jax.tree.leaves(checkpoint))


def _load(like: Checkpoint, path: Path) -> Checkpoint:
    try:
        arrays = jax.tree.unflatten(jax.tree.structure(like), files.read_arrays(path).values())
        return jax.tree.map(lambda old, new: jnp.asarray(new).reshape(old.shape), like, arrays)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is missing or damaged ({error}). Remove {path.parent} to train afresh."
        ) from error


@contextlib.contextmanager
def _configured() -> Iterator[None]:
    """Plants in SI units need doubles. What is compiled is kept for the next seed."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", folder or str(cache.folder() / "jax"))
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_compilation_cache_dir", folder)


@_configured()
def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    settings = run.settings
    curve = run.progress["curve"]
    batch = Batch(setup_of(settings.env, settings.training_keywords))
    problem = batch.setup.problem
    seen = warm_up(settings, WARM_UP_COPIES)
    scaler = FeatureScaler(settings, problem)
    width = scaler.fit(seen.observations, seen.is_first).shape[1]
    with status.waiting_for("choosing a coarse copy of the plant"):
        env, run.progress["copy"] = _coarse_copy(batch, seen)
        first = training_seed(settings.seed, 1)
        pool = env.draw(list(range(first, first + POOL)))

    each = settings.copies * problem.steps  # steps in an update
    count = math.ceil(settings.steps / each)
    weights = recurrent.first_weights(
        [width, *settings.hidden, len(problem.plant.inputs)], settings.seed
    )
    checkpoint = Checkpoint.first(weights)
    if curve:
        checkpoint = _load(checkpoint, run.folder / CHECKPOINT)
    update = updater(env, settings.increment)
    scaling = Scaling.of(scaler)
    goals = np.unique(np.ceil(np.linspace(0, count, settings.validations + 1))).astype(int)
    for goal in goals[len(curve) :].tolist():
        for done in range(int(checkpoint.updates), goal):
            draws = _picked(pool, settings.copies, np.random.default_rng([settings.seed, done]))
            share = done / count
            rate = settings.learning_rate * min((share + 1 / count) / WARMING, 1) * (1 - share)
            checkpoint = jax.block_until_ready(update(checkpoint, scaling, draws, rate))
            if on_progress:
                on_progress(min((done + 1) * each, settings.steps), settings.steps)
        run.validate(recurrent.export(checkpoint.weights, scaler), goal * each)
        _save(checkpoint, run.folder / CHECKPOINT)
        run.save_progress()
