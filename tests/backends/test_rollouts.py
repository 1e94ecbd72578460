"""Rollouts and predictions agree, and bad arrays never reach compiled code."""

import numpy as np
import pytest

import dpsgym
from dpsgym import Solver
from dpsgym.backends.numba.predictor import Origin, Predictor
from dpsgym.backends.numba.simulator import Simulator
from tests.helpers.catalogue import built_in
from tests.helpers.episodes import make


@pytest.fixture(scope="module")
def solver():
    """Its 61 nodes do not fill whole vectors."""
    return dpsgym.Solver(dpsgym.find_benchmark("PFR").plant, 0.1)


def test_a_batch_of_rollouts_is_each_of_them_and_another_shape_is_refused():
    solver = make("Slab").unwrapped.batch.solver
    state = np.zeros((1, len(solver.grid.nodes)))
    plans = np.random.default_rng(0).uniform(*solver.plant.bounds, (8, 5, 1))
    states = state + np.arange(8)[:, None, None] / 8
    for first, each in [(state, [state] * 8), (states, states)]:
        batch = solver.rollout(first, plans)
        alone = [solver.rollout(*pair) for pair in zip(each, plans, strict=True)]
        np.testing.assert_array_equal(batch.outputs, [rollout.outputs for rollout in alone])
        np.testing.assert_array_equal(batch.state, [rollout.state for rollout in alone])
    with pytest.raises(ValueError, match=r"not the shape \(100, 2\)"):
        solver.rollout(state, np.zeros((100, 2)))


def test_a_rollout_names_a_state_or_a_flow_that_would_give_nan():
    solver = make("SolarField").unwrapped.batch.solver
    state = np.full((2, len(solver.grid.nodes)), 200.0)
    with pytest.raises(ValueError, match="state must be finite"):
        solver.rollout(state * np.nan, [0.5])
    with pytest.raises(ValueError, match=r"q = -0\.01"):
        solver.rollout(state, [0.5, -0.01])
    assert np.isfinite(solver.rollout(state, [0.1, 1.3]).outputs).all()


@pytest.mark.parametrize("inputs", [np.full((2, 60), 10.0), [[10.0, np.nan]]])
def test_a_rollout_refuses_inputs_that_are_transposed_or_not_finite(inputs):
    with pytest.raises(ValueError, match="inputs must"):
        Solver(built_in("BleachingMIMO"), 2.0).rollout(np.ones((2, 32)), inputs)


def test_a_prediction_is_a_rollout_whatever_the_arrays_memory_layout(solver):
    start = dpsgym.steady_state(solver.plant, inputs=350.0).at(solver.grid.nodes)
    exact = solver.rollout(start, [360.0, 380.0, 380.0])
    strided = start.ravel().repeat(2)[::2]
    origin = Origin(strided, solver.plant.values().tolist())
    plans = np.float32([[[360], [380]]])
    readings, finals = Predictor(solver.model, [1, 2]).predict_states(origin, plans)
    assert (readings[0] == exact.outputs[1:]).all()
    assert (finals[0] == exact.state.ravel()).all()


def test_a_wrong_shape_never_reaches_compiled_code(solver):
    state = np.ones(solver.model.state_size)
    values = solver.plant.values()
    plan = np.ones((2, 1))
    simulator = Simulator(solver.model)
    predictor = Predictor(solver.model, [1, 2])
    calls = [
        lambda: simulator.step(state[:-1], values),
        lambda: simulator.step(state, values[:-1]),
        lambda: simulator.run(state, values, np.ones((2, 40))),
        lambda: simulator.step_all(state[None], values[None], np.arange(2)),
        lambda: predictor.perturb(Origin(state[1:], values), plan),
        lambda: predictor.perturb(Origin(state, values, state[1:]), plan),
        lambda: predictor.predict(Origin(state, values), plan[None, :1]),
        lambda: solver.pointwise.outputs(np.ones((3, 60)), values),
        lambda: solver.pointwise.sources(np.ones((3, 61)), values[:2]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="must have shape"):
            call()


@pytest.mark.parametrize(
    ("order", "feed", "outlet"), [(1.5, 1.0, 1.2**-2), (2.0, -0.5, -0.625)], ids=["root", "whole"]
)
def test_an_order_of_reaction_may_be_a_parameter_though_the_field_reaches_0(order, feed, outlet):
    c = dpsgym.Field("c", (0, 1))
    equations = {c: -c.dx - 0.4 * c ** dpsgym.Parameter("n", 2.0, spread=0.1)}
    boundary = [dpsgym.Eq(c.at(0), dpsgym.Input("feed", (0, 1)))]
    plant = dpsgym.Plant(equations, boundary, {"y": c.at(1)}, resolution=dpsgym.Resolution(120))
    solver = dpsgym.Solver(plant, 0.0937)
    rollout = solver.rollout(np.zeros((1, 121)), np.full(30, feed), {"n": order})
    assert rollout.outputs[-1] == pytest.approx([outlet], rel=1e-3)
