"""A table says no more than its results can, and no saved score outlives its agent."""

import dataclasses
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from support import make

import dpsgym
from dpsgym.reports.pages.answers import answers
from dpsgym.results.overall import across_plants, main_first
from dpsgym.results.standings import standings

FEW = {"episodes": 4, "seeds": "validation"}
PLANTS = ["PFR", "Slab", "RecycleReactor"]


def published(agent, plants=PLANTS):
    return [result for result in dpsgym.published(plants) if result.agent == agent]


def scaled(result, agent, factor):
    runs = [run | {"loss": [factor * loss for loss in run["loss"]]} for run in result.runs]
    return dataclasses.replace(result, agent=agent, runs=runs, loss_floor=0.0)


def test_one_training_seed_gets_no_verdict_and_no_rank():
    one, three, hold = (
        dpsgym.evaluate("Slab", {label: agent}, settings=settings, **FEW | {"episodes": 20})[0]
        for label, agent, settings in [
            ("one", "sac", {"seed": 0}),
            ("three", "sac", {}),
            ("hold", "hold", {}),
        ]
    )
    table = dpsgym.compare([one, three, hold], "hold")
    assert [row.verdict for row in table.rows] == ["", "better", ""]
    assert "too few for a verdict on: one." in table.caption
    assert {row.agent: row.rank for row in standings([one, three, hold])} == {
        "one": "",
        "three": "1",
        "hold": "2",
    }


def test_ratios_across_plants_have_no_cap_and_so_invert_and_chain():
    bases = [scaled(result, "base", 1) for result in published("nmpc")]
    others = [scaled(r, "other", k) for r, k in zip(bases, (962, 2.90, 4.66), strict=True)]
    assert dpsgym.compare(bases + others, "base").across[0].ratio == approx(23.5, abs=0.02)
    results = [*published("ppo"), *published("pid"), *published("hold")]

    def row(agent, reference):
        return next(r for r in dpsgym.compare(results, reference).across if r.agent == agent)

    assert row("ppo", "pid").ratio * row("pid", "hold").ratio == approx(row("ppo", "hold").ratio)
    for name in ("ratio_interval", "population_interval"):
        there, back = (getattr(row(*pair), name) for pair in (("ppo", "pid"), ("pid", "ppo")))
        assert np.multiply(there, back[::-1]) == approx([1, 1])


def test_the_main_table_keeps_a_contender_that_lacks_a_few_plants():
    tables = {tuple("abcdefgh"[:plants]): [None] * (10 - plants) for plants in (8, 7, 6, 3)}
    assert [len(plants) for plants in main_first(tables)] == [7, 8, 6, 3]
    assert main_first({}) == {}


def test_learning_meets_mpc_on_plants_that_the_main_table_leaves_out():
    rows = [r for r in dpsgym.published("all", "operate") if r.agent in ("oracle", "nmpc", "dpc")]
    tables = across_plants([result for result in rows if result.env != "Crystalliser"])
    (overall,) = dpsgym.compare([r for r in rows if r.agent != "oracle"], "nmpc").across
    answer = answers([*tables.items()], rows)["Does learning beat MPC?"]
    assert f"dpc has {overall.ratio:.2f} " in answer
    assert answer.endswith(f"{overall.verdict} of {len(rows) // 3} plants.")


def test_giving_up_on_a_plant_costs_what_it_loses():
    nmpc = published("nmpc")
    hold = published("hold")
    quitter = [dataclasses.replace(result, agent="quitter") for result in (*nmpc[:2], hold[2])]
    (rows,) = across_plants([*nmpc, *quitter, *published("oracle")]).values()
    lost = (hold[2].loss + hold[2].loss_floor) / (nmpc[2].loss + nmpc[2].loss_floor)
    assert lost > 1000
    assert rows[1].over_oracle / rows[0].over_oracle == approx(lost ** (1 / 3))


