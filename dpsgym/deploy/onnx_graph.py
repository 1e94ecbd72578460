"""A policy as an ONNX graph, in physical units, with its memory as an input and an output."""

import json

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnx import TensorProto, helper, numpy_helper

from dpsgym.agents.policy import Layer, Policy
from dpsgym.deploy.policy_memory import PolicyMemory
from dpsgym.tasks import Problem
from dpsgym.tasks.sensors import CLIP

OPSET, IR_VERSION = 17, 8  # which every runtime of the last years takes


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def _name(self, value: str | ArrayLike) -> str:
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def __call__(self, operation: str, *operands: str | ArrayLike, name: str = "") -> str:
        name = name or f"n{len(self.nodes)}"
        axis = 0 if operation == "Concat" else None
        self.nodes.append(
            helper.make_node(operation, [*map(self._name, operands)], [name], axis=axis)
        )
        return name

    def activated(self, kind: str, signal: str) -> str:
        return self("Clip", signal, -1.0, 1.0) if kind == "clip" else self(kind.title(), signal)

    def layer(self, signal: str, layer: Layer) -> str:
        return self("Add", self("MatMul", signal, layer[0]), layer[1])

    def toward(self, start: str, end: str, share: str | ArrayLike) -> str:
        return self("Add", start, self("Mul", self("Sub", end, start), share))


def policy_model(problem: Problem, policy: Policy) -> onnx.ModelProto:
    """Its memory has the history, the cell's state, and 1 once it has started."""
    op = _Graph()
    plan = PolicyMemory.of(policy)
    about = policy.about
    sensors = problem.sensors
    size = len(plan.first)
    cells = len(policy.cell[1]) // 2 if policy.cell else 0
    obs = op(
        "Clip", op("Div", op("Sub", "observation", sensors.centres), sensors.scales), -CLIP, CLIP
    )
    old = op("Concat", op("Gather", "memory", np.arange(size)), obs, [0.0])
    moved = op.toward(op("Gather", old, plan.kept), op("Gather", old, plan.mixed), plan.rates)
    has_started = op("Greater", op("Gather", "memory", [size + cells]), 0.5)
    remembered = [op("Where", has_started, moved, op("Gather", old, plan.first))]
    new = op("Concat", remembered[0], obs, [0.0])
    features = op("Sub", op("Gather", new, plan.plus), op("Gather", new, plan.minus))

    def standardised(*parts: str) -> str:
        return op("Mul", op("Sub", op("Concat", *parts), policy.offset), policy.gain)

    if policy.cell:
        state = op("Gather", "memory", size + np.arange(cells))
        both = op.layer(standardised(features, state), policy.cell)
        gates, candidates = (op("Gather", both, k * cells + np.arange(cells)) for k in range(2))
        remembered.append(op.toward(state, op("Tanh", candidates), op("Sigmoid", gates)))
    signal = standardised(features, *remembered[1:])
    for layer in policy.layers[:-1]:
        signal = op.activated(about["activation"], op.layer(signal, layer))
    signal = op.layer(signal, policy.layers[-1])
    if limit := float(about.get("limit") or 0):
        signal = op("Clip", signal, -limit, limit)
    action = op.activated(about["output"], signal)
    if increment := float(about.get("increment") or 0):
        action = op("Add", op("Gather", obs, plan.inputs), op("Mul", action, increment))
    plant = problem.plant
    op(
        "Add",
        op("Mul", op.activated("clip", action), plant.input_spreads),
        plant.bounds.mean(axis=0),
        name="commands",
    )
    op("Concat", *remembered, [1.0], name="next_memory")

    def vectors(**sizes: int) -> list[onnx.ValueInfoProto]:
        return [helper.make_tensor_value_info(n, TensorProto.FLOAT, [k]) for n, k in sizes.items()]

    inputs = vectors(observation=len(sensors.names), memory=size + cells + 1)
    outputs = vectors(commands=len(plant.inputs), next_memory=size + cells + 1)
    model = helper.make_model(
        helper.make_graph(op.nodes, "policy", inputs, outputs, op.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="dpsgym",
    )
    facts = {
        "observation": sensors.names,
        "commands": plant.input_names,
        "sample_time": problem.sample_time,
    }
    helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    return model
