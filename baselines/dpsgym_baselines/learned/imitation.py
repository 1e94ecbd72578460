"""Imitation by DAgger: Ross, Gordon and Bagnell, "A reduction of imitation learning and
structured prediction to no-regret online learning".

The teacher drives for the first two thirds of the moves. After that the student drives, the teacher
says what it would have done, and each round fits a new student to all the answers so far.
"""

import itertools
import time

import filelock
import numpy as np

from dpsgym._support.arrays import Signal
from dpsgym._support.digests import digest
from dpsgym.agents.finding import label_of
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.experiments.environments import environment
from dpsgym.experiments.evaluation import Progress, plan_evaluation
from dpsgym.experiments.seeds import training_seed
from dpsgym_baselines.learned.demonstrations import Lessons, take_lessons
from dpsgym_baselines.learned.network import Network
from dpsgym_baselines.learned.run import Run
from dpsgym_baselines.learned.scaler import View

LESSONS = "lessons.npz"
UPDATES, DECAY = 5000, 0.3
HUBER = 0.05  # past this error a move counts linearly, so that a few wild ones do not rule


def _features(view: View, lessons: Lessons) -> Signal:
    history, rows = view.history(), []
    for obs, is_first in zip(lessons.observations[:, None], lessons.is_first, strict=True):
        (history.restart if is_first else history.push)(obs)
        rows.append(history.features())
    return np.concatenate(rows)


def fit(view: View, lessons: Lessons) -> Policy:
    settings, features, wanted = view.settings, _features(view, lessons), lessons.actions
    if settings.increment:
        inputs = lessons.observations[:, view.problem.sensors.parts.inputs]
        wanted = np.clip((wanted - inputs) / settings.increment, -1, 1)
    view.fit(features)
    seen, generator = view(features), np.random.default_rng(settings.seed)
    network = Network([seen.shape[1], *settings.hidden, wanted.shape[1]])
    for weights, _ in network.layers[:-1]:
        weights[:] = generator.uniform(-1, 1, weights.shape) / np.sqrt(weights.shape[1])
    for rate in np.linspace(settings.learning_rate, 0, UPDATES, endpoint=False).tolist():
        rows = generator.integers(len(seen), size=settings.batch_size)
        errors = network(seen.take(rows, axis=0)) - wanted.take(rows, axis=0)
        network.learn(errors.clip(-HUBER, HUBER) / len(rows), rate)
        network.values *= 1 - rate * DECAY
    layers = [(weights[0], bias[0, 0]) for weights, bias in network.layers]
    return view.policy(layers, activation="relu", output="clip")


def learn(run: Run, on_progress: Progress | None) -> None:
    settings, curve = run.settings, run.progress["curve"]
    plan = plan_evaluation(settings.env, settings.env_keywords, settings.teacher, [])
    env, problem = environment(settings.env, settings.env_keywords), plan.setup.problem
    teacher, view = plan.recipes[0].build(env), View(settings, problem)
    first = -(-settings.steps * 2 // 3) if settings.validations > 1 else settings.steps
    totals = np.unique(np.linspace(first, settings.steps, settings.validations).round()).astype(int)
    moves = itertools.count(run.progress["steps"] + 1)

    def lesson(student: Policy | None, count: int, seed: int) -> Lessons:
        return take_lessons(
            env,
            teacher,
            PolicyAgent(problem, student) if student else None,
            count,
            seed,
            settings.exploration,
            lambda: on_progress(next(moves), settings.steps) if on_progress else None,
        )

    student = None
    if curve:
        lessons = Lessons.load(run.folder / LESSONS)
        student = fit(view, lessons)
    else:
        about = plan.empty_result
        key = digest(repr([about.env_fingerprint, about.agent_fingerprint, first]))
        key = digest(key, repr([settings.teacher, settings.exploration]))
        shared = run.folder.parent / "lessons" / f"{problem.name}-{key}.npz"
        shared.parent.mkdir(exist_ok=True)
        with filelock.FileLock(shared.with_suffix(".lock")):
            if not shared.exists():
                lesson(None, first, training_seed(0)).save(shared)
        lessons, moves = Lessons.load(shared), itertools.count(first + 1)
        run.started = time.perf_counter() - lessons.seconds  # each seed is charged for them
    for total in totals[len(curve) :].tolist():
        if missing := total - len(lessons.actions):
            lessons = lessons.then(
                lesson(student, missing, training_seed(settings.seed, len(curve)))
            )
        student = fit(view, lessons)
        run.progress["teacher"] = {"name": label_of(settings.teacher), "seconds": lessons.seconds}
        run.validate(student, total)
        lessons.save(run.folder / LESSONS)
        run.save_progress()
