"""The Kalman filter finds parameters, drifts and biases, from readings that may be late."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers.episodes import episode, last_error, make, metrics

# A load or an offset could explain the same readings as a parameter does.
PARAMETERS_ALONE = {"load_noise": 0, "offset_rate": 0, "actuator_doubt": 0}


def filtered(name, steps, seed, settings=None, **keywords):
    env = make(name, scenario="operate", **keywords).unwrapped
    agent = dpsgym.make_agent("nmpc", env, **settings or {})
    (obs, _) = env.reset(seed=seed)
    for _ in range(steps):
        obs = env.step(agent.act(obs))[0]
        yield env, agent.loop.estimator, obs


def test_the_kalman_filter_finds_a_parameter():
    env = make("CatalyticRod", scenario="paper", mismatch={"beta_T": 53.0})
    agent = dpsgym.make_agent("nmpc", env, "default", **PARAMETERS_ALONE)
    problem = env.unwrapped.problem
    dpsgym.run_episode(env, agent)
    values = agent.loop.estimator.update(problem.read(env.step(np.zeros(1))[0])).values
    assert values[problem.plant.value_index("beta_T")] == approx(53, abs=0.1)


def test_the_kalman_filter_gives_cbmpc_the_parameters():
    keywords = {"scenario": "paper", "mismatch": {"Tj": 11.2}}
    observed, filtered = (
        episode("HeatExchanger", "cbmpc", {"preset": "paper", "estimator": name}, **keywords)
        for name in ("observer", "kalman")
    )
    assert last_error(filtered) < last_error(observed) / 10


@pytest.mark.slow
def test_nmpc_loses_little_to_a_late_analyser_and_gains_from_its_age():
    late = {"scenario": "robust", "instruments": {"CB_out": {"delay": 0.5, "period": 0.3}}}
    prompt, aware = (
        metrics("PFR", "nmpc", 20, **own)["ism"] for own in ({"scenario": "robust"}, late)
    )
    told = {"instruments": make("PFR", scenario="robust").unwrapped.problem.instruments}
    assert aware < 1.1 * prompt
    assert (
        metrics("PFR", "nmpc", 2, told=told, **late)["ism"]
        > 2 * metrics("PFR", "nmpc", 2, **late)["ism"]
    )


@pytest.mark.parametrize("agent", ["cbmpc", "dmc", "pid"])
def test_a_late_analyser_leaves_no_offset_and_no_oscillation(agent):
    keywords = {
        "instruments": {"CB_out": {"delay": 1.0, "period": 0.3}},
        "mismatch": {"k10": 5.5e12},
    }
    run = episode("PFR", agent, {"preset": "default"}, scenario="paper", duration=30, **keywords)
    assert np.abs(run.outputs[-20:] - 1).max() < 2e-3


def test_the_kalman_filter_follows_a_drift():
    pairs = []
    for env, estimator, _ in filtered(
        "CatalyticRod",
        100,
        0,
        PARAMETERS_ALONE | {"parameter_noise": 0.01, "state_noise": 3e-4},
        instruments={"T": None},
        drift={"beta_T": None, "beta_U": {"size": 0.8, "time": 2}},
        setpoints=[[0, 0.3]],
    ):
        index = env.problem.plant.value_index("beta_U")
        pairs.append(
            (estimator.values(env.problem.plant.values())[index], env.truth().values[index])
        )
    estimated, true = np.transpose(pairs)
    assert np.std(estimated - true) < 0.6 * np.std(true)


def test_the_kalman_filter_finds_each_sensors_bias():
    *_, (env, estimator, _) = filtered(
        "HeatExchanger", 100, 0, instruments={"T": {"bias": [-0.05, 0.05]}}
    )
    found = estimator.mean @ estimator.unknowns.to_channels
    true = env.batch.copies.biases[0, :5]
    assert np.abs(true).max() > 0.2
    assert found == approx(true, abs=0.03)


@pytest.mark.parametrize("gauge", [{}, {"delay": 0.06, "period": 0.04}, {"bias": 0.2}])
@pytest.mark.slow
def test_a_gauge_on_a_drift_helps_even_if_late_or_biased(gauge):
    sensors = dict(dpsgym.find_benchmark("Slab").sensors)
    gauged = metrics(
        "Slab", "nmpc", 4, sensors=sensors | {"source": True}, instruments={"source": gauge}
    )
    assert gauged["loss"] < metrics("Slab", "nmpc", 4)["loss"]


def test_an_uncertain_speed_does_not_upset_the_filter_where_jumps_travel():
    T = dpsgym.Field("T", (-1, 1))
    u = dpsgym.Input("u", (-1, 1))
    speed = dpsgym.Parameter("speed", 1.0, spread=0.2)
    plant = dpsgym.Plant(
        {T: -speed * T.dx - 0.3 * T},
        [dpsgym.Eq(T.at(0), u)],
        {"y": T.at(1)},
        resolution=dpsgym.Resolution(120),
    )
    delay = dpsgym.Benchmark("Delay", plant, 0.1, 2, {"T": [0.5]}, {"y": (-0.5, 0.5)})
    request = {"scenario": "operate", "episodes": 6, "seeds": "validation"}
    hold, nmpc = dpsgym.evaluate(delay, ["hold", "nmpc"], **request)
    assert nmpc.loss < 0.5 * hold.loss
