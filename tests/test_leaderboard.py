import csv
import dataclasses
import json
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from support import ROOT

import dpsgym
from dpsgym.catalogue import FIRST_PLANTS
from dpsgym.reports import leaderboard as board
from dpsgym.reports.pages import write_pages
from dpsgym.scoring import folders
from dpsgym.scoring.standings import across_plants, standings

PUBLISHED = ROOT / "leaderboards"
SMALL = {
    "envs": ["Slab"],
    "scenarios": ["track"],
    "agents": ["hold", "pi"],
    "episodes": 3,
    "jobs": None,
}
HOSTILE = '=1+1 <img src=x onerror="window.hacked=1"></script> | [a](b) \\input{x} $_&%'


def load(plant, scenario, agent):
    return dpsgym.Result.load(PUBLISHED / "results" / plant / scenario / f"{agent}.json")


def test_a_run_does_only_what_is_missing_or_stale_and_names_damage(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    def ran(**changes):
        outcome = dpsgym.leaderboard(tmp_path, **SMALL | changes)
        return [result.agent for result in outcome.ran], outcome

    with pytest.raises(KeyboardInterrupt):
        ran(progress=interrupt)
    assert ran()[0] == ["pi"]
    assert ran()[0] == []
    path = tmp_path / "results/Slab/track/pi.json"
    for fingerprint in ("env_fingerprint", "agent_fingerprint"):
        dataclasses.replace(dpsgym.Result.load(path), **{fingerprint: "old"}).save(path)
        assert "stale" in ran(agents=[])[1].notes[0]
        assert ran()[0] == ["pi"]
    path.write_text(path.read_text()[:300])
    agents, outcome = ran()
    assert (agents, [result.agent for result in outcome.results]) == ([], ["hold"])
    assert str(path) in outcome.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "Upgrade"),
        ({"format": None}, "no format"),
        ({"seeds": [1]}, "damaged"),
        ({"runs": 3}, "damaged"),
    ],
)
def test_a_newer_or_damaged_result_file_is_named(change, message, tmp_path):
    (tmp_path / "r.json").write_text(json.dumps(load("Slab", "track", "pi").as_json() | change))
    with pytest.raises(ValueError, match=f"r.json.*{message}"):
        dpsgym.Result.load(tmp_path / "r.json")


def test_the_committed_leaderboard_is_whole_and_current(tmp_path, monkeypatch):
    shutil.copytree(PUBLISHED / "results", tmp_path / "results")
    monkeypatch.setattr(
        board,
        "run_evaluations",
        lambda entries, *_: [pytest.fail(str(e.empty_result)) for e in entries],
    )
    agents = sorted({path.stem for path in PUBLISHED.glob("results/*/*/*.json")})
    outcome = dpsgym.leaderboard(tmp_path, envs=FIRST_PLANTS, agents=agents, jobs=None)
    assert outcome.notes == []
    assert (tmp_path / "README.md").read_text() == (PUBLISHED / "README.md").read_text()


@pytest.mark.parametrize(
    "row",
    [
        "HeatExchanger/robust/characteristic-feedback",
        "PFR/robust/nmpc",
        "CounterFlowPFR/track/cbmpc",
        "FixedBed/track/moc-adp",
        "DoublePipe/robust/sac",
        "String/track/fd-mpc",
        "Slab/robust/oracle",
        "Bleaching/robust/cmcfd-mpc",
        "BleachingMIMO/track/ppo",
        "CatalyticRod/robust/modal",
        "TubularReactor/track/adaptive-pod",
        "RecycleReactor/track/pi",
    ],
)
def test_committed_episodes_give_the_same_ism_again(row):
    verdict = dpsgym.verify(PUBLISHED / "results" / f"{row}.json", episodes=2, jobs=None)
    assert verdict.holds, verdict.reason


def test_a_submitted_result_is_placed_verified_and_caught_if_altered(cli):
    agent = f"{ROOT}/examples/own_agent.py:Integrator"
    status, out, _ = cli(
        "evaluate", "CounterFlowPFR", "--agent", agent, "--episodes", 5, "--save", "board", "--json"
    )
    rows = {row["agent"]: row for row in json.loads(out)["rows"]}
    assert (status, rows["Integrator"]["published"], rows["Integrator"]["operations"]) == (
        0,
        False,
        None,
    )
    assert rows["nmpc"]["ism"] == pytest.approx(
        load("CounterFlowPFR", "track", "nmpc").column("ism")[0, :5].mean()
    )
    path = Path("board/results/CounterFlowPFR/track/Integrator.json")
    with pytest.raises(ValueError, match="name it with --agent"):
        dpsgym.verify(path)
    assert dpsgym.verify(path, agent=agent, jobs=None).holds
    assert [r.agent for r in dpsgym.leaderboard("board", agents=[], episodes=5).results] == [
        "Integrator"
    ]
    content = json.loads(path.read_text())
    content["runs"][0]["ism"][3] *= 0.99
    path.write_text(json.dumps(content))
    assert not dpsgym.verify(path, agent=agent, jobs=None).holds


