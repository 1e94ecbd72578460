"""A small ReLU network that learns in NumPy, so that imitation needs neither torch nor JAX."""

import itertools
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Signal

# Adam's usual constants, which are also torch's.
BETA_1 = 0.9
BETA_2 = 0.999
EPSILON = 1e-8


class Adam:
    """Kingma and Ba's optimiser for one vector of parameters, which it changes in place.

    With m and v the running averages of the gradient and of its square, step t subtracts
    rate * m' / (sqrt(v') + ε), where m' = m / (1 - β1^t) and v' = v / (1 - β2^t).
    """

    def __init__(self, values: Signal) -> None:
        self.values = values
        self._steps = 0
        self._mean = np.zeros_like(values)
        self._mean_square = np.zeros_like(values)

    def step(self, gradient: Signal, rate: float) -> None:
        """Take one step down the `gradient`, with the learning rate `rate`."""
        mean = self._mean
        mean_square = self._mean_square
        self._steps += 1
        mean += (1 - BETA_1) * (gradient - mean)
        mean_square += (1 - BETA_2) * (gradient * gradient - mean_square)
        if self._steps % 100 == 0:
            # A dead unit's averages would decay into subnormal numbers, which are slow.
            mean[np.abs(mean) < 1e-25] = 0
            mean_square[mean_square < 1e-30] = 0
        mean_correction = 1 - BETA_1**self._steps
        root_correction = (1 - BETA_2**self._steps) ** 0.5
        step_size = rate * root_correction / mean_correction
        self.values -= step_size * mean / (np.sqrt(mean_square) + EPSILON * root_correction)


def _layer_views(vector: Signal, widths: Sequence[int]) -> list[tuple[Signal, Signal]]:
    """Return each layer's weights and bias as views into one vector."""
    layers = []
    start = 0
    for inputs, outputs in itertools.pairwise(widths):
        stop = start + (inputs + 1) * outputs
        matrix = vector[start:stop].reshape(inputs + 1, outputs)
        layers.append((matrix[:-1], matrix[-1]))
        start = stop
    return layers


class Network:
    """A perceptron with ReLU between its layers, whose parameters all start at 0.

    Args:
        widths: the widths of the input, of each hidden layer and of the output.

    Attributes:
        values: all the parameters, in one vector.
        layers: each layer's weights, with the shape (inputs, outputs), and its bias. Both are views
            into `values`.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        size = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(widths))
        self.values = np.zeros(size, np.float32)
        self.layers = _layer_views(self.values, widths)
        self._gradient = np.zeros(size, np.float32)
        self._layer_gradients = _layer_views(self._gradient, widths)
        self._layer_inputs: list[Signal] = []
        self._adam = Adam(self.values)

    def __call__(self, signal: Signal) -> Signal:
        """Return the outputs for a row of inputs each, and remember the activations for `learn`."""
        self._layer_inputs = []
        for k, (weights, bias) in enumerate(self.layers):
            if k > 0:
                signal = np.maximum(signal, 0)
            self._layer_inputs.append(signal)
            signal = signal @ weights + bias
        return signal

    def learn(self, gradient: Signal, rate: float) -> None:
        """Backpropagate a loss's `gradient` by the outputs of the last call, and take a step."""
        for k in reversed(range(len(self.layers))):
            inputs = self._layer_inputs[k]
            weights_gradient, bias_gradient = self._layer_gradients[k]
            weights_gradient[:] = inputs.T @ gradient
            bias_gradient[:] = gradient.sum(axis=0)
            if k > 0:
                weights, _ = self.layers[k]
                gradient = gradient @ weights.T * (inputs > 0)
        self._adam.step(self._gradient, rate)
