"""What a learner's network takes in: a history, scaled once and for all."""

import math
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Mask, Signal
from dpsgym.agents.history import FeatureHistory, Memory
from dpsgym.agents.policy import Layer, Policy, trained_for
from dpsgym.envs.excursions import Excursions, excursions
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.seeds import training_seed
from dpsgym.tasks import Problem
from dpsgym_baselines.learned.methods import METHODS
from dpsgym_baselines.learned.settings import TrainingSettings

LEAST_VARIANCE = 0.02  # so that what never varies is not magnified
WARM_UP_STEPS, WARM_UP_SIZE = 100, 0.15  # the size is of the random inputs, in half-ranges


def warm_up(settings: TrainingSettings, copies: int) -> Excursions:
    """The spell of random inputs that fixes the features' scales, so that they never drift."""
    setup = setup_of(settings.env, settings.training_keywords)
    seed = settings.seed
    return excursions(setup, copies, WARM_UP_STEPS, WARM_UP_SIZE, training_seed(seed), seed)


class FeatureScaler:
    """It scales nothing until it is fitted."""

    def __init__(self, settings: TrainingSettings, problem: Problem) -> None:
        self.settings = settings
        self.problem = problem
        sensors = problem.sensors

        def spaced(ahead: int) -> list[int]:
            steps = np.geomspace(1, max(ahead, 1), settings.previews if ahead else 0)
            return sorted({round(step) for step in steps})

        previews = spaced(sensors.preview)
        self.memory = Memory(lags=settings.lags, rates=settings.rates, previews=previews)
        if sensors.forecasts:
            self.memory["forecasts"] = [
                f"forecast:{f.name}[{ahead}]"
                for f in sensors.forecasts
                for ahead in spaced(f.samples)
            ]
        width = self.history().width
        self.offset = np.zeros(width, np.float32)
        self.gain = np.ones(width, np.float32)
        self.mixing = np.eye(width, dtype=np.float32)

    def history(self, copies: int = 1) -> FeatureHistory:
        return FeatureHistory(self.memory, self.problem.sensors.names, copies)

    def fit(self, observations: Signal, is_first: Mask) -> Signal:
        """To observations by step and copy. Gives their scaled features, a row for each."""
        history = self.history(observations.shape[1])
        rows = []
        for obs, starts in zip(observations, is_first, strict=True):
            history.push(obs)
            history.restart(obs, np.flatnonzero(starts))
            rows.append(history.features())
        features = np.concatenate(rows)
        method = METHODS[self.settings.method]
        # Percentiles, since an unstable plant's runaways would swamp a standard deviation.
        low, middle, high = np.percentile(features, [16, 50, 84], axis=0)
        spreads = np.clip((high - low) / 2, method.least_spread, 1.0)
        by_age = spreads[: math.prod(history.shape)].reshape(history.shape)
        least = method.least_past_spreads[0] * by_age[0]
        least[self.problem.sensors.parts.setpoints] = method.least_past_spreads[1]
        by_age[1:] = np.maximum(by_age[1:], least)
        # Neighbouring sensors move together, and what tells is their small differences.
        scaled = np.clip((features - middle) / spreads, -4, 4)
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        mixing = axes / (variances + LEAST_VARIANCE) ** method.whitening @ axes.T
        self.offset, self.gain, self.mixing = (
            a.astype(np.float32) for a in (middle, 1 / spreads, mixing)
        )
        return self(features)

    def __call__(self, features: Signal) -> Signal:
        return (features - self.offset) * self.gain @ self.mixing

    def policy(self, layers: Sequence[Layer], cell: Layer | None = None, **about: object) -> Policy:
        """A network on the scaled features, and then on the state of its `cell` if it has one."""
        width = len(self.mixing)

        def whitening(layer: Layer) -> Layer:
            weights = np.array(layer[0])
            weights[:width] = self.mixing.astype(float) @ weights[:width]
            return weights, np.array(layer[1])

        about |= {
            **self.memory,
            "trained_for": trained_for(self.problem),
            "increment": self.settings.increment,
            "settings": self.settings.as_json(),
        }
        later = [(np.array(weights), np.array(bias)) for weights, bias in layers[1:]]
        extra = 0, len(layers[0][0]) - width
        offset = np.pad(self.offset, extra)
        gain = np.pad(self.gain, extra, constant_values=1)
        return Policy(offset, gain, (whitening(layers[0]), *later), about, cell and whitening(cell))
