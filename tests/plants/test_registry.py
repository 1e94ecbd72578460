"""A user's plant can be registered, from Python or from a file, and gets a working environment."""

import json
import pickle

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env

import dpsgym
from tests.helpers import own_plants
from tests.helpers.marks import mostly_slow
from tests.helpers.paths import REACTOR


@pytest.mark.parametrize(
    "name", [*mostly_slow(["burgers", "three_zones", "jacketed"]), "unstable", "widening", "sphere"]
)
def test_a_bare_plant_gets_an_environment_and_agents_that_control_it(name):
    env_id = dpsgym.register(getattr(own_plants, name), name)
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    obs, _ = gym.make_vec(env_id, 3, scenario="robust").reset(seed=0)
    assert len({row.tobytes() for row in obs}) == 3
    assert dpsgym.check(env_id)["setpoints_reachable"]
    results = dpsgym.evaluate(
        env_id,
        ["hold", "pi", "fd-mpc", "nmpc", "oracle"],
        scenario="track",
        episodes=1,
        seeds="validation",
    )
    assert [result.error for result in results] == [None] * 5
    hold, pi, finite_differences, nmpc, oracle = (result.ism for result in results)
    assert max(pi, finite_differences) < hold
    assert oracle / 1.05 <= nmpc < 1.27 * oracle
    for scenario in ("operate", "shift"):
        request = {"scenario": scenario, "episodes": 1, "seeds": "validation"}
        hold, pid, nmpc = dpsgym.evaluate(env_id, ["hold", "pid", "nmpc"], **request)
        assert (pid.error, nmpc.error) == (None, None)
        assert nmpc.loss < hold.loss + hold.loss_floor


def test_a_plant_from_a_file_has_a_json_spec_and_pickles():
    env = gym.make(dpsgym.register(REACTOR))
    assert json.loads(env.spec.to_json())["kwargs"] == {"benchmark": REACTOR}
    assert (pickle.loads(pickle.dumps(env)).reset(seed=1)[0] == env.reset(seed=1)[0]).all()


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ValueError, match="built-in"):
        dpsgym.register(own_plants.widening, "PFR")
