"""An evaluation scores what was asked for, and records what was run."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.experiments import folders
from dpsgym_baselines.learned import shipped
from tests.helpers.episodes import make
from tests.helpers.own_agents import Still
from tests.helpers.paths import ROOT

FEW = {"episodes": 2, "seeds": "validation"}


@pytest.mark.slow
def test_all_means_every_plant():
    assert tuple(r.env for r in dpsgym.evaluate("all", "hold", episodes=1)) == dpsgym.PLANTS


@pytest.mark.parametrize(
    ("plant", "agent"), [("PFR", "pi"), ("Slab", "nmpc"), ("CatalyticRod", "modal")]
)
def test_threads_give_the_serial_scores(plant, agent):
    def score(_):
        return dpsgym.evaluate(plant, agent, scenario="robust", **FEW)[0].column("ism").tolist()

    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(score, range(4))] == [score(0)] * 4


def test_evaluate_runs_every_training_seed_as_the_leaderboard_does():
    (result,) = dpsgym.evaluate("Slab", "sac", episodes=2)
    published = dpsgym.Result.load(ROOT / "leaderboards/results/Slab/operate/sac.json")
    assert result.column("ism") == approx(published.column("ism")[:, :2], rel=1e-4)
    assert result.variants == [{"seed": seed} for seed in range(3)]
    (chosen,) = dpsgym.evaluate("Slab", "sac", episodes=2, settings={"seed": 1})
    assert chosen.column("ism").tolist() == result.column("ism")[1:2].tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="every path there has its colon")
def test_a_policy_is_fingerprinted_whatever_its_path(tmp_path):
    path = tmp_path / "C:runs/mine.npz"
    results = []
    for seed in range(2):
        dpsgym.Policy.load(shipped.FOLDER / f"Slab-track-sac-{seed}.npz").save(path)
        results += dpsgym.evaluate("Slab", str(path), **FEW)
    assert results[0].agent == "mine.npz"
    assert results[0].agent_fingerprint != results[1].agent_fingerprint


@pytest.mark.parametrize(
    ("attributes", "error"),
    [
        ({"learning_curve": np.array([[1, 2.0], [2, 1.0]])}, None),
        ({"operations": np.nan}, None),
        ({"operations": np.float32("inf"), "offline_seconds": np.int64(3)}, None),
        ({"learning_curve": [[1, np.nan]]}, "learning_curve"),
        ({"learning_curve": [1.0, 2.0]}, "learning_curve"),
        ({"validated_on": ("track", np.int64(32))}, None),
        ({"validated_on": "track"}, "validated_on"),
        ({"offline_seconds": np.nan}, "offline_seconds"),
        ({"failures": np.nan}, "NaN"),
    ],
)
def test_an_odd_attribute_costs_at_most_its_own_row(attributes, error, tmp_path):
    odd, plain = dpsgym.evaluate("Slab", [type("Odd", (Still,), attributes), Still], **FEW)
    assert error in odd.error if error else odd.ism == plain.ism
    assert dpsgym.Result.load(folders.submit(tmp_path, odd)).error == odd.error


@pytest.mark.parametrize(
    ("env", "agent", "keywords", "advice"),
    [
        ("Slab", "pi", {"delay": 1}, "instruments"),
        ("Slab", "pi", {"limits": 1}, "constraints"),
        (["Slab", "all"], "pi", {}, "dpsgym.PLANTS"),
    ],
)
def test_the_advice_fits_the_mistake(env, agent, keywords, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        dpsgym.evaluate(env, agent, **keywords)


def test_new_exponentials_are_counted():
    track, robust = (
        dpsgym.evaluate("Slab", "nmpc", scenario=scenario, preset="default", **FEW)[0]
        for scenario in ("track", "robust")
    )
    nodes = dpsgym.make_agent("nmpc", make("Slab")).loop.model.grid.intervals + 1
    # On most steps the estimates move, and each rebuild takes over 20 products of matrices.
    assert robust.column("operations").mean() > track.column("operations").mean() + 40 * nodes**3


def test_evaluate_needs_no_more_memory_for_a_longer_episode():
    peaks = []
    for duration in (40, 40, 400):
        make("Slab", duration=duration)
        tracemalloc.start()
        dpsgym.evaluate("Slab", "hold", episodes=1, seeds="validation", duration=duration)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * 18_000  # bytes for each further step


def test_two_wrappers_of_one_kind_are_each_recorded_with_their_own_arguments():
    env = make("Slab")
    for function in (np.tanh, np.sin):
        env = gym.wrappers.TransformAction(env, function, None)
    outer, inner = dpsgym.evaluate(env, "hold", episodes=1)[0].wrappers
    assert ("func=sin" in outer, "func=tanh" in inner) == (True, True)
