"""A training run: validation, checkpoints, logs, and going on after an interruption."""

import dataclasses
import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpsgym import checks, files
from dpsgym.agents.history import History
from dpsgym.agents.policy import Policy
from dpsgym.catalogue import short_id
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.plants import find_benchmark
from dpsgym.scenarios import identity
from dpsgym.scoring.environments import as_key, setup_for_learning, setup_of
from dpsgym.scoring.evaluation import Progress, portable
from dpsgym.scoring.seeds import seeds, training_seed
from dpsgym.workers.pool import Pool
from dpsgym.workers.process import Failure, heartbeat
from dpsgym_baselines.learned.curves import save_curve
from dpsgym_baselines.learned.settings import TrainingSettings

POLICY, CHECKPOINT = "policy.npz", "checkpoint.zip"
PROGRESS, SETTINGS = "progress.json", "settings.json"


def run_name(settings: TrainingSettings) -> str:
    env = short_id(find_benchmark(settings.env).env_id)
    return f"{env}-{settings.scenario}-{settings.algo}-{settings.seed}"


def mean_scores(policy: Policy, env: PlantVectorEnv, episode_seeds: range) -> list[float]:
    """A policy's mean loss and ISM, on one episode in each copy."""
    obs, _ = env.reset(seed=list(episode_seeds))
    history = History(policy.about["lags"], obs.shape[1], env.num_envs)
    history.restart(obs)
    scores, running = np.zeros((2, env.num_envs)), np.ones(env.num_envs, bool)
    while running.any():
        obs, _, terminated, truncated, info = env.step(np.nan_to_num(policy(history.features())))
        history.push(obs)
        scores[:, running] = info["loss"][running], info["ism"][running]
        running &= ~(terminated | truncated)
    return scores.mean(axis=1).tolist()


def settings_for(env: str, **settings: Any) -> TrainingSettings:
    """Checked settings, so that a mistake shows before any training starts."""
    checks.keywords("setting", settings, [f.name for f in dataclasses.fields(TrainingSettings)])
    chosen = TrainingSettings(env, **settings)
    if "scenario" in chosen.keywords:
        raise ValueError("Give the scenario by itself (--scenario), not among the keywords.")
    setup_for_learning(env, {"scenario": chosen.scenario, **chosen.keywords})
    checks.installed("Training", ".[rl]", "stable_baselines3", "tensorboard")
    return chosen


def train(
    env: str, out: str | Path = "runs", progress: Progress | None = None, **settings: Any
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
    tasks = [
        (dataclasses.replace(run, env=portable(run.env)), out.resolve(), heartbeat) for run in runs
    ]
    for done, (k, outcome) in enumerate(pool.map(_train, tasks), 1):
        progress(done, len(runs))
        yield runs[k], outcome


def _train(settings: TrainingSettings, out: Path, on_progress: Progress | None) -> Path:
    folder = out / run_name(settings)
    episode_seeds = seeds("validation", settings.validation_episodes)
    progress = _open_run(folder, settings)
    if progress["steps"] < settings.steps:
        keywords = {"scenario": settings.scenario, **settings.keywords}
        validation = PlantVectorEnv(settings.env, len(episode_seeds), **keywords)
        _learn(
            settings,
            folder,
            progress,
            lambda p: mean_scores(p, validation, episode_seeds),
            on_progress,
        )
        save_curve(progress["curve"], run_name(settings), folder / "curve.png")
    return folder / POLICY


def _open_run(folder: Path, settings: TrainingSettings) -> files.Json:
    # The plant is known by what it is, since a worker spells a file's path differently.
    setup = setup_of(settings.env, {"scenario": settings.scenario, **settings.keywords})
    wanted = json.loads(as_key(settings.as_json() | {"plant": identity.fingerprint(setup)}))
    if not (folder / PROGRESS).exists():
        files.write_json(folder / SETTINGS, wanted)
        return {"steps": 0, "seconds": 0.0, "curve": []}
    saved = json.loads((folder / SETTINGS).read_text())
    if saved.get("plant") in identity.fingerprints(setup):
        saved["plant"] = wanted["plant"]
    if differing := [name for name in wanted if name != "env" and saved.get(name) != wanted[name]]:
        raise ValueError(
            f"{folder} holds a run with other settings ({', '.join(differing)}). "
            "Choose another folder with --out, or remove that one."
        )
    return json.loads((folder / PROGRESS).read_text())


def _learn(
    settings: TrainingSettings,
    folder: Path,
    progress: files.Json,
    score: Callable[[Policy], list[float]],
    on_progress: Progress | None,
) -> None:
    import torch
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.logger import configure

    from dpsgym_baselines.learned.algorithms import export, make_model
    from dpsgym_baselines.learned.features import Features

    started = time.perf_counter() - progress["seconds"]
    env, resumed = Features(settings), progress["steps"] > 0
    model = make_model(settings, env, folder / CHECKPOINT if resumed else None)
    model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
    # A resumed run draws new episodes, not the first ones again.
    env.seed(training_seed(settings.seed, len(progress["curve"])))

    def validate() -> None:
        policy, curve = export(model, env, settings), progress["curve"]
        loss, ism = best = score(policy)
        if curve:
            kept = Policy.load(folder / POLICY)
            # A run of format 1 knows only its ISM.
            about = kept.about
            is_scored = "validation_loss" in about
            known = (
                [about["validation_loss"], about["validation_ism"]] if is_scored else score(kept)
            )
            policy, best = (kept, known) if known[0] <= loss else (policy, best)
        curve.append([model.num_timesteps, loss])
        progress.update(steps=model.num_timesteps, seconds=time.perf_counter() - started)
        about = policy.about | progress | {"validation_loss": best[0], "validation_ism": best[1]}
        dataclasses.replace(policy, about=about).save(folder / POLICY)
        with files.replacing(folder / CHECKPOINT) as draft:
            model.save(draft)
        files.write_json(folder / PROGRESS, progress)
        model.logger.record("validation/loss", loss)
        model.logger.record("validation/ism", ism)
        model.logger.dump(model.num_timesteps)

    class Validation(BaseCallback):
        def _on_rollout_start(self) -> None:
            due = len(progress["curve"]) * settings.steps / settings.validations
            if model.num_timesteps >= due:
                validate()

        def _on_step(self) -> bool:
            if on_progress:
                on_progress(model.num_timesteps, settings.steps)
            return True

    # Networks this small run fastest on one thread, and then repeat exactly.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        remaining = settings.steps - model.num_timesteps
        model.learn(remaining, Validation(), log_interval=None, reset_num_timesteps=not resumed)
        validate()
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(__debug__)
        model.logger.close()
