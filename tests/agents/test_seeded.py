"""A pattern of files, or a function of the seed, is one agent with several runs."""

import shutil

import pytest

import dpsgym
from dpsgym_baselines.learned.shipped import FOLDER
from tests.helpers.episodes import make

FEW = {"seeds": "validation", "episodes": 3}
PLANTS = ["Slab", "PFR", "DoublePipe"]


@pytest.mark.parametrize("jobs", [None, 1])
def test_a_pattern_is_one_agent_with_a_run_for_each_file(runs, jobs):
    with pytest.warns(UserWarning, match="left out on DoublePipe: no file matches"):
        own = dpsgym.evaluate(PLANTS, runs, jobs=jobs, scenario="track", **FEW)
    for result, shipped in zip(
        own, dpsgym.evaluate(PLANTS[:2], "sac", scenario="track", **FEW), strict=True
    ):
        assert result.column("loss").tolist() == shipped.column("loss").tolist()
        assert (len(result.sources), result.training) == (3, "128,000 steps, at nominal parameters")
    best = dpsgym.make_agent("sac", make("Slab")).policy.about
    assert dpsgym.make_agent(runs, make("Slab")).policy.about == best


def test_a_patterns_result_verifies_until_a_file_changes(runs):
    dpsgym.evaluate("Slab", runs, scenario="track", **FEW)[0].save("result.json")
    assert dpsgym.verify("result.json", agent=runs, jobs=None).holds
    shutil.copy(FOLDER / "Slab-track-ppo-0.npz", "runs [1]/Slab-track-sac-2/policy.npz")
    assert not dpsgym.verify("result.json", agent=runs, jobs=None).holds


def test_a_pattern_that_matches_nothing_or_another_plant_is_refused(runs):
    with pytest.raises(ValueError, match=r"no file matches runs \[1\]/Slab-track-ppo"):
        dpsgym.evaluate(PLANTS, runs.replace("sac", "ppo"))
    with pytest.raises(ValueError, match="trained for the sensor layout"):
        dpsgym.evaluate("Slab", runs)
    with pytest.raises(ValueError, match="trained for the plant PFR, not Slab"):
        dpsgym.evaluate("Slab", runs.replace("{plant}", "*"))


def test_a_function_of_the_seed_is_one_agent():
    mine = dpsgym.with_seeds(
        lambda problem, seed: dpsgym.make_agent("ppo", problem, seed=seed), [2, 0]
    )
    own, shipped = dpsgym.evaluate("Slab", [mine, "ppo"], **FEW)
    assert own.column("loss").tolist() == shipped.column("loss")[[2, 0]].tolist()
    assert (own.agent, own.variants) == ("mine", [{"seed": 2}, {"seed": 0}])
    with pytest.raises(ValueError, match="each once"):
        dpsgym.with_seeds(print, [1, 1])
