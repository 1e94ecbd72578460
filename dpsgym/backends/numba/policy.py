"""One move of a trained policy, compiled.

`dpsgym.Policy` describes the arithmetic, and has it in array form for batches. For one observation,
those forty calls of NumPy would take several times as long as a step of the plant.
"""

import math
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array, Indices, Matrix, Signal, Vector
from dpsgym.backends.numba.native.algebra import multiply_add
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inlined, inner, kernel
from dpsgym.backends.numba.native.lanes import WIDTH, exp, larger, load, pad, padded, smaller, store
from dpsgym.backends.numba.native.pointers import Pointer, at, row

ACTIVATIONS = "tanh", "relu", "clip"  # in the order of their codes, here and in the exported C
_TANH, _RELU, _CLIP = range(len(ACTIVATIONS))


class Trims(Block):
    """A policy's `Integrator` and its state. It has no rows if the policy has none."""

    rate: float
    errors: Indices
    shifts: Matrix
    least_free: int
    least_reach: float
    most_trim: float
    at_bound: float
    trims: Vector


class CompiledPolicy(Block):
    """A policy with all that it remembers of an episode. It serves one thread."""

    # The tables of `PolicyMemory`, and its vector z.
    first: Indices
    kept: Indices
    mixed: Indices
    rates: Vector
    plus: Indices
    minus: Indices
    inputs: Indices
    z: Vector
    integrator: Trims

    offset: Vector
    gain: Vector
    weights: Vector  # from `packed`, with the cell's layer first
    widths: Indices  # of the features, and then of each layer's result
    hidden_activation: int  # as an index into `ACTIVATIONS`
    output_activation: int
    limit: float
    increment: float
    cell: Vector  # the recurrent cell's state, which is empty if there is none
    signals: Matrix  # two rows, which the layers read and write in turn


def packed(layers: Sequence[tuple[Signal, Signal]]) -> Array:
    """Return each layer's bias and then the rows of its weights, all padded to whole vectors."""
    return np.concatenate([pad(np.vstack([bias, weights])).ravel() for weights, bias in layers])


def signal_rows(widest: int) -> Array:
    """Return the `signals` of a policy whose widest layer has so many entries."""
    return np.zeros((2, padded(widest)))


@inlined
def _clipped(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inner
def _activate(kind: int, signal: Pointer, size: int) -> None:
    for n in range(0, size, WIDTH):
        values = load(signal, n)
        if kind == _TANH:
            values = 1.0 - 2.0 / (exp(2.0 * values) + 1.0)
        elif kind == _RELU:
            values = larger(values, 0.0)
        else:
            values = smaller(larger(values, -1.0), 1.0)
        store(signal, n, values)


@inner
def _apply_layer(layer: Pointer, signal: Pointer, size: int, outs: int, out: Pointer) -> Pointer:
    """Write signal @ weights + bias, and return where the next layer starts."""
    stride = (outs + WIDTH - 1) // WIDTH * WIDTH
    multiply_add(at(layer, stride), signal, size, stride, layer, out)
    return at(layer, (1 + size) * stride)


@inlined
def _integrate(integrator: Trims, inputs: Indices, observation: Pointer) -> None:
    """Move each trim by its error, and add the trims to the observation."""
    free_inputs = 0
    for k in range(len(inputs)):
        free_inputs += abs(observation[inputs[k]]) < integrator.at_bound
    for n in range(len(integrator.trims)):
        trim = integrator.trims[n]
        reach = integrator.least_reach + abs(trim)
        step = integrator.rate * _clipped(observation[integrator.errors[n]], reach)
        if free_inputs >= integrator.least_free or step * trim < 0:
            trim = _clipped(trim + step, integrator.most_trim)
        integrator.trims[n] = trim
        for k in range(integrator.shifts.shape[1]):
            observation[k] += trim * integrator.shifts[n, k]


@inlined
def _remember(policy: CompiledPolicy, is_first: bool) -> None:
    """Move the history on, from its oldest entry, so that each reads what was there before."""
    z = at(policy.z, 0)
    for k in range(len(policy.first) - 1, -1, -1):
        kept = z[policy.kept[k]]
        z[k] = (
            z[policy.first[k]] if is_first else kept + policy.rates[k] * (z[policy.mixed[k]] - kept)
        )


@inlined
def _scale_cell(policy: CompiledPolicy, features: Pointer) -> None:
    """Write the last of the scaled features, which are the cell's state."""
    first = len(policy.plus)
    for k in range(len(policy.cell)):
        features[first + k] = (policy.cell[k] - policy.offset[first + k]) * policy.gain[first + k]


@inlined
def _advance_cell(policy: CompiledPolicy, features: Pointer, scratch: Pointer) -> Pointer:
    """Move the cell's state and its features on, and return where the first layer starts."""
    units = len(policy.cell)
    layer = _apply_layer(at(policy.weights, 0), features, policy.widths[0], 2 * units, scratch)
    for k in range(units):
        scratch[k] *= 0.5  # since sigmoid(z) = (1 + tanh(z / 2)) / 2
    _activate(_TANH, scratch, 2 * units)
    for k in range(units):
        policy.cell[k] += 0.5 * (1.0 + scratch[k]) * (scratch[units + k] - policy.cell[k])
    _scale_cell(policy, features)
    return layer


@kernel
def move(policy: CompiledPolicy, obs: Signal, is_first: bool, action: Signal) -> bool:
    """Write the action for an observation, unless that is not finite. Return whether it is.

    The caller must give arrays of the policy's own sizes. `is_first` starts an episode.
    """
    z = at(policy.z, 0)
    observation = at(z, len(policy.first))
    for k in range(len(obs)):
        if not math.isfinite(obs[k]):
            return False
        observation[k] = obs[k]
    if is_first:
        for k in range(len(policy.cell)):
            policy.cell[k] = 0.0
        for k in range(len(policy.integrator.trims)):
            policy.integrator.trims[k] = 0.0
    else:
        _integrate(policy.integrator, policy.inputs, observation)
    _remember(policy, is_first)

    signal = row(policy.signals, 0)
    other = row(policy.signals, 1)
    for k in range(len(policy.plus)):
        signal[k] = (z[policy.plus[k]] - z[policy.minus[k]] - policy.offset[k]) * policy.gain[k]
    _scale_cell(policy, signal)
    layer = _advance_cell(policy, signal, other)
    for n in range(1, len(policy.widths)):
        if n > 1:
            _activate(policy.hidden_activation, signal, policy.widths[n - 1])
        layer = _apply_layer(layer, signal, policy.widths[n - 1], policy.widths[n], other)
        signal, other = other, signal

    for k in range(len(action)):
        signal[k] = _clipped(signal[k], policy.limit)
    _activate(policy.output_activation, signal, len(action))
    for k in range(len(action)):
        result = signal[k]
        if policy.increment:
            result = _clipped(observation[policy.inputs[k]] + policy.increment * result, 1.0)
        action[k] = result
    return True
