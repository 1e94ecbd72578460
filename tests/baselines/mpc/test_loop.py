"""Any estimator works with any model in the MPC loop."""

import numpy as np
import pytest

import dpsgym
from dpsgym_baselines.estimators.choice import ESTIMATORS
from tests.helpers.episodes import episode, last_error, make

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
