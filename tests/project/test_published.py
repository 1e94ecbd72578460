"""The published rows are whole, current and repeatable."""

import shutil

import pytest

import dpsgym
from dpsgym.agents.finding import find_agent
from dpsgym.agents.installed import agent_names
from dpsgym.experiments import leaderboard as board
from dpsgym.experiments import reference_losses
from dpsgym.reports import tables
from dpsgym.reports.pages.chart import front_figure
from dpsgym.reports.pages.content import LeaderboardContent
from dpsgym_baselines.autotuning import cached
from tests.helpers.published import PUBLISHED

RANKED = dpsgym.PLANTS[: dpsgym.PLANTS.index("Traffic")]
# These agents' default moves have changed since their rows were run. Empty this once they are run
# again with `make leaderboard`.
AWAITING_RERUN = {name for name in agent_names() if getattr(find_agent(name), "autotuned", ())}


@pytest.mark.parametrize("asked", [{"envs": RANKED}, {"envs": ["Stefan"], "scenarios": ["paper"]}])
def test_the_committed_leaderboard_is_whole_and_current(asked, tmp_path, monkeypatch):
    shutil.copytree(PUBLISHED / "results", tmp_path / "results")
    for name in AWAITING_RERUN:
        for path in tmp_path.glob(f"results/**/{name}.json"):
            path.unlink()
    for module in (board, reference_losses):
        monkeypatch.setattr(
            module,
            "run_evaluations",
            lambda entries, *_: [pytest.fail(str(e.empty_result)) for e in entries],
        )
    agents = sorted(set(agent_names()) - AWAITING_RERUN)
    outcome = dpsgym.leaderboard(tmp_path, **asked, agents=agents, jobs=None)
    assert outcome.notes == []
    assert {result.agent for result in outcome.published} <= AWAITING_RERUN
    assert all(result.runs for result in outcome.results)


def test_the_committed_page_shows_the_committed_rows(tmp_path):
    rows = [dpsgym.Result.load(path) for path in sorted(PUBLISHED.glob("results/*/*/*.json"))]
    board._write_pages(tmp_path, board.Board(results=rows))
    assert (tmp_path / "README.md").read_bytes() == (PUBLISHED / "README.md").read_bytes()


def test_the_readme_the_figure_and_the_page_show_one_headline():
    rows = [dpsgym.Result.load(path) for path in PUBLISHED.glob("results/*/*/*.json")]
    standings = LeaderboardContent(rows).main_standings
    both = [standings["operate"], standings["shift"]]
    page = (PUBLISHED / "index.html").read_text("utf-8")
    lines = (PUBLISHED.parent / "README.md").read_text("utf-8").splitlines()
    for standing, panel in zip(both, front_figure(both).axes, strict=True):
        drawn = [label.get_text() for label in panel.texts]
        for row in standing.rows:
            ratio = tables.ratio_text(row)
            (line,) = [line for line in lines if line.startswith(f"| {row.agent} | ")]
            assert row.divisor == "nmpc"
            assert f"| {row.plant_count} |" in line
            assert f"| {ratio} | {tables.figure(row.median_ratio)} |" in line
            assert f'"{row.agent}","{ratio}"' in page
            label = f"{row.agent} {tables.figure(row.ratio)}"
            assert row.agent in panel.get_title() or any(one.startswith(label) for one in drawn)


@pytest.mark.parametrize(
    "row",
    [
        "HeatExchanger/shift/characteristic-feedback",
        "PFR/shift/nmpc",
        "CounterFlowPFR/operate/cbmpc",
        "FixedBed/operate/moc-adp",
        "DoublePipe/shift/sac",
        "String/operate/fd-mpc",
        "Slab/shift/oracle",
        "Bleaching/shift/cmcfd-mpc",
        "BleachingMIMO/operate/ppo",
        "CatalyticRod/shift/modal",
        "TubularReactor/operate/adaptive-pod",
        "RecycleReactor/operate/pi",
        "CounterFlowPFR/operate/dpc",
        "String/shift/oracle",
        "MeltSpinning/operate/imitation",
        "HotSpotReactor/shift/dmc",
        "SolarField/shift/pid",
        "SolarField/economise/sac",
        "ReactionDiffusion/operate/backstepping",
        "UnstableTransport/shift/dpc",
    ],
)
def test_committed_episodes_give_the_same_ism_again(row):
    path = PUBLISHED / "results" / f"{row}.json"
    result = dpsgym.Result.load(path)
    if result.agent in AWAITING_RERUN and result.revision < find_agent(result.agent).revision:
        pytest.skip("The agent has a newer revision than its published row.")
    verdict = dpsgym.verify(path, episodes=2, jobs=None)
    assert verdict.holds, verdict.reason


def test_writing_the_pages_tunes_no_agent(tmp_path, monkeypatch):
    monkeypatch.setattr(cached, "autotune", lambda agent, _: pytest.fail(agent.name))
    shutil.copytree(PUBLISHED / "results/Slab", tmp_path / "results/Slab")
    assert dpsgym.leaderboard(tmp_path, envs=["Slab"], agents=[], jobs=None).results
