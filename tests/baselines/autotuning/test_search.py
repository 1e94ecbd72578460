"""Autotuning keeps to its budget, is stored on disk, and copes with random plants."""

import gymnasium as gym
import pytest
import random_plants
import threadpoolctl

import dpsgym
from dpsgym.agents.finding import find_agent
from dpsgym.loop_check import check
from dpsgym_baselines.autotuning import cached, search
from tests.helpers.hot_water_pipe import pipe
from tests.helpers.marks import mostly_slow

pytestmark = pytest.mark.autotuned


def test_a_search_that_has_spent_its_budget_still_rejects_what_fails(monkeypatch):
    for module in (search, check):
        monkeypatch.setattr(module, "MOST_OPERATIONS", 0)
    found = search.Autotuner(find_agent("pi"), gym.make(pipe()).unwrapped.problem).best_tuning()
    assert found.settings["integral_scale"] < 1


def test_its_outcome_is_kept_on_disk_and_a_setting_of_its_own_skips_it(monkeypatch):
    env = gym.make(pipe(), sensors={"T": [0.123]})  # which no other test shares a file with
    settings = dpsgym.make_agent("pi", env).settings
    assert settings.integral_scale < 1  # the rule's own answer swings at the lowest flow
    cached._best_tuning.cache_clear()
    monkeypatch.setattr(search.Autotuner, "best_tuning", None)
    assert dpsgym.make_agent("pi", env, lead=0).settings.integral_scale == settings.integral_scale
    assert (
        dpsgym.make_agent("pi", gym.make(pipe(), noise=0.1), gain_scale=2).settings.integral_scale
        == 1
    )


def test_a_search_leaves_blas_one_thread_and_then_gives_the_rest_back(monkeypatch):
    def threads(*_):
        return {"most": max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())}

    monkeypatch.setattr(cached, "stored_design", lambda job, problem, options, work: work())
    problem = gym.make(pipe()).unwrapped.problem
    with threadpoolctl.threadpool_limits(2):
        assert cached._remembered("tuning", find_agent("lqg"), problem, {}, threads) == {"most": 1}
        assert threads() == {"most": 2}


@pytest.mark.parametrize("number", mostly_slow([2, 4, 6, 8], 4))
def test_a_random_plant_passes(number):
    assert set(random_plants.margins_reached(number).values()) == {1}
