"""What a learner's network takes in: a history, scaled once and for all."""

from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Signal
from dpsgym.agents.history import FeatureHistory, Memory
from dpsgym.agents.policy import Policy, trained_for
from dpsgym.tasks import Problem
from dpsgym_baselines.learned.settings import TrainingSettings

LEAST_SPREAD, LEAST_VARIANCE = 0.02, 0.02  # so that what never varies is not magnified


class FeatureScaler:
    """It scales nothing until it is fitted."""

    def __init__(self, settings: TrainingSettings, problem: Problem) -> None:
        self.settings, self.problem, ahead = settings, problem, problem.sensors.preview
        steps = np.geomspace(1, max(ahead, 1), settings.previews if ahead else 0)
        previews = sorted({round(step) for step in steps})
        self.memory = Memory(lags=settings.lags, rates=settings.rates, previews=previews)
        width = self.history().width
        self.offset, self.gain = np.zeros(width, np.float32), np.ones(width, np.float32)
        self.mixing: Signal | None = None

    def history(self, copies: int = 1) -> FeatureHistory:
        return FeatureHistory(self.memory, self.problem.sensors.names, copies)

    def fit(self, features: Signal) -> None:
        # Percentiles, since an unstable plant's runaways would swamp a standard deviation.
        low, middle, high = np.percentile(features, [16, 50, 84], axis=0)
        is_plain = self.settings.method == "plain"
        spreads = np.clip((high - low) / 2, 0.1 if is_plain else LEAST_SPREAD, 1.0)
        if is_plain:
            shape = self.history().shape
            rows = spreads[: shape[0] * shape[1]].reshape(shape)
            rows[1:] = np.maximum(rows[1:], rows[0] / 2)
            rows[1:, self.problem.sensors.parts.setpoints] = 2.0  # past setpoints tell little
        else:
            # Neighbouring sensors move together, and what tells is their small differences.
            scaled = np.clip((features - middle) / spreads, -4, 4)
            variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            self.mixing = (axes / np.sqrt(variances + LEAST_VARIANCE) @ axes.T).astype(np.float32)
        self.offset, self.gain = middle.astype(np.float32), (1 / spreads).astype(np.float32)

    def __call__(self, features: Signal) -> Signal:
        scaled = (features - self.offset) * self.gain
        return scaled if self.mixing is None else scaled @ self.mixing

    def policy(self, layers: Sequence[tuple[Signal, Signal]], **about: object) -> Policy:
        """A network on the scaled features, as a policy. The whitening joins its first layer."""
        (first, bias), *rest = ((weights.copy(), bias.copy()) for weights, bias in layers)
        if self.mixing is not None:
            first = (self.mixing.astype(float) @ first).astype(np.float32)
        about |= {
            **self.memory,
            "trained_for": trained_for(self.problem),
            "increment": self.settings.increment,
            "settings": self.settings.as_json(),
        }
        return Policy(self.offset, self.gain, ((first, bias), *rest), about)
