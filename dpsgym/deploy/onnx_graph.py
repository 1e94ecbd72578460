"""A policy as an ONNX graph, in physical units, with its memory as an input and an output."""

import json

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnx import TensorProto, helper, numpy_helper

from dpsgym.agents.integrator import AT_BOUND, LEAST_REACH, MOST_TRIM, Integrator
from dpsgym.agents.policy import Layer, Policy
from dpsgym.agents.policy_memory import PolicyMemory
from dpsgym.tasks import Problem
from dpsgym.tasks.sensors import CLIP

# Every runtime of the last years takes these versions.
OPSET = 17
IR_VERSION = 8


class _Graph:
    """A graph that is built one node at a time. A string stands for the tensor of that name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def _tensor(self, operand: str | ArrayLike) -> str:
        """Return the name of an operand. A number or an array becomes a new constant."""
        if isinstance(operand, str):
            return operand
        array = np.asarray(operand)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        name = f"c{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array, name))
        return name

    def node(self, operation: str, *operands: str | ArrayLike, name: str = "") -> str:
        """Add a node for one of ONNX's operations, and return the name of its result."""
        name = name or f"n{len(self.nodes)}"
        inputs = [self._tensor(operand) for operand in operands]
        axis = 0 if operation == "Concat" else None
        self.nodes.append(helper.make_node(operation, inputs, [name], axis=axis))
        return name

    def activation(self, function: str, signal: str) -> str:
        """Apply "relu" or "tanh", or "clip", which clips to [-1, 1]."""
        if function == "clip":
            return self.node("Clip", signal, -1.0, 1.0)
        return self.node(function.title(), signal)

    def layer(self, signal: str, layer: Layer) -> str:
        """Return signal @ weights + bias."""
        weights, bias = layer
        return self.node("Add", self.node("MatMul", signal, weights), bias)

    def toward(self, start: str, end: str, fraction: str | ArrayLike) -> str:
        """Return start + (end - start) * fraction."""
        return self.node("Add", start, self.node("Mul", self.node("Sub", end, start), fraction))


def _history_and_features(
    graph: _Graph, tables: PolicyMemory, obs: str, has_started: str
) -> tuple[str, str]:
    """Return the next history and the features."""
    node = graph.node
    history = node("Gather", "memory", np.arange(len(tables.first)))
    old = node("Concat", history, obs, [0.0])
    kept = node("Gather", old, tables.kept)
    mixed = node("Gather", old, tables.mixed)
    advanced = graph.toward(kept, mixed, tables.rates)
    history = node("Where", has_started, advanced, node("Gather", old, tables.first))
    new = node("Concat", history, obs, [0.0])
    features = node("Sub", node("Gather", new, tables.plus), node("Gather", new, tables.minus))
    return history, features


def _next_trims(graph: _Graph, integrator: Integrator, obs: str, trims: str) -> str:
    """Return the trims after an observation, as `Integrator.advanced` does."""
    node = graph.node
    reach = node("Add", node("Abs", trims), LEAST_REACH)
    errors = node("Gather", obs, integrator.errors)
    steps = node(
        "Mul", node("Min", node("Max", errors, node("Neg", reach)), reach), integrator.rate
    )
    is_free = node("Less", node("Abs", node("Gather", obs, integrator.inputs)), AT_BOUND)
    free_inputs = node("ReduceSum", node("Where", is_free, 1.0, 0.0))
    may_grow = node("GreaterOrEqual", free_inputs, float(integrator.least_free))
    is_taken = node("Or", may_grow, node("Less", node("Mul", steps, trims), 0.0))
    moved = node("Add", trims, node("Where", is_taken, steps, 0.0))
    return node("Clip", moved, -MOST_TRIM, MOST_TRIM)


def _standardised(graph: _Graph, policy: Policy, *parts: str) -> str:
    """Return (the parts end to end - offset) * gain, which is the input of a first layer."""
    centred = graph.node("Sub", graph.node("Concat", *parts), policy.offset)
    return graph.node("Mul", centred, policy.gain)


def _next_cell_state(graph: _Graph, cell: Layer, inputs: str, state: str, units: int) -> str:
    """Return the state after it has moved by the fraction sigmoid(gates) to tanh(candidates)."""
    outputs = graph.layer(inputs, cell)
    gates = graph.node("Gather", outputs, np.arange(units))
    candidates = graph.node("Gather", outputs, units + np.arange(units))
    return graph.toward(state, graph.node("Tanh", candidates), graph.node("Sigmoid", gates))


def _perceptron(graph: _Graph, policy: Policy, signal: str) -> str:
    """Return the policy's output, in [-1, 1], for its standardised inputs."""
    about = policy.about
    for layer in policy.layers[:-1]:
        signal = graph.activation(about["activation"], graph.layer(signal, layer))
    signal = graph.layer(signal, policy.layers[-1])
    limit = float(about.get("limit") or 0)
    if limit:
        signal = graph.node("Clip", signal, -limit, limit)
    return graph.activation(about["output"], signal)


def _vector(name: str, size: int) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, [size])


def policy_model(problem: Problem, policy: Policy) -> onnx.ModelProto:
    """Return a model from "observation" and "memory" to "commands" and "next_memory".

    The memory has the history, then any cell's state and any trims, and then a flag that is 1 once
    the policy has started. So a memory of zeros starts it afresh.
    """
    graph = _Graph()
    node = graph.node
    tables = PolicyMemory.of(policy)
    sensors = problem.sensors
    plant = problem.plant
    history_size = len(tables.first)
    first_trim = history_size + tables.cell_units
    flag_index = first_trim + tables.trims

    scaled = node("Div", node("Sub", "observation", sensors.centres), sensors.scales)
    obs = node("Clip", scaled, -CLIP, CLIP)
    has_started = node("Greater", node("Gather", "memory", [flag_index]), 0.5)
    next_trims = []
    if integrator := policy.history().integrator:
        trims = node("Gather", "memory", first_trim + np.arange(tables.trims))
        trims = node("Where", has_started, _next_trims(graph, integrator, obs, trims), 0.0)
        obs = node("Add", obs, node("MatMul", trims, integrator.shifts))
        next_trims.append(trims)
    history, features = _history_and_features(graph, tables, obs, has_started)
    next_memory = [history]
    network_inputs = [features]
    if policy.cell:
        state = node("Gather", "memory", history_size + np.arange(tables.cell_units))
        cell_inputs = _standardised(graph, policy, features, state)
        state = _next_cell_state(graph, policy.cell, cell_inputs, state, tables.cell_units)
        next_memory.append(state)
        network_inputs.append(state)

    action = _perceptron(graph, policy, _standardised(graph, policy, *network_inputs))
    increment = float(policy.about.get("increment") or 0)
    if increment:
        action = node("Add", node("Gather", obs, tables.inputs), node("Mul", action, increment))
    from_centre = node("Mul", graph.activation("clip", action), plant.input_spreads)
    node("Add", from_centre, plant.bounds.mean(axis=0), name="commands")
    node("Concat", *next_memory, *next_trims, [1.0], name="next_memory")

    inputs = [_vector("observation", len(sensors.names)), _vector("memory", flag_index + 1)]
    outputs = [_vector("commands", len(plant.inputs)), _vector("next_memory", flag_index + 1)]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "policy", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="dpsgym",
    )
    metadata = {
        "observation": json.dumps(sensors.names),
        "commands": json.dumps(plant.input_names),
        "sample_time": json.dumps(problem.sample_time),
    }
    helper.set_model_props(model, metadata)
    return model
