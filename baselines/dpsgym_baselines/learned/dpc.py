"""Differentiable predictive control: a policy trained by gradients through the plant.

After Drgoňa, Kiš, Tuor, Vrabie and Klaučo, "Differentiable predictive control: deep learning
alternative to explicit model predictive control for unknown nonlinear systems", with the declared
plant as the model, and whole episodes under a recurrent policy.

The model is the cheapest coarse copy whose outputs, sensors and constraints follow the real plant's
under random inputs, to 0.35 % of a half-range plus 0.75 % of their variation. Where that copy would
be very slow, the model is the most accurate of the quick copies, if its error is within forty
times that tolerance. A flow that moves by whole cells in each step keeps doing so.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from dpsgym._support import cache, files, status
from dpsgym.agents.policy import Policy
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.discretise.schemes import scheme_of
from dpsgym.envs.excursions import Excursions
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Progress
from dpsgym.experiments.workers.process import heartbeat
from dpsgym.jax import JaxEnv
from dpsgym.jax.coarsening import cheapest_copy
from dpsgym.jax.envelope import envelope_about
from dpsgym.loop_check.trials import LoopTrial
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import grows
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.cloning import cloned
from dpsgym_baselines.learned.imitation import Teacher
from dpsgym_baselines.learned.plant_gradients import Checkpoint, PolicyForm, make_update
from dpsgym_baselines.learned.recurrent import Scaling
from dpsgym_baselines.learned.run import TrainingRun
from dpsgym_baselines.learned.scaler import FeatureScaler, warm_up
from dpsgym_baselines.learned.training_episodes import EpisodePool

CHECKPOINT = "checkpoint.npz"
TEACHERS_MOVES = 4000  # that a first policy is cloned from
# On finite volumes the clone is only polished, and so must be close to its teacher already.
TEACHERS_MOVES_ON_VOLUMES = 24_000
WARM_UP_COPIES = 64  # the episodes under random inputs, which scale the features
CHECKED_COPIES = 12  # how many of those episodes a coarse copy is compared on
TRIAL_SHARE = 1 / 8  # of the episodes, which are trials of the loop check
# A round on the failing trials has this fraction of the run's updates, and of its learning rate.
REPAIR_UPDATES = 0.15
REPAIR_RATE = 0.2
# A policy often fails by exciting what the coarse copy smooths over, so repairs get a finer one.
REPAIR_STRICTNESS = 6.0
REPAIR_SHARE = 1 / 4  # of its episodes are failing trials
MARGIN_ODDS = 4.0  # of a margin trial being picked, against a corner's
RISING_FRACTION = 0.03  # the fraction of a run in which the learning rate rises


def _coarse_copy(
    batch: Batch, excursions: Excursions, strictness: float
) -> tuple[JaxEnv, files.Json]:
    """Return the coarse copy to train on, and its description for the policy's file."""
    setup = batch.setup
    samples = settling_samples(setup.problem)
    # Left alone, an unstable plant goes where steps must be short, and where no policy should be.
    # So only its starting profiles count.
    profiles = excursions.profiles[0] if grows(setup.problem) else excursions.profiles
    envelope = envelope_about(setup, profiles)
    checked = Excursions._make(column[: samples + 1, :CHECKED_COPIES] for column in excursions)
    copy, error = cheapest_copy(batch, checked, envelope, strictness)
    description = {
        "scheme": copy.scheme.name,
        "intervals": copy.grid.intervals,
        "substeps": copy.substeps,
        "error": round(error, 2),
    }
    return JaxEnv(batch, copy, envelope), description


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
        leaves = list(files.read_arrays(path).values())
        wanted, structure = jax.tree.flatten(template)
        if len(leaves) < len(wanted):
            # The optimiser was Adam. The count of updates and the weights go on, under a new one.
            kept = len(jax.tree.leaves((template.updates, template.weights)))
            leaves = [*leaves[:kept], *wanted[kept:]]
        saved = jax.tree.unflatten(structure, leaves)
        return jax.tree.map(lambda old, new: jnp.asarray(new).reshape(old.shape), template, saved)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is missing or damaged ({error}). Remove {path.parent} to train afresh."
        ) from error


