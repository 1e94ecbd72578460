"""What a learner's network takes in: a history of observations, scaled once and for all."""

import math
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym.agents.history import FeatureHistory, Memory
from dpsgym.agents.policy import Layer, Policy, trained_for
from dpsgym.envs.excursions import Excursions, excursions
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.seeds import training_seed
from dpsgym.model import norm
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem
from dpsgym_baselines.learned.methods import METHODS
from dpsgym_baselines.learned.settings import TrainingSettings

WARM_UP_STEPS = 100
UNSTABLE_WARM_UP = 0.8  # settling times
WARM_UP_SIZE = 0.15  # the size of the warm-up's random inputs, in half-ranges
PERCENTILES = [16, 50, 84]  # a normal variable's mean, and one standard deviation to each side
OUTLIER = 4  # features are clipped to so many spreads when their covariance is taken
LEAST_VARIANCE = 0.02  # added to each variance, so that whitening does not magnify a constant


def warm_up(settings: TrainingSettings, copies: int) -> Excursions:
    """Return episodes under random inputs. They fix the features' scales once and for all."""
    setup = setup_of(settings.env, settings.training_keywords)
    seed = settings.seed
    steps = WARM_UP_STEPS
    if settings.lost_error:  # Later steps would be of lost episodes, and give far too wide scales.
        steps = min(steps, settling_samples(setup.problem, UNSTABLE_WARM_UP))
    return excursions(setup, copies, steps, WARM_UP_SIZE, training_seed(seed), seed)


def _geometric_steps(furthest: int, count: int) -> list[int]:
    """Return up to `count` whole steps from 1 to `furthest`, geometrically spaced."""
    if furthest == 0:
        return []
    return sorted({round(step) for step in np.geomspace(1, furthest, count)})


def _integrated_outputs(problem: Problem) -> list[str]:
    """Return the names of the measured outputs that should rest exactly at their setpoints."""
    if problem.is_economic:
        return []
    plant = problem.plant
    return [
        plant.output_names[k]
        for k in problem.sensors.measured_outputs
        if problem.weights[k] and not isinstance(plant.outputs[k], norm)
    ]


class FeatureScaler:
    """The choice of a policy's features, and their scaling: (features - offset) * gain @ mixing.

    It scales nothing until it is fitted.

    Attributes:
        memory: what the policy sees beside the present observation.
        offset, gain: each feature's median, and the inverse of its spread.
        mixing: the whitening matrix, with the shape (features, features).
    """

    def __init__(self, settings: TrainingSettings, problem: Problem) -> None:
        self.settings = settings
        self.problem = problem
        sensors = problem.sensors
        previews = _geometric_steps(sensors.preview, settings.previews)
        self.memory = Memory(lags=settings.lags, rates=settings.rates, previews=previews)
        if sensors.forecasts:
            self.memory["forecasts"] = [
                f"forecast:{forecast.name}[{ahead}]"
                for forecast in sensors.forecasts
                for ahead in _geometric_steps(forecast.samples, settings.previews)
            ]
        outputs = _integrated_outputs(problem)
        if settings.integral_rate and outputs:
            rate = settings.integral_rate / settling_samples(problem)
            self.memory["integrator"] = {"rate": min(rate, 1.0), "outputs": outputs}
        width = self.history().width
        self.offset = np.zeros(width, np.float32)
        self.gain = np.ones(width, np.float32)
        self.mixing = np.eye(width, dtype=np.float32)

    def history(self, copies: int = 1) -> FeatureHistory:
        """Return an empty history, which turns each copy's observations into unscaled features."""
        return FeatureHistory(self.memory, self.problem.sensors.names, copies)

    def fit(self, observations: Signal, is_first: Mask) -> Signal:
        """Fit the scaling to some episodes, and return their scaled features, a row for each step.

        Args:
            observations: the observations, with the shape (steps, copies, entries).
            is_first: whether each observation starts an episode, with the shape (steps, copies).
        """
        history = self.history(observations.shape[1])
        rows = []
        for obs, starts in zip(observations, is_first, strict=True):
            history.push(obs)
            history.restart(obs, np.flatnonzero(starts))
            rows.append(history.features())
        features = np.concatenate(rows)
        medians, spreads = self._medians_and_spreads(features, history.shape)

        # Neighbouring sensors move together, and what tells is their small differences. Whitening
        # brings those out.
        standardised = np.clip((features - medians) / spreads, -OUTLIER, OUTLIER)
        variances, axes = np.linalg.eigh(standardised.T @ standardised / len(standardised))
        power = METHODS[self.settings.method].whitening
        mixing = axes / (variances + LEAST_VARIANCE) ** power @ axes.T

        self.offset = medians.astype(np.float32)
        self.gain = (1 / spreads).astype(np.float32)
        self.mixing = mixing.astype(np.float32)
        return self(features)

    def _medians_and_spreads(self, features: Signal, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Return each feature's median and spread. `shape` is that of the history."""
        method = METHODS[self.settings.method]
        # Percentiles are used, since an unstable plant's runaways would swamp a standard deviation.
        low, medians, high = np.percentile(features, PERCENTILES, axis=0)
        spreads = np.clip((high - low) / 2, method.least_spread, 1.0)

        # This view of `spreads` has a row for the present, and then one for each lag or average.
        by_age = spreads[: math.prod(shape)].reshape(shape)
        least_past = method.least_past_fraction * by_age[0]
        least_past[self.problem.sensors.parts.setpoints] = method.least_past_setpoint_spread
        by_age[1:] = np.maximum(by_age[1:], least_past)
        return medians, spreads

    def __call__(self, features: Signal) -> Signal:
        """Return the scaled features."""
        return (features - self.offset) * self.gain @ self.mixing

    def policy(self, layers: Sequence[Layer], cell: Layer | None = None, **about: object) -> Policy:
        """Return a network on the scaled features as a `Policy`, which does the scaling itself.

        Args:
            layers: the perceptron. Its inputs are the scaled features, and then any cell's state.
            cell: the layer of a recurrent cell, which has the same inputs.
            about: further entries of the policy's description.
        """
        about |= {
            **self.memory,
            "trained_for": trained_for(self.problem),
            "increment": self.settings.increment,
            "settings": self.settings.as_json(),
        }
        first_weights, _ = layers[0]
        cell_size = len(first_weights) - len(self.mixing)
        offset = np.pad(self.offset, (0, cell_size))
        gain = np.pad(self.gain, (0, cell_size), constant_values=1)
        later_layers = [(np.array(weights), np.array(bias)) for weights, bias in layers[1:]]
        if cell is not None:
            cell = self._with_whitening(cell)
        return Policy(offset, gain, (self._with_whitening(layers[0]), *later_layers), about, cell)

    def _with_whitening(self, layer: Layer) -> Layer:
        """Return a copy of a first layer, with the whitening folded into its weights."""
        weights, bias = layer
        width = len(self.mixing)
        folded = np.array(weights)
        folded[:width] = self.mixing.astype(float) @ folded[:width]
        return folded, np.array(bias)
