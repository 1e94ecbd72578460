"""Ranks and means across plants go by the loss, on the same plants for every agent."""

import csv
import dataclasses

from pytest import approx

import dpsgym
from dpsgym.reports import tables
from dpsgym.results.overall import across_plants
from dpsgym.results.standings import standings
from tests.helpers.catalogue import TUNED
from tests.helpers.paths import ROOT
from tests.helpers.published import PUBLISHED, load


def scored(plant, agent, losses, isms=(0.0, 0.0)):
    like = dpsgym.Result.load(ROOT / "tests/release/f72eb27/files/board/results/Slab/track/pi.json")
    run = like.runs[0] | {"loss": list(losses), "ism": list(isms)}
    knows = "true state" if agent == "oracle" else "model"
    return dataclasses.replace(
        like, env=plant, agent=agent, knows=knows, runs=[run], loss_floor=1.0
    )


def test_ranks_go_by_the_loss_and_ratios_have_a_floor():
    rows = standings(
        [
            scored("A", "calm", [3, 3], [2, 2]),
            scored("A", "busy", [5, 5], [1, 1]),
            scored("A", "oracle", [0, 0]),
        ]
    )
    assert [(row.agent, row.over_oracle) for row in rows] == [
        ("oracle", 1),
        ("calm", 4),
        ("busy", 6),
    ]
    assert tables.table(rows)[0][3:6] == ["Loss", "95 % interval", "ISM"]


def test_across_plants_the_mean_is_geometric_and_no_episode_is_capped():
    results = [scored(plant, "oracle", [1, 1]) for plant in "ABC"]
    results += [
        scored(p, "own", own) for p, own in zip("ABC", ([3, 3], [7, 7], [1, 1e9]), strict=True)
    ]
    ((row,),) = across_plants(results).values()
    assert row.over_oracle == approx((2 * 4 * 2.5e8) ** (1 / 3))
    assert (row.worst_plant, row.worst_ratio) == ("C", approx(2.5e8))


def test_agents_are_never_ranked_on_different_sets_of_plants():
    flows = "HeatExchanger", "PFR", "CounterFlowPFR"
    others = "Slab", "Bleaching", "CatalyticRod"
    results = [load(plant, "operate", "cbmpc") for plant in flows]
    results += [load(plant, "operate", "mmpc") for plant in others]
    results += [load(p, "operate", agent) for p in flows + others for agent in ("nmpc", "oracle")]
    ranked = {
        frozenset(plants): {row.agent for row in rows if row.rank}
        for plants, rows in across_plants(results).items()
    }
    assert ranked == {
        frozenset(flows + others): {"nmpc"},
        frozenset(flows): {"nmpc", "cbmpc"},
        frozenset(others): {"nmpc", "mmpc"},
    }


def test_the_oracle_has_no_rank_and_equal_agents_tie():
    hold, pi, oracle = (load("Slab", "operate", agent) for agent in ("hold", "pi", "oracle"))
    rows = standings([hold, pi, dataclasses.replace(pi, agent="twin"), oracle])
    assert [(row.agent, row.rank_text) for row in rows] == [
        ("oracle", ""),
        ("pi", "1="),
        ("twin", "1="),
        ("hold", "3"),
    ]


def test_every_published_table_has_ranks_that_can_be_printed():
    tables = {}
    for name, keys in (("results", ("plant", "scenario")), ("overall", ("plants", "scenario"))):
        with (PUBLISHED / f"{name}.csv").open(newline="") as file:
            for row in (row for row in csv.DictReader(file) if row["rank"]):
                tables.setdefault(tuple(map(row.get, keys)), []).append(row["rank"])
    assert len(tables) > 2 * len(TUNED)
    for ranks in tables.values():
        numbers = [int(rank.rstrip("=")) for rank in ranks]
        assert numbers == sorted(numbers) == [numbers.index(number) + 1 for number in numbers]
        assert [rank[-1] == "=" for rank in ranks] == [numbers.count(n) > 1 for n in numbers]
