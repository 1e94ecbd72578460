"""Training one policy, or many over a pool of workers."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import threadpoolctl

from dpsgym._support import checks, status
from dpsgym.agents.settings import resolve_settings
from dpsgym.experiments.environments import setup_for_learning
from dpsgym.experiments.evaluation import Progress, portable
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure, heartbeat
from dpsgym.plants.registry import plant_name
from dpsgym.tasks import Benchmark
from dpsgym_baselines.learned import imitation
from dpsgym_baselines.learned.curves import save_curve
from dpsgym_baselines.learned.run import CURVE, POLICY, TrainingRun, open_run, run_name
from dpsgym_baselines.learned.settings import TrainingSettings


def settings_for(env: str, **settings: object) -> TrainingSettings:
    """Return a run's settings, checked so that a mistake shows before any training starts."""
    chosen = TrainingSettings.usual(env, settings)
    if "scenario" in chosen.keywords:
        raise ValueError("Give the scenario by itself (--scenario), not among the keywords.")
    problem = setup_for_learning(env, chosen.env_keywords).problem
    if chosen.algo == "imitation" or chosen.clones:
        # This refuses a teacher that does not fit the problem.
        resolve_settings(chosen.teacher, problem, autotune=False)
    if chosen.algo == "dpc":
        checks.installed("dpc", ".[jax]", "jax", "optax")
    elif chosen.algo != "imitation":
        checks.installed("Training", ".[rl]", "stable_baselines3", "tensorboard", "jax", "optax")
    return chosen


def train(
    env: str | Benchmark,
    out: str | Path = "runs",
    progress: Progress | None = None,
    **settings: object,
) -> Path:
    """Train a policy, and return the path of the one that was best in validation.

    The settings are those of `TrainingSettings`. The run lives in the folder
    `<out>/<plant>-<scenario>-<algo>-<seed>`, and an unfinished run there goes on where it stopped.
    """
    return _train(settings_for(plant_name(env), **settings), Path(out), progress)


def train_all(
    runs: Sequence[TrainingSettings], out: Path, pool: Pool, progress: Progress
) -> Iterator[tuple[TrainingSettings, Path | Failure]]:
    """Train each run, and yield it with its policy's path or its failure as soon as it ends.

    A cluster's workers must share the folder `out`.
    """
    if pool.is_inline:
        for settings in runs:
            yield settings, _train(settings, out, progress)
        return
    tasks = [(_for_worker(settings), out.resolve(), heartbeat) for settings in runs]
    for done, (index, outcome) in enumerate(pool.map(_train, tasks), 1):
        progress(done, len(runs))
        yield runs[index], outcome


def _for_worker(settings: TrainingSettings) -> TrainingSettings:
    """Return the settings, with the plant and the teacher named so that a worker can find them."""
    return dataclasses.replace(
        settings, env=portable(settings.env), teacher=portable(settings.teacher)
    )


def _learn(run: TrainingRun, on_progress: Progress | None) -> None:
    """Run the algorithm. JAX and torch are imported only for an algorithm that needs them."""
    if run.settings.algo == "imitation":
        imitation.learn(run, on_progress)
    elif run.settings.algo == "dpc":
        from dpsgym_baselines.learned import dpc

        dpc.learn(run, on_progress)
    else:
        from dpsgym_baselines.learned import reinforcement

        reinforcement.learn(run, on_progress)


def _train(settings: TrainingSettings, out: Path, on_progress: Progress | None) -> Path:
    # Networks this small run fastest on one thread, and then repeat exactly.
    with open_run(settings, out) as run, threadpoolctl.threadpool_limits(1):
        if run.progress["steps"] < settings.steps:
            with status.waiting_for(f"training {run_name(settings)}", once=False) as advance:
                _learn(run, on_progress or advance)
        if not (run.folder / CURVE).exists():
            save_curve(run.progress["curve"], run_name(settings), run.folder / CURVE)
    return run.folder / POLICY
