"""Imitation by DAgger: Ross, Gordon and Bagnell, "A reduction of imitation learning and
structured prediction to no-regret online learning".

The teacher drives for the first two thirds of the moves. After that the student drives, the teacher
says what it would have done, and each round fits a new student to all the answers so far.

The best of those students in validation is kept. Training seeds share the teacher's first moves,
which are kept in `lessons/` beside the runs. Each seed's offline time includes them, but not the
teacher's tuning.
"""

import itertools
import time

import numpy as np

from dpsgym._support import files
from dpsgym._support.digests import digest
from dpsgym.agents.finding import label_of
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.experiments.environments import environment
from dpsgym.experiments.evaluation import Progress, plan_evaluation
from dpsgym.experiments.seeds import training_seed
from dpsgym_baselines.learned.demonstrations import Demonstrations, demonstrate
from dpsgym_baselines.learned.network import Network
from dpsgym_baselines.learned.run import TrainingRun
from dpsgym_baselines.learned.scaler import FeatureScaler

RECORD = "lessons.npz"
UPDATES = 5000
DECAY = 0.3
HUBER = 0.05  # past this error a move counts linearly, so that a few wild ones do not rule


def fit(scaler: FeatureScaler, demonstrations: Demonstrations) -> Policy:
    settings = scaler.settings
    wanted = demonstrations.actions
    if settings.increment:
        inputs = demonstrations.observations[:, scaler.problem.sensors.parts.inputs]
        wanted = np.clip((wanted - inputs) / settings.increment, -1, 1)
    seen = scaler.fit(demonstrations.observations[:, None], demonstrations.is_first[:, None])
    generator = np.random.default_rng(settings.seed)
    network = Network([seen.shape[1], *settings.hidden, wanted.shape[1]])
    for weights, _ in network.layers[:-1]:
        weights[:] = generator.uniform(-1, 1, weights.shape) / np.sqrt(len(weights))
    for rate in np.linspace(settings.learning_rate, 0, UPDATES, endpoint=False).tolist():
        rows = generator.integers(len(seen), size=settings.batch_size)
        errors = network(seen.take(rows, axis=0)) - wanted.take(rows, axis=0)
        network.learn(errors.clip(-HUBER, HUBER) / len(rows), rate)
        network.values *= 1 - rate * DECAY
    return scaler.policy(network.layers, activation="relu", output="clip")


def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    settings = run.settings
    curve = run.progress["curve"]
    plan = plan_evaluation(settings.env, settings.training_keywords, settings.teacher, [])
    env = environment(settings.env, settings.training_keywords)
    problem = plan.setup.problem
    teacher = plan.recipes[0].build(env)
    scaler = FeatureScaler(settings, problem)
    first = -(-settings.steps * 2 // 3) if settings.validations > 1 else settings.steps
    totals = np.unique(np.linspace(first, settings.steps, settings.validations).round()).astype(int)
    moves = itertools.count(run.progress["steps"] + 1)

    def demonstrated(student: Policy | None, count: int, seed: int) -> Demonstrations:
        return demonstrate(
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
        demonstrations = Demonstrations.load(run.folder / RECORD)
        student = fit(scaler, demonstrations)
    else:
        about = plan.empty_result
        key = digest(repr([about.env_fingerprint, about.agent_fingerprint, first]))
        key = digest(key, repr([settings.teacher, settings.exploration]))
        shared = run.folder.parent / "lessons" / f"{problem.name}-{key}.npz"
        with files.locked(shared):
            if not shared.exists():
                demonstrated(None, first, training_seed(0)).save(shared)
        demonstrations = Demonstrations.load(shared)
        moves = itertools.count(first + 1)
        run.started = time.perf_counter() - demonstrations.seconds  # each seed is charged for them
    for total in totals[len(curve) :].tolist():
        if missing := total - len(demonstrations.actions):
            demonstrations = demonstrations.then(
                demonstrated(student, missing, training_seed(settings.seed, len(curve)))
            )
        student = fit(scaler, demonstrations)
        run.progress["teacher"] = {
            "name": label_of(settings.teacher),
            "seconds": demonstrations.seconds,
        }
        run.validate(student, total)
        demonstrations.save(run.folder / RECORD)
        run.save_progress()
