"""A training run's folder: its settings, its best policy so far, and how far it has come."""

import contextlib
import dataclasses
import json
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from dpsgym._support import files, loading, status
from dpsgym.agents.policy import Policy
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.experiments.environments import as_key, setup_of
from dpsgym.experiments.seeds import seeds
from dpsgym.loop_check.trials import LoopTrial, all_trials
from dpsgym.plants.catalogue import short_id
from dpsgym.plants.registry import find_benchmark
from dpsgym.results import legacy
from dpsgym.tasks import identity
from dpsgym.tasks.setup import Setup
from dpsgym_baselines.learned.settings import TrainingSettings
from dpsgym_baselines.learned.validation import (
    CheckedChoice,
    ValidationScores,
    mean_loss_of_holding,
    mean_scores,
)

# The files that every run's folder has. Each algorithm adds its own checkpoint.
POLICY = "policy.npz"
PROGRESS = "progress.json"
SETTINGS = "settings.json"
CURVE = "curve.png"
CANDIDATES = "candidates"  # a folder of the policies that were validated, until the run ends

REPAIR_ROUNDS = 3
LEAST_IMPROVEMENT = 0.99  # A run has learned once its loss is under this fraction of the first.

# A round of training on the trials that failed. It returns the new policy, and the steps so far.
Repair: TypeAlias = Callable[[Sequence[LoopTrial]], tuple[Policy, int]]


class LearnedNothing(ValueError):
    """The error of a run whose training did not improve its policy."""


def _described(policy: Policy, **entries: object) -> Policy:
    return dataclasses.replace(policy, about=policy.about | entries)


def run_name(settings: TrainingSettings) -> str:
    """Return the name of a run's folder, which is `<plant>-<scenario>-<algo>-<seed>`."""
    plant = short_id(find_benchmark(settings.env).env_id)
    return f"{plant}-{settings.scenario}-{settings.algo}-{settings.seed}"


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
        self._problem = setup.problem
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
        settings that it could not choose, and with the defaults that it had.
        """
        content = files.read_json(self.folder / SETTINGS, self._start_afresh)
        saved, implied = legacy.training_run(content, setup)
        task = {name: requested[name] for name in ("algo", "scenario", "method", "keywords")}
        by_default = TrainingSettings.usual(self.settings.env, task).as_json()
        for name, value in legacy.former_defaults(content).items():
            if requested[name] == by_default[name]:
                implied[name] = value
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

    @property
    def loop_trials(self) -> list[LoopTrial]:
        """The trials of the loop check to train on. Only a run on the design episodes has any."""
        return all_trials(self._problem) if self.settings.training_keywords.get("design") else []

    def validate(self, policy: Policy, steps: int) -> ValidationScores:
        """Return the scores of the policy after so many `steps`, and keep it if it is the best."""
        scored = self._scored(policy, steps)
        (self.folder / CANDIDATES).mkdir(exist_ok=True)
        scored.save(self.folder / CANDIDATES / f"{steps}.npz")
        # The file is written even if its policy stays, since it also records the progress.
        self._keep(min([scored, *self._earlier_best()], key=lambda one: one.validation_loss))
        return ValidationScores(scored.validation_loss, scored.about["validation_ism"])

    def finish(self, policy: Policy, steps: int, repair: Repair | None = None) -> ValidationScores:
        """Validate the last policy, and keep the best one that passes the loop check.

        If none passes, `repair` gets a few rounds on the trials that the latest policy fails. Of
        the policies whose loss is near the least, the one that reaches the most is kept.
        """
        candidates = [Policy.load(path) for path in (self.folder / CANDIDATES).glob("*.npz")]
        candidates = [one for one in candidates if one.about["kept_at"] < steps]
        last = self._scored(policy, steps)
        candidates += [*self._earlier_best(), last]
        self._refuse_if_nothing_learned(min(one.validation_loss for one in candidates))

        with status.waiting_for("the loop check"):
            choice = CheckedChoice(self._problem, candidates)
            for _ in range(REPAIR_ROUNDS):
                if not (repair and self.loop_trials) or choice.passes:
                    break
                last = self._scored(*repair(choice.failed_trials(last)))
                choice.add(last)
            best = choice.best()
        self._keep(best)
        shutil.rmtree(self.folder / CANDIDATES, ignore_errors=True)
        return ValidationScores(last.validation_loss, last.about["validation_ism"])

    def _scored(self, policy: Policy, steps: int) -> Policy:
        """Put a policy on the learning curve, and return it with its scores in its description."""
        scores = mean_scores(policy, self._validation, self._seeds)
        self.progress["curve"].append([steps, scores.loss])
        self.progress["steps"] = steps
        return _described(
            policy, kept_at=steps, validation_loss=scores.loss, validation_ism=scores.ism
        )

    def _earlier_best(self) -> list[Policy]:
        """Return the policy that has been kept so far, if there is one, with its present scores."""
        if not (self.folder / POLICY).exists():
            return []
        policy = Policy.load(self.folder / POLICY)
        if "kept_at" in policy.about:
            return [policy]
        # A run of an earlier release may have been scored on other episodes, or by the ISM.
        scores = mean_scores(policy, self._validation, self._seeds)
        steps, _ = min(policy.about["curve"], key=lambda point: point[1])
        return [
            _described(
                policy, kept_at=steps, validation_loss=scores.loss, validation_ism=scores.ism
            )
        ]

    def _keep(self, policy: Policy) -> None:
        self.progress["seconds"] = time.perf_counter() - self.started
        _described(policy, **self.progress).save(self.folder / POLICY)

    def _refuse_if_nothing_learned(self, least_loss: float) -> None:
        """Raise an error unless training has improved on its first network.

        Imitation has no such network. Before it has learned anything, it holds the inputs.
        """
        first_steps, untrained_loss = self.progress["curve"][0]
        if first_steps:
            untrained_loss = mean_loss_of_holding(self._validation, self._seeds)
        if not least_loss < LEAST_IMPROVEMENT * untrained_loss:
            raise LearnedNothing(
                f"{run_name(self.settings)} has learned nothing: its validation loss was "
                f"{untrained_loss:.4g} before training, and {least_loss:.4g} at best. Give it more "
                "steps, or search its settings with `dpsgym tune`. Either needs another --out."
            )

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
