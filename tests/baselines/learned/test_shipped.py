"""The shipped policies are complete and good, and serve the right scenarios."""

import collections

import pytest

import dpsgym
from dpsgym_baselines.learned.shipped import FOLDER
from tests.helpers.episodes import make


def test_all_policies_are_shipped_and_small():
    paths = list(FOLDER.glob("*.npz"))
    seeds = collections.defaultdict(set)
    for path in paths:
        *task, seed = path.stem.split("-")
        seeds[tuple(task)].add(seed)
    assert all(found == {"0", "1", "2"} for found in seeds.values())
    tasks = collections.Counter(algo for _, _, algo in seeds)
    assert tasks == {"sac": 58, "ppo": 58, "imitation": 27, "dpc": 27}
    assert sum(path.stat().st_size for path in paths) < 15e6
    for path in paths:
        about = dpsgym.Policy.load(path).about
        assert about["steps"] == about["curve"][-1][0] >= about["settings"]["steps"]


@pytest.mark.parametrize(
    ("plant", "scenario", "trained_on"),
    [("SolarField", "track", "robust"), ("Slab", "shift", "operate"), ("Slab", "track", "track")],
)
def test_a_scenario_takes_the_policies_that_serve_it(plant, scenario, trained_on):
    about = dpsgym.make_agent("sac", make(plant, scenario=scenario)).policy.about
    assert about["trained_for"]["scenario"] == trained_on


@pytest.mark.slow
def test_each_seed_of_sac_is_near_the_oracle_on_the_tubular_reactor():
    sac, oracle = dpsgym.evaluate(
        "TubularReactor", ["sac", "oracle"], seeds="validation", episodes=5
    )
    assert (sac.column("ism").mean(axis=1) < 1.5 * oracle.ism).all()


def test_the_default_seed_is_the_best_in_validation():
    env = make("PFR", scenario="robust")
    scores = [
        dpsgym.make_agent("sac", env, seed=seed).policy.about["validation_ism"] for seed in range(3)
    ]
    about = dpsgym.make_agent("sac", env).policy.about
    assert (about["validation_ism"], about["trained_for"]["scenario"]) == (min(scores), "robust")