def test_a_table_across_plants_has_both_intervals_and_names_the_floor(tmp_path):
    plants = dpsgym.PLANTS[:8]
    table = dpsgym.compare(published("sac", plants) + published("fd-mpc", plants), "fd-mpc")
    these = table.across[0].ratio_interval
    like_them = table.across[0].population_interval
    assert like_them[0] < these[0] < these[1] < like_them[1]
    for suffix, words in [
        (".md", "On plants like them"),
        (".tex", "a floor"),
        (".csv", "loss_floor"),
    ]:
        table.save(tmp_path / f"table{suffix}")
        assert words in (tmp_path / f"table{suffix}").read_text()
    assert "these very plants" in table.caption


def test_there_is_no_verdict_between_different_tasks():
    short, long = (dpsgym.evaluate("Slab", "hold", duration=t, **FEW)[0] for t in (1, 8))
    row = dpsgym.compare([short, long]).rows[1]
    assert (row.verdict, row.difference_interval[0] > 0) == ("", True)


@pytest.mark.parametrize(
    "column",
    [
        "runaway",
        "failures",
        "movement",
        "operations",
        "cost_loss",
        "move_loss",
        "iae",
        "peak_excess:hot",
    ],
)
def test_verify_notices_an_edit_of_any_column(column, tmp_path):
    (result,) = dpsgym.evaluate("HotSpotReactor", "pi", episodes=2)
    result.save(tmp_path / "true.json")
    assert dpsgym.verify(tmp_path / "true.json", jobs=None).holds
    result.runs[0][column][1] = 0.9 * result.runs[0][column][1] or 1
    result.save(tmp_path / "edited.json")
    verdict = dpsgym.verify(tmp_path / "edited.json", jobs=None)
    assert not verdict.holds
    assert column in verdict.reason


AGENT = """
import json, os
import numpy as np
import dpsgym

class Reader:
    knows = "sensors"

    def __init__(self, problem, seed=0):
        with open("weights.json") as file:
            self.action = np.array([json.load(file) + float(os.environ["UNSEEN"]) + seed / 10])

    def reset(self):
        pass

    def act(self, obs):
        return self.action

seeded = dpsgym.with_seeds(lambda problem, seed: Reader(problem, seed), range(2))
"""


@pytest.mark.parametrize("name", ["Reader", "seeded"])
def test_a_score_is_run_again_or_left_out_once_its_agent_would_act_otherwise(
    name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNSEEN", "0")
    Path("agent.py").write_text(AGENT)
    Path("weights.json").write_text("0.1")

    def board(agents=(f"agent.py:{name}",)):
        request = {"envs": ["Slab"], "scenarios": ["operate"], "episodes": 2, "jobs": None}
        return dpsgym.leaderboard("board", agents=agents, **request)

    (first,) = board().ran
    assert (first.knows, [*first.reads], board().ran) == ("sensors", ["weights.json"], [])
    Path("weights.json").write_text("0.5")
    assert "weights.json has changed" in board([]).notes[0]
    (second,) = board().ran
    assert second.loss != first.loss
    assert second.agent_fingerprint != first.agent_fingerprint
    monkeypatch.setenv("UNSEEN", "0.2")
    (third,) = board().ran
    assert third.loss != second.loss
    Path("agent.py").write_text(AGENT + "# edited")
    assert "agent.py has changed" in board([]).notes[0]


def test_a_preset_of_another_plant_or_agent_is_refused(tmp_path):
    dpsgym.tune("PFR", "pi", trials=1, episodes=1, out=tmp_path)
    path = tmp_path / "PFR-operate-pi.json"
    with pytest.raises(ValueError, match="tuned for pi, not pid"):
        dpsgym.make_agent("pid", make("PFR", "operate"), str(path))
    record = json.loads(path.read_text())
    for content in (record, {key: part for key, part in record.items() if key != "tuned_for"}):
        path.write_text(json.dumps(content))
        with pytest.raises(ValueError, match="tuned for PFR, not Slab"):
            dpsgym.make_agent("pi", make("Slab", "operate"), str(path))


def test_two_wrappers_of_one_kind_are_each_recorded_with_their_own_arguments():
    env = make("Slab")
    for function in (np.tanh, np.sin):
        env = gym.wrappers.TransformAction(env, function, None)
    outer, inner = dpsgym.evaluate(env, "hold", episodes=1)[0].wrappers
    assert ("func=sin" in outer, "func=tanh" in inner) == (True, True)
