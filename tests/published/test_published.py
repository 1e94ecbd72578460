"""The published rows are whole and current: `make check-published`."""

import shutil

import pytest
from support import ROOT, stale_docs

import dpsgym
from dpsgym.experiments import leaderboard as board
from dpsgym.experiments import reference_losses

PUBLISHED = ROOT / "leaderboards"


def test_the_committed_leaderboard_is_whole_and_current(tmp_path, monkeypatch):
    shutil.copytree(PUBLISHED / "results", tmp_path / "results")
    for module in (board, reference_losses):
        monkeypatch.setattr(
            module,
            "run_evaluations",
            lambda entries, *_: [pytest.fail(str(e.empty_result)) for e in entries],
        )
    outcome = dpsgym.leaderboard(tmp_path, jobs=None)
    assert (outcome.notes, outcome.published) == ([], [])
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
    ],
)
def test_committed_episodes_give_the_same_ism_again(row):
    verdict = dpsgym.verify(PUBLISHED / "results" / f"{row}.json", episodes=2, jobs=None)
    assert verdict.holds, verdict.reason


@pytest.mark.rehearsed
def test_each_plants_page_names_the_agents_that_apply(monkeypatch):
    assert stale_docs(monkeypatch) == [], "run: make docs"
