"""Imitation of a teacher by DAgger.

After Ross, Gordon and Bagnell, "A reduction of imitation learning and structured prediction to
no-regret online learning".

The teacher drives for the first two thirds of the moves. After that the student drives, the teacher
says what it would have done, and each round fits a new student to all the demonstrations so far.

The student that is best in validation is kept. Training seeds share the teacher's first moves,
which are kept in `lessons/` beside the runs. Each seed's offline time includes those moves, but not
the teacher's tuning.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from dpsgym._support import files
from dpsgym._support.arrays import Signal
from dpsgym._support.digests import digest
from dpsgym.agents.finding import label_of
from dpsgym.agents.policy import Policy
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import Agent
from dpsgym.experiments.environments import Env, environment
from dpsgym.experiments.evaluation import Progress, plan_evaluation
from dpsgym.experiments.seeds import training_seed
from dpsgym.experiments.workers.process import heartbeat
from dpsgym.loop_check.trials import LoopTrial
from dpsgym_baselines.learned.demonstrations import Demonstrations, demonstrate
from dpsgym_baselines.learned.network import Network
from dpsgym_baselines.learned.run import TrainingRun
from dpsgym_baselines.learned.scaler import FeatureScaler
from dpsgym_baselines.learned.settings import TrainingSettings

CHECKPOINT = "lessons.npz"  # the run's demonstrations so far, from which it can fit its student
UPDATES = 5000  # the gradient steps that fit one student
MOST_REPAIRED_TRIALS = 4  # in one round after a failed loop check
WEIGHT_DECAY = 0.3
HUBER = 0.05  # past this error a move counts linearly, so that a few wild moves do not dominate


def move_targets(scaler: FeatureScaler, demonstrations: Demonstrations) -> Signal:
    """Return the outputs with which a network would make the teacher's moves."""
    increment = scaler.settings.increment
    if not increment:
        return demonstrations.actions
    inputs = demonstrations.observations[:, scaler.problem.sensors.parts.inputs]
    return np.clip((demonstrations.actions - inputs) / increment, -1, 1)


def fit(scaler: FeatureScaler, demonstrations: Demonstrations) -> Policy:
    """Fit the scaler and a new network to the demonstrations, by AdamW on the Huber loss."""
    settings = scaler.settings
    targets = move_targets(scaler, demonstrations)
    features = scaler.fit(demonstrations.observations[:, None], demonstrations.is_first[:, None])

    generator = np.random.default_rng(settings.seed)
    network = Network([features.shape[1], *settings.hidden, targets.shape[1]])
    for weights, _ in network.layers[:-1]:  # the output layer starts at 0
        weights[:] = generator.uniform(-1, 1, weights.shape) / np.sqrt(len(weights))

    for rate in np.linspace(settings.learning_rate, 0, UPDATES, endpoint=False).tolist():
        rows = generator.integers(len(features), size=settings.batch_size)
        errors = network(features.take(rows, axis=0)) - targets.take(rows, axis=0)
        loss_gradient = errors.clip(-HUBER, HUBER) / len(rows)
        network.learn(loss_gradient, rate)
        network.values *= 1 - rate * WEIGHT_DECAY
    return scaler.policy(network.layers, activation="relu", output="clip")


def _moves_by_round(settings: TrainingSettings) -> list[int]:
    """Return the total of moves at the end of each round. The teacher drives the first round."""
    teacher_moves = settings.steps
    if settings.validations > 1:
        teacher_moves = math.ceil(settings.steps * 2 / 3)
    totals = np.linspace(teacher_moves, settings.steps, settings.validations).round()
    return np.unique(totals).astype(int).tolist()


class Teacher:
    """The teacher of one run, and the training episodes that it is shown."""

    def __init__(self, run: TrainingRun, on_move: Callable[[], None] = heartbeat) -> None:
        settings = run.settings
        self._run = run
        self._on_move = on_move
        self._plan = plan_evaluation(settings.env, settings.training_keywords, settings.teacher, [])
        self._env = environment(settings.env, settings.training_keywords)
        self.problem = self._plan.setup.problem

    @functools.cached_property
    def _agent(self) -> Agent:
        return self._plan.recipes[0].build(self._env)

    def advice(
        self, student: Policy | None, moves: int, seed: int, env: Env | None = None
    ) -> Demonstrations:
        """Return the teacher's moves while a student drives, or with no student itself."""
        driver = None if student is None else PolicyAgent(self.problem, student)
        noise = self._run.settings.exploration
        return demonstrate(env or self._env, self._agent, driver, moves, seed, noise, self._on_move)

    def own_moves(self, moves: int) -> Demonstrations:
        """Load the moves that the teacher drives. The first seed to need them records them."""
        settings = self._run.settings
        about = self._plan.empty_result
        key = digest(repr([about.env_fingerprint, about.agent_fingerprint, moves]))
        key = digest(key, repr([settings.teacher, settings.exploration]))
        path = self._run.folder.parent / "lessons" / f"{self.problem.name}-{key}.npz"
        with files.locked(path):
            if not path.exists():
                self.advice(None, moves, training_seed(0)).save(path)
        return Demonstrations.load(path)


def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    """Train to the end of the run, from its saved demonstrations if it has any."""
    settings = run.settings
    curve = run.progress["curve"]
    totals = _moves_by_round(settings)
    moves_done = 0

    def on_move() -> None:
        nonlocal moves_done
        moves_done += 1
        if on_progress:
            on_progress(min(moves_done, settings.steps), settings.steps)

    teacher = Teacher(run, on_move)
    scaler = FeatureScaler(settings, teacher.problem)
    if curve:
        demonstrations = Demonstrations.load(run.folder / CHECKPOINT)
    else:
        demonstrations = teacher.own_moves(totals[0])
        run.started = time.perf_counter() - demonstrations.seconds  # each seed is charged for them
    moves_done = len(demonstrations.actions)
    student = fit(scaler, demonstrations)

    def learn_from(more: Demonstrations) -> None:
        nonlocal demonstrations, student
        demonstrations = demonstrations.followed_by(more)
        student = fit(scaler, demonstrations)

    def repair(failing: Sequence[LoopTrial]) -> tuple[Policy, int]:
        """Have the student drive an episode of each failing trial, and learn from the advice."""
        duration = teacher.problem.steps * teacher.problem.sample_time
        seed = training_seed(settings.seed, len(curve))
        moves = teacher.problem.steps
        advice = [
            teacher.advice(student, moves, seed + k, trial.environment(duration))
            for k, trial in enumerate(failing[:MOST_REPAIRED_TRIALS])
        ]
        learn_from(functools.reduce(Demonstrations.followed_by, advice))
        return student, len(demonstrations.actions)

    for total in totals[len(curve) :]:
        if moves_done < total:
            seed = training_seed(settings.seed, len(curve))
            learn_from(teacher.advice(student, total - moves_done, seed))
        run.progress["teacher"] = {
            "name": label_of(settings.teacher),
            "seconds": demonstrations.seconds,
        }
        if total < totals[-1]:
            run.validate(student, total)
        else:
            run.finish(student, total, repair)
        demonstrations.save(run.folder / CHECKPOINT)
        run.save_progress()
