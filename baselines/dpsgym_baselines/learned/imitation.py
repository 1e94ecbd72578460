"""Imitation of a teacher by DAgger.

After Ross, Gordon and Bagnell, "A reduction of imitation learning and structured prediction to
no-regret online learning".

The teacher drives for the first two thirds of the moves. After that the student drives, the teacher
says what it would have done, and each round fits a new student to all the demonstrations so far.

The student that is best in validation is kept. Training seeds share the teacher's first moves,
which are kept in `lessons/` beside the runs. Each seed's offline time includes those moves, but not
the teacher's tuning.
"""

import itertools
import math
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
from dpsgym_baselines.learned.settings import TrainingSettings

CHECKPOINT = "lessons.npz"  # the run's demonstrations so far, from which it can fit its student
UPDATES = 5000  # the gradient steps that fit one student
WEIGHT_DECAY = 0.3
HUBER = 0.05  # past this error a move counts linearly, so that a few wild moves do not dominate


def fit(scaler: FeatureScaler, demonstrations: Demonstrations) -> Policy:
    """Fit the scaler and a new network to the demonstrations, by AdamW on the Huber loss."""
    settings = scaler.settings
    targets = demonstrations.actions
    if settings.increment:
        inputs = demonstrations.observations[:, scaler.problem.sensors.parts.inputs]
        targets = np.clip((targets - inputs) / settings.increment, -1, 1)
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


def learn(run: TrainingRun, on_progress: Progress | None) -> None:
    """Train to the end of the run, from its saved demonstrations if it has any."""
    settings = run.settings
    curve = run.progress["curve"]
    plan = plan_evaluation(settings.env, settings.training_keywords, settings.teacher, [])
    env = environment(settings.env, settings.training_keywords)
    problem = plan.setup.problem
    teacher = plan.recipes[0].build(env)
    scaler = FeatureScaler(settings, problem)
    totals = _moves_by_round(settings)

    def collect(driver: Policy | None, done: int, total: int, seed: int) -> Demonstrations:
        """Demonstrate the moves from `done` to `total`. With no `driver`, the teacher drives."""
        counter = itertools.count(done + 1)

        def on_move() -> None:
            if on_progress:
                on_progress(next(counter), settings.steps)

        agent = None if driver is None else PolicyAgent(problem, driver)
        return demonstrate(env, teacher, agent, total - done, seed, settings.exploration, on_move)

    def shared_first_round() -> Demonstrations:
        """Load the moves that the teacher drives. The first seed to need them records them."""
        about = plan.empty_result
        key = digest(repr([about.env_fingerprint, about.agent_fingerprint, totals[0]]))
        key = digest(key, repr([settings.teacher, settings.exploration]))
        path = run.folder.parent / "lessons" / f"{problem.name}-{key}.npz"
        with files.locked(path):
            if not path.exists():
                collect(None, 0, totals[0], training_seed(0)).save(path)
        return Demonstrations.load(path)

    if curve:
        demonstrations = Demonstrations.load(run.folder / CHECKPOINT)
        student = fit(scaler, demonstrations)
    else:
        demonstrations = shared_first_round()
        student = None
        run.started = time.perf_counter() - demonstrations.seconds  # each seed is charged for them

    for total in totals[len(curve) :]:
        done = len(demonstrations.actions)
        if done < total:
            seed = training_seed(settings.seed, len(curve))
            demonstrations = demonstrations.followed_by(collect(student, done, total, seed))
        student = fit(scaler, demonstrations)
        run.progress["teacher"] = {
            "name": label_of(settings.teacher),
            "seconds": demonstrations.seconds,
        }
        run.validate(student, total)
        demonstrations.save(run.folder / CHECKPOINT)
        run.save_progress()
