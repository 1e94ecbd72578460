"""Many plants and seeds in one call, paired tables, and data sets."""

import csv
import dataclasses
import json
import shutil

import minari
import numpy as np
import pytest
import scipy.stats
from pytest import approx
from support import make

import dpsgym
from dpsgym_baselines.learned.shipped import FOLDER

FEW = {"seeds": "validation", "episodes": 3}
PLANTS = ["Slab", "PFR", "DoublePipe"]


@pytest.fixture(scope="module")
def results():
    task = {"scenario": "operate", "seeds": "validation", "episodes": 20}
    return dpsgym.evaluate(PLANTS, ["pi", "hold"], **task)


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """Shipped policies as if they were a user's runs, in a folder that glob would misread."""
    for plant in PLANTS[:2]:
        for seed in range(3):
            folder = tmp_path / "runs [1]" / f"{plant}-track-sac-{seed}"
            folder.mkdir(parents=True)
            shutil.copy(FOLDER / f"{folder.name}.npz", folder / "policy.npz")
    monkeypatch.chdir(tmp_path)
    return "runs [1]/{plant}-track-sac-*/policy.npz"


def test_a_list_of_plants_gives_what_each_gives_alone(results):
    assert [(r.env, r.agent) for r in results] == [(p, a) for p in PLANTS for a in ("pi", "hold")]
    (alone,) = dpsgym.evaluate("PFR", "pi", scenario="operate", seeds="validation", episodes=20)
    assert results[2].loss == alone.loss


@pytest.mark.slow
def test_all_means_every_plant():
    assert tuple(r.env for r in dpsgym.evaluate("all", "hold", episodes=1)) == dpsgym.PLANTS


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


def test_a_difference_is_paired_and_the_figure_across_plants_is_the_protocols(results):
    table = dpsgym.compare(results, "hold")
    ratios = []
    for row, pi, hold in zip(table.rows[::2], results[::2], results[1::2], strict=True):
        gaps = (pi.column("loss") - hold.column("loss"))[0]
        students = scipy.stats.ttest_1samp(gaps, 0).confidence_interval()
        assert row.difference == approx(gaps.mean())
        assert row.difference_interval == approx([*students], rel=0.05)
        ratios.append((pi.loss + pi.loss_floor) / (hold.loss + hold.loss_floor))
        assert (row.ratio, row.verdict) == (approx(ratios[-1]), "better")
    (across,) = table.across
    assert across.ratio == approx(np.prod(ratios) ** (1 / 3))
    assert across.ratio_interval[0] < across.ratio < across.ratio_interval[1]
    assert across.verdict == "better on 3, worse on 0"


def test_a_small_steady_gap_shows_only_because_of_the_pairing(results):
    pi = results[0]
    runs = [pi.runs[0] | {"loss": [1.001 * loss for loss in pi.runs[0]["loss"]]}]
    others = [
        dataclasses.replace(pi, agent="same"),
        dataclasses.replace(pi, agent="more", runs=runs),
    ]
    assert [row.verdict for row in dpsgym.compare([pi, *others]).rows] == ["", "", "worse"]


def test_a_sweep_of_a_keyword_is_compared_across_plants():
    sweep = [
        result
        for noise in (0.0, 0.2)
        for result in dpsgym.evaluate(
            PLANTS[:2], "pi", noise=noise, seeds="validation", episodes=10
        )
    ]
    table = dpsgym.compare(sweep)
    assert table.reference == "pi with noise=0.0"
    assert [(row.agent, row.ratio > 1) for row in table.across] == [("pi with noise=0.2", True)]


def test_all_stands_for_the_plants_that_have_the_scenario(cli):
    costly = {"Bleaching", "HotSpotReactor", "HotWaterPipe", "SolarField"}
    held = dpsgym.evaluate("all", "hold", scenario="economise", episodes=1)
    assert {result.env for result in held} == costly
    assert "HotWaterPipe" not in {result.env for result in dpsgym.published("all", "paper")}
    flags = "--agent", "hold", "--scenario", "economise", "--episodes", 1
    status, out, _ = cli("evaluate", "all", *flags)
    assert status == 0
    assert "SolarField" in out
    with pytest.raises(ValueError, match="Did you mean 'operate'"):
        dpsgym.published("all", "operat")