@contextlib.contextmanager
def _jax_configured() -> Iterator[None]:
    """Use doubles, which plants in SI units need, and keep what is compiled for the next seed."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", folder or str(cache.folder() / "jax-kernels"))
    most_bytes = jax.config.values["jax_compilation_cache_max_size"]
    if not folder:  # The user's own folder keeps the user's own limit.
        jax.config.update("jax_compilation_cache_max_size", cache.MOST_BYTES)
    compilation_cache.reset_cache()  # JAX reads the folder only once, unless it is reset.
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_compilation_cache_max_size", most_bytes)
        compilation_cache.reset_cache()


class Trainer:
    """The updates of one run.

    Attributes:
        checkpoint: how far they have come.
        updates: how many the run has, without any on failing trials.
    """

    def __init__(self, run: TrainingRun) -> None:
        settings = run.settings
        self._settings = settings
        batch = Batch(setup_of(settings.env, settings.training_keywords))
        problem = batch.setup.problem
        excursions = warm_up(settings, WARM_UP_COPIES)
        self._scaler = FeatureScaler(settings, problem)
        moves = TEACHERS_MOVES_ON_VOLUMES if scheme_of(problem.plant).adapts else TEACHERS_MOVES
        demonstrations = Teacher(run).own_moves(moves) if settings.clones else None
        if demonstrations:
            # Random inputs lose an unstable plant, and so would give scales that are far too wide.
            self._scaler.fit(demonstrations.observations[:, None], demonstrations.is_first[:, None])
        else:
            self._scaler.fit(excursions.observations, excursions.is_first)
        self._scaling = Scaling.of(self._scaler)
        self._trials = run.loop_trials
        self._batch = batch
        self._excursions = excursions
        self._copy: files.Json = {}
        self._take_copy(strictness=1.0)
        run.progress["copy"] = self._copy
        self._is_repairing = False

        widths = [len(self._scaler.gain), *settings.hidden, len(problem.plant.inputs)]
        weights = recurrent.first_weights(widths, settings.seed)
        if demonstrations and not run.progress["curve"]:
            weights = cloned(weights, self._scaler, demonstrations)
        self.checkpoint = Checkpoint.first(weights)
        self._cloned_steps = moves if demonstrations else 0
        self._steps_per_update = settings.copies * problem.steps
        self.updates = math.ceil(settings.steps / self._steps_per_update)

    def _take_copy(self, strictness: float) -> None:
        """Go on with the cheapest copy of the plant that is so accurate, if that is another one."""
        with status.waiting_for("choosing a coarse copy of the plant"):
            env, copy = _coarse_copy(self._batch, self._excursions, strictness)
            if all(copy[size] == self._copy.get(size) for size in ("intervals", "substeps")):
                return
            self._copy = copy
            self._pool = EpisodePool(env, self._settings.seed, self._trials)
        form = PolicyForm(self._settings.increment, self._scaler.history().integrator)
        self._update = make_update(env, form)

    @property
    def steps(self) -> int:
        """The environment's steps so far, with those of any teacher."""
        return self._cloned_steps + int(self.checkpoint.updates) * self._steps_per_update

    def policy(self) -> Policy:
        """Return the present policy."""
        return recurrent.export(self.checkpoint.weights, self._scaler)

    def update(self, rate: float, failing: Sequence[LoopTrial] = ()) -> None:
        """Make one update, with more trials than usual if some are `failing`."""
        copies = self._settings.copies
        # Each update has its own seed, so that a resumed run ends with the very same policy.
        generator = np.random.default_rng([self._settings.seed, int(self.checkpoint.updates)])
        trials = _picked(self._trials, TRIAL_SHARE * copies, generator)
        trials += _picked(failing, REPAIR_SHARE * copies, generator)
        episodes = self._pool.sample(copies, trials, generator)
        self.checkpoint = self._update(self.checkpoint, self._scaling, episodes, rate)

    def repair(self, failing: Sequence[LoopTrial]) -> tuple[Policy, int]:
        """Train for a round on the trials that failed, and return the policy and its steps."""
        if not self._is_repairing:
            self._is_repairing = True
            self._take_copy(REPAIR_STRICTNESS)
            # The least loss on the old copy says nothing of a relapse on this one.
            guard = Checkpoint.first(self.checkpoint.weights).guard
            self.checkpoint = self.checkpoint._replace(guard=guard)
        updates = math.ceil(REPAIR_UPDATES * self.updates)
        for done in range(updates):
            peak = REPAIR_RATE * self._settings.learning_rate
            self.update(_learning_rate(peak, done, updates), failing)
            heartbeat()
        return self.policy(), self.steps


def _picked(
    trials: Sequence[LoopTrial], count: float, generator: np.random.Generator
) -> list[LoopTrial]:
    """Return some of the trials at random. One with a wrong gain or a dead time is likelier."""
    if not trials:
        return []
    odds = np.array([MARGIN_ODDS if trial.error else 1.0 for trial in trials])
    return [trials[k] for k in generator.choice(len(trials), int(count), p=odds / odds.sum())]


@_jax_configured()
def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    """Train to the end of the run, from its checkpoint if it has one."""
    settings = run.settings
    curve = run.progress["curve"]
    trainer = Trainer(run)
    if curve:
        trainer.checkpoint = _load(trainer.checkpoint, run.folder / CHECKPOINT)

    # The policy is validated after these numbers of updates, the first of which is 0.
    updates = trainer.updates
    milestones = np.unique(np.ceil(np.linspace(0, updates, settings.validations + 1))).astype(int)
    for milestone in milestones[len(curve) :].tolist():
        for done in range(int(trainer.checkpoint.updates), milestone):
            trainer.update(_learning_rate(settings.learning_rate, done, updates))
            if on_progress:
                on_progress(min(trainer.steps, settings.steps), settings.steps)
        if milestone < updates:
            run.validate(trainer.policy(), trainer.steps)
        else:
            run.finish(trainer.policy(), trainer.steps, trainer.repair)
        _save(trainer.checkpoint, run.folder / CHECKPOINT)
        run.save_progress()
