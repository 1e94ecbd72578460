"""A comparison pairs its agents' episodes, across any list of plants."""

import csv
import dataclasses
import json

import numpy as np
import pytest
import scipy.stats
from pytest import approx

import dpsgym
from dpsgym.envs.env import PlantEnv
from dpsgym.reports import tables
from dpsgym.results.standings import standings
from tests.helpers.costly_pipe import BENCH

FEW = {"seeds": "validation", "episodes": 3}
PLANTS = ["Slab", "PFR", "DoublePipe"]


@pytest.fixture(scope="module")
def results():
    task = {"scenario": "operate", "seeds": "validation", "episodes": 20}
    return dpsgym.evaluate(PLANTS, ["pi", "hold"], **task)


def test_a_list_of_plants_gives_what_each_gives_alone(results):
    assert [(r.env, r.agent) for r in results] == [(p, a) for p in PLANTS for a in ("pi", "hold")]
    (alone,) = dpsgym.evaluate("PFR", "pi", scenario="operate", seeds="validation", episodes=20)
    assert results[2].loss == alone.loss


def test_a_difference_is_paired_and_the_figure_across_plants_is_the_protocols(results):
    table = dpsgym.compare(results, "hold")
    ratios = []
    for row, pi, hold in zip(table.rows[::2], results[::2], results[1::2], strict=True):
        gaps = (pi.column("loss") - hold.column("loss"))[0]
        students = scipy.stats.ttest_1samp(gaps, 0).confidence_interval()
        assert row.difference == approx(gaps.mean())
        assert row.difference_interval == approx([*students], rel=0.1)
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
    costly = {"Bleaching", "DistrictHeating", "HotSpotReactor", "HotWaterPipe", "SolarField"}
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


def test_tables_show_the_constraints_cost_beside_the_loss():
    keywords = {"prices": {"feed": 1}, "zones": {"y": 0.1}, "constraints": {"y": [1.9, None]}}
    results = dpsgym.evaluate(BENCH, ["hold", "dmc"], episodes=3, **keywords)
    header = tables.table(standings(results))[0]
    assert header[3:10] == [
        *("Loss", "95 % interval", "Constraint cost", "ISM"),
        *("Error charge", "Running charge", "Move charge"),
    ]
    header, hold, _ = dpsgym.compare(results).table()
    env = PlantEnv(BENCH, **keywords)
    costs = []
    for seed in results[0].seeds:
        action = env.to_action(env.reset(seed=seed)[1]["inputs"])
        costs.append(sum(env.step(action)[4]["cost"] for _ in range(env.problem.steps)))
    assert float(hold[header.index("Loss") + 1]) == approx(np.mean(costs), rel=5e-3)
