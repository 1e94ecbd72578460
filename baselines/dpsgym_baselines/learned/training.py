"""A training run: validation, checkpoints, logs, and going on after an interruption."""

import dataclasses
import importlib.util
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dpsgym import checks, files
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.plants import find_benchmark
from dpsgym.scoring.seeds import seeds, training_seed
from dpsgym_baselines.learned.history import History
from dpsgym_baselines.learned.policy import Policy
from dpsgym_baselines.learned.settings import TrainingSettings

POLICY, CHECKPOINT, PROGRESS, SETTINGS = "policy.npz", "checkpoint.zip", "progress.json", "settings.json"


def require_extra() -> None:
    if not all(map(importlib.util.find_spec, ("stable_baselines3", "tensorboard"))):
        raise ModuleNotFoundError(
            'Training needs the extra "rl". In a clone of dpsgym, run: pip install ".[rl]"'
        )


def run_name(settings: TrainingSettings) -> str:
    return f"{find_benchmark(settings.env).name}-{settings.scenario}-{settings.algo}-{settings.seed}"


def mean_ism(policy: Policy, env: PlantVectorEnv, episode_seeds: range) -> float:
    """Score a policy on one episode in each copy."""
    obs, _ = env.reset(seed=list(episode_seeds))
    history = History(policy.about["lags"], obs.shape[1], env.num_envs)
    history.restart(obs)
    isms, running = np.zeros(env.num_envs), np.ones(env.num_envs, bool)
    while running.any():
        obs, _, terminated, truncated, info = env.step(np.nan_to_num(policy(history.features())))
        history.push(obs)
        isms[running] = info["ism"][running]
        running &= ~(terminated | truncated)
    return float(isms.mean())


def train(
    env: str | TrainingSettings,
    out: str | Path | None = None,
    *,
    on_progress: Callable[[int, float], None] | None = None,
    **settings: Any,
) -> Path:
    """Train a policy, and return the path of the one that was best in validation.

    The settings are those of `TrainingSettings`. The run lives in the folder `out`, by default
    `runs/<plant>-<scenario>-<algo>-<seed>`, and an unfinished run there goes on where it stopped.
    `on_progress` gets the steps so far and the best validation ISM.
    """
    checks.keywords("setting", settings, [f.name for f in dataclasses.fields(TrainingSettings)])
    chosen = TrainingSettings(env, **settings) if isinstance(env, str) else dataclasses.replace(env, **settings)
    require_extra()
    folder = Path(out or Path("runs", run_name(chosen)))
    episode_seeds = seeds("validation", chosen.validation_episodes)
    validation = PlantVectorEnv(chosen.env, len(episode_seeds), scenario=chosen.scenario, **chosen.keywords)
    progress = _open_run(folder, chosen)
    if progress["steps"] < chosen.steps:
        _learn(chosen, folder, progress, lambda p: mean_ism(p, validation, episode_seeds), on_progress)
    return folder / POLICY


def _open_run(folder: Path, settings: TrainingSettings) -> dict[str, Any]:
    fresh = {"steps": 0, "seconds": 0.0, "curve": []}
    if not (folder / PROGRESS).exists():
        files.write_json(folder / SETTINGS, settings.as_json())
        return fresh
    saved, wanted = json.loads((folder / SETTINGS).read_text()), settings.as_json()
    if differing := [name for name in wanted if saved.get(name) != wanted[name]]:
        raise ValueError(
            f"{folder} holds a run with other settings ({', '.join(differing)}). "
            "Choose another folder with --out, or remove that one."
        )
    return json.loads((folder / PROGRESS).read_text())


def _learn(
    settings: TrainingSettings,
    folder: Path,
    progress: dict[str, Any],
    score: Callable[[Policy], float],
    on_progress: Callable[[int, float], None] | None,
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
        ism = score(policy)
        if curve and ism >= min(past for _, past in curve):
            policy = Policy.load(folder / POLICY)
        curve.append([model.num_timesteps, ism])
        progress.update(steps=model.num_timesteps, seconds=time.perf_counter() - started)
        best = min(past for _, past in curve)
        dataclasses.replace(policy, about=policy.about | progress | {"validation_ism": best}).save(folder / POLICY)
        with files.replacing(folder / CHECKPOINT) as draft:
            model.save(draft)
        files.write_json(folder / PROGRESS, progress)
        model.logger.record("validation/ism", ism)
        model.logger.dump(model.num_timesteps)
        if on_progress:
            on_progress(model.num_timesteps, best)

    class Validation(BaseCallback):
        def _on_rollout_start(self) -> None:
            if model.num_timesteps >= len(progress["curve"]) * settings.steps / settings.validations:
                validate()

        def _on_step(self) -> bool:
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
        model.logger.close()
