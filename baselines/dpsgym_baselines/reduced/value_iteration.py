"""The off-line half of `moc-adp`: value iteration on the few-node model."""

import dataclasses
import math
import time

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym_baselines.nominal.scales import output_spreads
from dpsgym_baselines.reduced.cost_to_go import DIRECTIONS, PAIRS, CostToGo
from dpsgym_baselines.reduced.crossing_model import FRACTIONS, CrossingModel

VISITS = 1200  # in each of two rounds

# The distance from the steady state, the setpoint, and each input's cost and next distance.
Visit = tuple[Array, float, Array, Array]


def _visit(model: CrossingModel, value: CostToGo, seed: int) -> list[Visit]:
    """States met between random setpoints, under noisy P control or, once there is one, under V."""
    generator = np.random.default_rng(seed)
    values = model.plant.values()
    visits = []
    (low, high) = model.problem.setpoint_ranges[0]
    spread = output_spreads(model.problem)[0]
    stay = math.ceil(0.6 * model.problem.settling_time / model.stage_time)
    rising = np.sign(value.table[-1, 0] - value.table[0, 0])
    state = value.steady(low)[1]
    output = low
    for visit in range(VISITS):
        if visit % stay == 0:
            setpoint = generator.uniform(low, high)
            gain = generator.uniform(0, 3)
            steady, reference, _, level = value.steady(setpoint)
        _, stages, finals, outputs = model.look_ahead(state, values, steady)
        visits.append((state - reference, level, stages, finals - reference))
        if value.weights.any():
            choice = (stages + value(finals - reference, level)).argmin()
        else:
            choice = np.abs(FRACTIONS - rising * gain * (steady[1] - output) / spread).argmin()
        if generator.random() < 0.3:
            choice = np.clip(choice + generator.integers(-4, 5), 0, len(FRACTIONS) - 1)
        state = finals[choice]
        output = outputs[choice]
    return visits


def value_iteration(model: CrossingModel) -> CostToGo:
    """Visit states, then repeat V(z) ← min over u of [stage + V(next z)] by least squares."""
    started = time.perf_counter()
    plant = model.plant
    value = CostToGo(*model.steady_table(), np.empty(0), np.zeros(0), 0.0, model.name)
    scales = np.repeat([1 / field.spread for field in plant.fields], model.grid.intervals + 1)
    visits: list[Visit] = []
    for seed in range(2):
        visits += _visit(model, value, seed)
        distances, levels, stages, finals = map(np.array, zip(*visits, strict=True))
        scaled = distances * scales
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        # Near states count as much as far ones, since they decide how the loop settles.
        lengths += 0.3 * np.median(lengths)
        directions = np.linalg.svd(scaled / lengths, full_matrices=False)[2]
        directions = np.pad(directions, [(0, DIRECTIONS), (0, 0)])[:DIRECTIONS].T * scales[:, None]
        weights = np.zeros((len(PAIRS[0]), 5))
        value = dataclasses.replace(value, directions=directions, weights=weights)
        features = value.features(distances, levels) / lengths**2
        normal = features.T @ features
        fit = np.linalg.solve(normal + np.diag(1e-6 * np.diag(normal) + 1e-12), features.T)
        products, factors = value.parts(finals, levels[:, None])
        for _ in range(math.ceil(model.problem.settling_time / model.stage_time)):
            after = np.maximum(((products @ weights) * factors).sum(axis=-1), 0)
            weights[:] = (fit @ ((stages + after).min(axis=1) / lengths[:, 0] ** 2)).reshape(
                weights.shape
            )
    return dataclasses.replace(value, seconds=time.perf_counter() - started)
