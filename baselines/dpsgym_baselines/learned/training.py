"""Training one policy, or many over a pool of workers."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import threadpoolctl

from dpsgym._support import checks
from dpsgym.agents.settings import resolve_settings
from dpsgym.experiments.environments import setup_for_learning
from dpsgym.experiments.evaluation import Progress, portable
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure, heartbeat
from dpsgym_baselines.learned import imitation
from dpsgym_baselines.learned.curves import save_curve
from dpsgym_baselines.learned.run import CURVE, POLICY, open_run, run_name
from dpsgym_baselines.learned.settings import TrainingSettings


def settings_for(env: str, **settings: object) -> TrainingSettings:
    """Checked settings, so that a mistake shows before any training starts."""
    chosen = TrainingSettings.usual(env, settings)
    if "scenario" in chosen.keywords:
        raise ValueError("Give the scenario by itself (--scenario), not among the keywords.")
    problem = setup_for_learning(env, chosen.env_keywords).problem
    if chosen.algo == "imitation":
        resolve_settings(chosen.teacher, problem, autotune=False)
    elif chosen.algo == "dpc":
        checks.installed("dpc", ".[jax]", "jax", "optax")
    else:
        checks.installed("Training", ".[rl]", "stable_baselines3", "tensorboard", "jax", "optax")
    return chosen


def train(
    env: str, out: str | Path = "runs", progress: Progress | None = None, **settings: object
) -> Path:
    """Train a policy, and return the path of the one that was best in validation.

    The settings are those of `TrainingSettings`. The run lives in the folder
    `<out>/<plant>-<scenario>-<algo>-<seed>`, and an unfinished run there goes on where it stopped.
    """
    return _train(settings_for(env, **settings), Path(out), progress)


def train_all(
    runs: Sequence[TrainingSettings], out: Path, pool: Pool, progress: Progress
) -> Iterator[tuple[TrainingSettings, Path | Failure]]:
    """Each run with its policy's path, as it finishes. A cluster's workers must share `out`."""
    if pool.is_inline:
        yield from ((run, _train(run, out, progress)) for run in runs)
        return
    moved = [dataclasses.replace(r, env=portable(r.env), teacher=portable(r.teacher)) for r in runs]
    tasks = [(run, out.resolve(), heartbeat) for run in moved]
    for done, (k, outcome) in enumerate(pool.map(_train, tasks), 1):
        progress(done, len(runs))
        yield runs[k], outcome


def _train(settings: TrainingSettings, out: Path, on_progress: Progress | None) -> Path:
    # Networks this small run fastest on one thread, and then repeat exactly.
    with open_run(settings, out) as run, threadpoolctl.threadpool_limits(1):
        if run.progress["steps"] < settings.steps:
            if settings.algo == "imitation":
                imitation.learn(run, on_progress)
            elif settings.algo == "dpc":
                from dpsgym_baselines.learned import dpc  # which needs JAX

                dpc.learn(run, on_progress)
            else:
                from dpsgym_baselines.learned import reinforcement  # which needs torch

                reinforcement.learn(run, on_progress)
        if not (run.folder / CURVE).exists():
            save_curve(run.progress["curve"], run_name(settings), run.folder / CURVE)
    return run.folder / POLICY
