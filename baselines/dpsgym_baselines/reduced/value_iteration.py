"""The off-line half of `moc-adp`: fitted value iteration on the few-node model.

Each of two rounds visits states, and then repeats Bellman's update on all the visits so far:

    V(z) ← min over u of [stage cost(z, u) + V(next z)],

with V fitted by least squares each time. The first round visits under noisy P control, and the
second under the first round's V.
"""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.nominal.scales import output_spreads
from dpsgym_baselines.reduced.cost_to_go import DIRECTIONS, FACTORS, PAIRS, CostToGo
from dpsgym_baselines.reduced.crossing_model import FRACTIONS, CrossingModel

ROUNDS = 2
VISITS = 1200  # in each round
SETPOINT_DURATION = 0.6  # in settling times
MAX_GAIN = 3  # of the P control, in `FRACTIONS` for an error of a half-range
EXPLORATION_CHANCE = 0.3  # that another input is applied than the chosen one
EXPLORATION_REACH = 4  # the most places in `FRACTIONS` by which that input differs

LENGTH_FLOOR = 0.3  # of the median length, which is added so that no visit has a huge weight
RIDGE = 1e-6  # of the normal equations' diagonal, which is added to it


class _Visit(NamedTuple):
    """A visited state, and what each of the inputs of `FRACTIONS` would lead to from there."""

    distance: Array  # from the setpoint's steady state, with the shape (states,)
    level: float  # of the setpoint
    stage_costs: Array  # with the shape (inputs tried,)
    next_distances: Array  # with the shape (inputs tried, states)


def value_iteration(model: CrossingModel) -> CostToGo:
    """Fit a cost-to-go on the model. The result is the same each time, but for its `seconds`."""
    started = time.perf_counter()
    outputs, table = model.steady_table()
    cost_to_go = CostToGo(
        outputs,
        table,
        directions=np.empty(0),
        weights=np.zeros(0),
        seconds=0.0,
        fitted_for=model.name,
    )
    visits: list[_Visit] = []
    for seed in range(ROUNDS):
        visits += _explore(model, cost_to_go, seed)
        cost_to_go = _fit(model, cost_to_go, visits)
    return dataclasses.replace(cost_to_go, seconds=time.perf_counter() - started)


def _explore(model: CrossingModel, cost_to_go: CostToGo, seed: int) -> list[_Visit]:
    """Follow random setpoints under noisy P control or, once V has been fitted, under V."""
    generator = np.random.default_rng(seed)
    problem = model.problem
    values = model.plant.values()
    low, high = problem.setpoint_ranges[0]
    spread = output_spreads(problem)[0]
    stages_at_setpoint = math.ceil(SETPOINT_DURATION * problem.settling_time / model.stage_time)
    # The table's outputs rise, so its inputs give the sign of the plant's gain.
    sign = np.sign(cost_to_go.table[-1, 0] - cost_to_go.table[0, 0])

    state = cost_to_go.target(low).model_state
    output = low
    visits = []
    for stage in range(VISITS):
        if stage % stages_at_setpoint == 0:
            target = cost_to_go.target(generator.uniform(low, high))
            gain = generator.uniform(0, MAX_GAIN)
        outcomes = model.look_ahead(state, values, target)
        next_distances = outcomes.states - target.model_state
        distance = state - target.model_state
        visits.append(_Visit(distance, target.level, outcomes.costs, next_distances))

        if cost_to_go.weights.any():
            choice = (outcomes.costs + cost_to_go(next_distances, target.level)).argmin()
        else:
            fraction = sign * gain * (target.model_output - output) / spread
            choice = np.abs(FRACTIONS - fraction).argmin()
        if generator.random() < EXPLORATION_CHANCE:
            change = generator.integers(-EXPLORATION_REACH, EXPLORATION_REACH + 1)
            choice = np.clip(choice + change, 0, len(FRACTIONS) - 1)
        state = outcomes.states[choice]
        output = outcomes.outputs[choice]
    return visits


def _fit(model: CrossingModel, cost_to_go: CostToGo, visits: list[_Visit]) -> CostToGo:
    """Choose the directions, and repeat Bellman's update from V = 0 over one settling time."""
    distances = np.array([visit.distance for visit in visits])
    levels = np.array([visit.level for visit in visits])
    stage_costs = np.array([visit.stage_costs for visit in visits])
    next_distances = np.array([visit.next_distances for visit in visits])

    # Dividing by the lengths makes near states count as much as far ones. They decide how the loop
    # settles.
    nodes = model.grid.intervals + 1
    scales = np.repeat([1 / field.spread for field in model.plant.fields], nodes)
    scaled = distances * scales
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    lengths += LENGTH_FLOOR * np.median(lengths)

    # The directions are the principal ones, and zeros if the state has too few entries.
    principal = np.linalg.svd(scaled / lengths, full_matrices=False)[2]
    directions = np.pad(principal, [(0, DIRECTIONS), (0, 0)])[:DIRECTIONS].T * scales[:, None]
    cost_to_go = dataclasses.replace(cost_to_go, directions=directions)

    features = cost_to_go.features(distances, levels) / lengths**2
    normal = features.T @ features
    ridge = np.diag(RIDGE * np.diag(normal) + 1e-12)
    least_squares = np.linalg.solve(normal + ridge, features.T)

    # The next states are the same in every update, so their terms of V are worked out once.
    products, factors = cost_to_go.terms(next_distances, levels[:, None])
    weights = np.zeros((len(PAIRS[0]), FACTORS))
    for _ in range(math.ceil(model.problem.settling_time / model.stage_time)):
        next_costs = np.maximum(((products @ weights) * factors).sum(axis=-1), 0)
        best_costs = (stage_costs + next_costs).min(axis=1)
        weights = (least_squares @ (best_costs / lengths[:, 0] ** 2)).reshape(weights.shape)
    return dataclasses.replace(cost_to_go, weights=weights)