def test_published_results_pair_with_fewer_test_episodes_and_with_no_others():
    published = dpsgym.published(PLANTS[:2], "shift")
    assert {"hold", "nmpc", "oracle", "sac"} < {result.agent for result in published}
    again = dpsgym.evaluate(PLANTS[:2], {"again": "hold"}, scenario="shift", episodes=5)
    rows = [r for r in dpsgym.compare(published + again, "hold").rows if r.agent == "again"]
    assert [(row.episodes, row.ratio) for row in rows] == [(5, approx(1, rel=1e-6))] * 2
    assert dpsgym.compare(published).reference == "oracle"
    with pytest.raises(ValueError, match="different episodes"):
        dpsgym.compare(published + dpsgym.evaluate("Slab", {"x": "hold"}, scenario="shift", **FEW))
    with pytest.raises(ValueError, match="label them apart"):
        dpsgym.compare(published + published)
    with pytest.raises(ValueError, match="one list of results"):
        dpsgym.compare([published, again])


def test_a_table_saves_with_labels_as_text_and_shows_a_failure(results, tmp_path):
    failed = dataclasses.replace(results[1], agent="broken", runs=[], error="it raised")
    table = dpsgym.compare([results[0], dataclasses.replace(results[1], agent="=a_b%"), failed])
    for name in ("table.csv", "table.tex"):
        table.save(tmp_path / name)
    with (tmp_path / "table.csv").open(newline="") as file:
        _, row, last = csv.DictReader(file)
    assert (row["agent"], float(row["loss"])) == ("'=a_b%", results[1].loss)
    assert (float(row["ratio_low"]), last["verdict"]) == (table.rows[1].ratio_interval[0], "failed")
    assert r"=a\_b\%" in (tmp_path / "table.tex").read_text()
    with pytest.raises(ValueError, match=r"Choose from: \.csv"):
        table.save(tmp_path / "table.xlsx")


def test_the_command_compares_many_plants_with_a_published_row(cli, tmp_path):
    request = "evaluate", "Slab", "PFR", "--agent", "pi", "--episodes", 3, "--against"
    status, out, _ = cli(*request, "hold", "--table", "t.md", "--json")
    shown = json.loads(out)
    assert (status, [plant["env"] for plant in shown["plants"]]) == (0, ["Slab", "PFR"])
    assert shown["comparison"]["across"][0]["ratio"] < 1
    assert "2 plants" in (tmp_path / "t.md").read_text()
    status, _, errors = cli(*request, "hodl")
    assert (status, "Did you mean 'hold'" in errors) == (2, True)


@pytest.mark.slow
def test_a_data_set_replays_in_its_environment(cli, tmp_path, monkeypatch):
    limit = 'constraints={"Tr": [null, 330]}'
    request = "dataset", "PFR", "--agent", "pi", "--episodes", 2, "--set", limit, "--out", "data"
    assert cli(*request, "--action-noise", 0.1)[0] == 0
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "data"))
    data = minari.load_dataset("dpsgym/PFR/operate-pi-v0")
    env = data.recover_environment()
    episode = data[1]
    (about,) = data.storage.get_episode_metadata([1])
    agent = dpsgym.make_agent("pi", env)
    (obs, _) = env.reset(seed=int(about["seed"]))
    noises = []
    assert about["seed"] > 4_000_000
    for k, action in enumerate(episode.actions):
        noises += [action - agent.act(obs)] * bool(abs(action) < 1)
        obs, reward, _, _, info = env.step(action)
        assert obs.tolist() == episode.observations[k + 1].tolist()
        assert (reward, info["cost"]) == (episode.rewards[k], episode.infos["cost"][k + 1])
    assert (episode.infos["cost"].sum() > 0, np.std(noises)) == (True, approx(0.1, rel=0.3))
    hold = dpsgym.make_agent("hold", env)
    losses = [dpsgym.run_episode(env, hold, 2_000_000 + k).metrics.loss for k in range(10)]
    mean_return = -np.mean(losses) / env.unwrapped.problem.reward_scale
    assert minari.get_normalized_score(data, mean_return) == approx(0, abs=1e-6)
    status, _, errors = cli(*request)
    assert (status, "exists, and is kept" in errors) == (2, True)
    with pytest.raises(ValueError, match="Nothing is tuned or trained on shift"):
        dpsgym.dataset("PFR", "pi", scenario="shift")
