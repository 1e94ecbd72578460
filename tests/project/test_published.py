"""The published rows are whole, current and repeatable."""

import shutil

import pytest

import dpsgym
from dpsgym.agents.finding import find_agent
from dpsgym.agents.installed import agent_names
from dpsgym.experiments import leaderboard as board
from dpsgym.experiments import reference_losses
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
