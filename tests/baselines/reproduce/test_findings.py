"""The published findings are reproduced, and each verdict follows from its figures."""

from pathlib import Path

import pytest
from pytest import approx

from dpsgym_baselines.reproduce import EXPERIMENTS
from tests.helpers.episodes import episode


def test_reproduce_writes_verdicts_that_follow_from_the_figures(cli):
    assert cli("reproduce", "table-4.3", "table-6.1")[0] == 0
    page = Path("reproduced/index.md").read_text()
    assert "| 0.098 | 0.0158; doing nothing gives 0.0941 | does not hold |" in page
    assert "| 0.098 and 0.103 | 0.101 and 0.1 | holds (our own) |" in page
    assert "| 5 % better | CBMPC 0.0158; FD 0.0156 | does not hold |" in page
    assert "2 of 7 of the sources" in page
    assert "counted apart: 1 of 1" in page
    assert Path("reproduced/table-6.1.png").exists()


def test_the_errors_of_pure_characteristics_are_the_converged_ones():
    column = [float(row[2]) for row in EXPERIMENTS["table-6.1"]().table[1:]]
    assert column == pytest.approx(
        [0.0137, 0.0268, 0.0635, 0.1188, 0.1687, 0.1967, 0.2146], abs=1e-3
    )


@pytest.mark.parametrize(
    ("name", "agent", "ism", "tolerance"),
    [
        ("CounterFlowPFR", "hold", 0.183, 0.003),
        ("PFR", "hold", 0.0941, 0.003),
        ("CounterFlowPFR", "oracle", 0.0178, 0.01),
        ("PFR", "oracle", 0.0087, 0.01),
    ],
)
def test_doing_nothing_and_the_optimum(name, agent, ism, tolerance):
    assert episode(name, agent, scenario="paper").metrics.ism == approx(ism, rel=tolerance)


@pytest.mark.parametrize(
    ("name", "agent", "settings", "duration", "ism"),
    [
        ("HeatExchanger", "pi", {"anti_windup": False}, None, 0.473),
        ("HeatExchanger", "characteristic-feedback", {}, None, 0.170),
        *(
            ("HeatExchanger", "cbmpc", {"points": m}, None, ism)
            for m, ism in ((1, 0.127), (5, 0.109))
        ),
        ("PFR", "cbmpc", {}, None, 0.0163),
        ("PFR", "characteristic-feedback", {}, 8.0, 0.021),
        ("PFR", "characteristic-feedback", {"gain": 20.0, "damping": 20.0}, 8.0, 0.0115),
        ("Bleaching", "cmcfd-mpc", {}, None, 25.8),
        ("Bleaching", "mismatch-cbmpc", {}, None, 27.2),
        ("Bleaching", "renou-perrier", {}, None, 135),
    ],
)
def test_the_published_settings(name, agent, settings, duration, ism):
    run = episode(
        name,
        agent,
        {"preset": "paper", **settings},
        scenario="paper",
        sensors="full",
        duration=duration,
    )
    assert run.metrics.ism == approx(
        ism, rel={"cmcfd-mpc": 0.005, "renou-perrier": 0.1}.get(agent, 0.04)
    )


@pytest.mark.parametrize("name", ["draw-resonance", "crystalliser", "heated-bar"])
def test_what_is_known_of_them_is_reproduced(name):
    assert [claim for claim in EXPERIMENTS[name]().claims if not claim.holds] == []
