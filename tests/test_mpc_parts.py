"""The MPC loop's parts in every combination, and the checked interface that they step through."""

import dataclasses

import numpy as np
import pytest
from support import episode, last_error, make

import dpsgym
from dpsgym.backends.numba.predictor import Origin, Predictor
from dpsgym.backends.numba.simulator import Simulator
from dpsgym_baselines.estimators.choice import ESTIMATORS

MODELS = [
    ("HeatExchanger", "cbmpc", {"Tj": 11.0}),
    ("DoublePipe", "cbmpc", {"h2": 2.2}),
    ("Bleaching", "mismatch-cbmpc", {"L_in": 9.5}),
    ("Bleaching", "cmcfd-mpc", {"L_in": 9.5}),
    ("Slab", "fd-mpc", {"source": 0.5}),
    ("Slab", "nmpc", {"source": 0.5}),
    ("Slab", "mmpc", {"source": 0.5}),
]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("name", "agent", "mismatch"), MODELS)
def test_any_estimator_works_with_any_model_and_leaves_no_offset(name, agent, mismatch, estimator):
    duration = 12 * dpsgym.find_benchmark(name).settling_time
    settings = {"preset": "default", "estimator": estimator, "compensation": 0.1}
    if name == "Slab":  # mmpc's input weight would pull toward the nominal input
        settings |= {"input_weight": 0.0, "move_weight": 0.01}
    run = episode(name, agent, settings, scenario="paper", mismatch=mismatch, duration=duration)
    assert run.metrics.failures == 0
    assert last_error(run) < 2e-3 * np.abs(run.setpoints[-1]).max()


def test_the_kalman_filter_gives_cbmpc_the_parameters():
    keywords = {"scenario": "paper", "mismatch": {"Tj": 11.2}}
    observed, filtered = (
        episode("HeatExchanger", "cbmpc", {"preset": "paper", "estimator": name}, **keywords)
        for name in ("observer", "kalman")
    )
    assert last_error(filtered) < last_error(observed) / 10


def test_settings_are_frozen_and_checked():
    env = make("PFR", duration=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        dpsgym.make_agent("cbmpc", env, "default").settings.points = 5
    with pytest.raises(ValueError, match="points must be a whole number"):
        dpsgym.make_agent("cbmpc", env, "default", points=0)


@pytest.fixture(scope="module")
def solver():
    """Its 61 nodes do not fill whole vectors."""
    return dpsgym.Solver(dpsgym.find_benchmark("PFR").plant, 0.1)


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


def test_a_drifting_load_leaves_the_step_response_as_it_is_and_a_coefficient_does_not():
    def responses(name):
        drift = {"load": None, name: {"size": 0.1, "time": 2.0}}
        env = make("String", scenario="operate", drift=drift)
        oracle = dpsgym.make_agent("oracle", env, moves=2)
        (obs, _) = env.reset(seed=0)
        for _ in range(3):
            obs = env.step(oracle.act(obs))[0]
            yield oracle.loop.model.linear_response()

    first, *_, last = responses("load")
    assert first is last
    first, *_, last = responses("damping")
    assert not np.allclose(first, last, rtol=1e-6, atol=0)
