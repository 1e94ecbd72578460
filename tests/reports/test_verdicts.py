"""A table says no more than its results can support."""

import dataclasses

import numpy as np
from pytest import approx

import dpsgym
from dpsgym.reports import tables
from dpsgym.reports.pages.answers import answers
from dpsgym.results.overall import across_plants, with_main_table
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
    assert {row.agent: row.rank_text for row in standings([one, three, hold])} == {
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


def test_the_main_table_has_all_the_plants_and_an_unranked_row_for_an_agent_that_lacks_few():
    plants = dpsgym.PLANTS[:8]
    results = [*published("oracle", plants), *published("nmpc", plants)]
    results += [*published("pid", plants[:7]), *published("sac", plants[:6])]
    main, rows = next(iter(with_main_table(across_plants(results)).items()))
    assert main == plants
    assert [(row.agent, row.plant_count, row.rank_text) for row in rows] == [
        ("oracle", 8, ""),
        ("nmpc", 8, "1"),
        ("pid", 7, ""),
    ]
    assert with_main_table({}) == {}


def test_one_plant_cannot_decide_the_median_and_a_slight_win_is_not_counted():
    bases = [scaled(result, "nmpc", 1) for result in published("nmpc")]
    others = [scaled(r, "other", k) for r, k in zip(bases, (0.994, 1.2, 900), strict=True)]
    (rows,) = across_plants([*bases, *others, *published("oracle")]).values()
    assert (rows[-1].agent, rows[-1].median_ratio) == ("other", approx(1.2))
    assert dpsgym.compare(bases + others, "nmpc").across[0].verdict == "better on 0, worse on 2"


def test_runaways_are_shares_so_that_three_training_seeds_do_not_count_thrice():
    results = dpsgym.published("TubularReactor", "shift")
    shares = {row.agent: row.runaway_share for row in standings(results)}
    assert shares["sac"] == approx(shares["oracle"]) == approx(0.1)


def test_a_count_of_operations_from_a_users_own_code_is_marked_as_claimed():
    (nmpc,) = published("nmpc", ["Slab"])
    own = dataclasses.replace(nmpc, agent="own", reference="own.py:Own")
    policy = dataclasses.replace(nmpc, agent="policy", reference="runs/policy.npz")
    header, *lines = tables.table(standings([nmpc, own, policy]))
    claims = {line[1]: "claimed" in line[header.index("Operations")] for line in lines}
    assert claims == {"nmpc": False, "own": True, "policy": False}


def test_a_comparison_is_one_latex_table(tmp_path):
    agents = "nmpc", "pid", "dpc", "sac", "ppo", "fd-mpc"
    several = [result for result in dpsgym.published("all") if result.agent in agents]
    for results in (dpsgym.published("HeatExchanger"), several):
        dpsgym.compare(results, "nmpc").save(tmp_path / "table.tex")
        text = (tmp_path / "table.tex").read_text()
        assert text.count(r"\begin{table") == 1
    assert "Slab & " in text
    assert "Geometric mean & " in text


def test_learning_meets_mpc_on_plants_that_the_main_table_leaves_out():
    rows = [r for r in dpsgym.published("all", "operate") if r.agent in ("oracle", "nmpc", "dpc")]
    by_plants = across_plants([result for result in rows if result.env != "Crystalliser"])
    (overall,) = dpsgym.compare([r for r in rows if r.agent != "oracle"], "nmpc").across
    answer = answers([*by_plants.items()], rows)["Does learning beat MPC?"]
    assert f"dpc has {overall.ratio:.2f} " in answer
    assert answer.endswith(f"{overall.verdict} of {len(rows) // 3} plants.")


def test_giving_up_on_a_plant_costs_what_it_loses():
    nmpc = published("nmpc")
    hold = published("hold")
    quitter = [dataclasses.replace(result, agent="quitter") for result in (*nmpc[:2], hold[2])]
    (rows,) = across_plants([*nmpc, *quitter, *published("oracle")]).values()
    lost = (hold[2].loss + hold[2].loss_floor) / (nmpc[2].loss + nmpc[2].loss_floor)
    assert lost > 1000
    assert rows[2].ratio == approx(lost ** (1 / 3))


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
    assert "set of plants as fixed" in table.caption


def test_there_is_no_verdict_between_different_tasks():
    short, long = (dpsgym.evaluate("Slab", "hold", duration=t, **FEW)[0] for t in (1, 8))
    row = dpsgym.compare([short, long]).rows[1]
    assert (row.verdict, row.difference_interval[0] > 0) == ("", True)
