"""The published rows are whole, current and repeatable."""

import shutil

import pytest

import dpsgym
from dpsgym.experiments import leaderboard as board
from dpsgym.experiments import reference_losses
from dpsgym_baselines.autotuning import cached
from dpsgym_baselines.autotuning.failures import Symptom, TuningFailure
from tests.helpers.published import PUBLISHED

RANKED = dpsgym.PLANTS[: dpsgym.PLANTS.index("Traffic")]


def as_published(kind, problem):
    """Return what the automatic tuning found for the row. With no row, it must have failed."""
    path = PUBLISHED / "results" / problem.name / problem.scenario / f"{kind.name}.json"
    return dpsgym.Result.load(path).settings if path.exists() else TuningFailure(Symptom.SWING)


@pytest.mark.autotuned
@pytest.mark.parametrize("autotunes", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("asked", [{"envs": RANKED}, {"envs": ["Stefan"], "scenarios": ["paper"]}])
def test_the_committed_leaderboard_is_whole_and_current(asked, autotunes, tmp_path, monkeypatch):
    shutil.copytree(PUBLISHED / "results", tmp_path / "results")
    if not autotunes:
        monkeypatch.setattr(cached, "autotune", as_published)
        monkeypatch.setattr(
            cached, "autotune_back_off", lambda *given: as_published(*given[:2])["back_off"]
        )
    for module in (board, reference_losses):
        monkeypatch.setattr(
            module,
            "run_evaluations",
            lambda entries, *_: [pytest.fail(str(e.empty_result)) for e in entries],
        )
    outcome = dpsgym.leaderboard(tmp_path, **asked, jobs=None)
    assert (outcome.notes, outcome.published) == ([], [])
    assert all(result.runs for result in outcome.results)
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
    verdict = dpsgym.verify(PUBLISHED / "results" / f"{row}.json", episodes=2, jobs=None)
    assert verdict.holds, verdict.reason