def test_agents_are_never_ranked_on_different_sets_of_plants():
    results = [
        dpsgym.Result.load(path) for path in sorted(PUBLISHED.glob("results/*/track/*.json"))
    ]
    by_size = {
        (len(plants), "PFR" in plants): {row.agent for row in rows}
        for plants, rows in across_plants(results).items()
    }
    assert by_size[12, True] == {"hold", "pi", "fd-mpc", "nmpc", "ppo", "sac"}
    assert by_size[6, True] - by_size[12, True] == {"cbmpc"}
    assert by_size[6, False] - by_size[12, True] == {"mmpc"}


def test_the_oracle_has_no_rank_and_equal_agents_tie():
    pi = load("Slab", "track", "pi")
    rows = standings(
        [
            load("Slab", "track", "hold"),
            pi,
            dataclasses.replace(pi, agent="twin"),
            load("Slab", "track", "oracle"),
        ]
    )
    assert [(row.agent, row.rank) for row in rows] == [
        ("oracle", ""),
        ("pi", "1="),
        ("twin", "1="),
        ("hold", "3"),
    ]


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    results = [
        load(p, s, a)
        for p in ("PFR", "Slab")
        for s in ("track", "robust")
        for a in ("pi", "nmpc", "ppo")
    ]
    results.append(dataclasses.replace(results[0], agent=HOSTILE))
    results.append(dataclasses.replace(results[0], agent="broken", runs=[], error=HOSTILE))
    write_pages(folder, results)
    return folder


def test_users_text_stays_text_in_each_table(pages):
    with (pages / "results.csv").open(newline="") as file:
        assert f"'{HOSTILE}" in [row["agent"] for row in csv.DictReader(file)]
    markdown = (pages / "README.md").read_text()
    assert not any(part in markdown for part in ("<img", "[a](", "\\input"))
    assert len({line.count("|") for line in markdown.splitlines() if "|" in line}) == 1
    assert r"\textbackslash{}input\{x\} \$\_\&\%" in (pages / "results.tex").read_text()


@pytest.mark.skipif(
    not (BROWSER := shutil.which("chromium") or shutil.which("google-chrome")), reason="no Chromium"
)
def test_the_page_works_off_line_in_a_browser(pages):
    with sync_playwright() as playwright:
        page = (
            playwright.chromium.launch(executable_path=BROWSER).new_context(offline=True).new_page()
        )
        trouble = []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on(
            "request", lambda request: request.url.startswith("http") and trouble.append(request)
        )
        page.goto((pages / "index.html").as_uri())

        def agents():
            return page.locator("#standings td:nth-child(2)").all_text_contents()

        assert HOSTILE in agents()
        assert HOSTILE in page.text_content("#errors")
        assert page.evaluate("window.hacked") is None
        page.select_option("#plant", "Slab")
        page.select_option("#scenario", "robust")
        page.click("#standings >> text=Operations")
        assert agents() == ["pi", "ppo", "nmpc"]
        page.click("#standings >> text=Operations")
        assert agents() == ["nmpc", "ppo", "pi"]
        assert page.locator("#front circle").count() == 3
        assert page.locator("#learning path").count() == 5
        assert page.locator("#trajectories path").count() == 7
        page.uncheck("#legend >> text=nmpc")
        assert page.locator("#trajectories path").count() == 5
        assert trouble == []


def test_no_result_is_replaced_by_a_lesser_one(tmp_path):
    whole = load("Slab", "track", "pi")
    path = folders.submit(tmp_path, whole)
    with pytest.raises(ValueError, match="is kept"):
        folders.submit(tmp_path, dataclasses.replace(whole, runs=[], error="broken"))
    with pytest.raises(ValueError, match="would be lost"):
        dpsgym.leaderboard(tmp_path, **SMALL)
    assert dpsgym.Result.load(path) == whole
