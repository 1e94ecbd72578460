"""A sweep scores agents that know nothing of the error that grows."""

import csv
import json

import numpy as np
import pytest
from pytest import approx
from scipy.stats import binomtest

import dpsgym
from dpsgym.results.statistics import share_interval
from tests.helpers.episodes import make

DELAY = "hidden.actuators.Tj.delay"


@pytest.fixture(scope="module")
def curves():
    values = {DELAY: [0, 0.3], "mismatch.Uw": np.array([0.16, 0.24])}
    return dpsgym.sweep("PFR", {"=pid": "pid", "hold": "hold"}, values, episodes=3, noise=0.01)


def test_each_point_is_the_evaluation_with_that_key_alone(curves):
    assert (curves.keys, curves.agents) == ([DELAY, "mismatch.Uw"], ["=pid", "hold"])
    common = {"episodes": 3, "seeds": "validation", "noise": 0.01}
    cases = {
        (DELAY, 0): {},
        (DELAY, 1): {"hidden": {"actuators": {"Tj": {"delay": 0.3}}}},
        ("mismatch.Uw", 1): {"mismatch": {"Uw": 0.24}},
    }
    for (key, index), keywords in cases.items():
        (result,) = dpsgym.evaluate("PFR", "pid", **common, **keywords)
        point = curves.curve(key, "=pid")[index]
        assert (point.loss, point.loss_low, point.loss_high) == (result.loss, *result.loss_interval)


def test_an_agent_is_not_told_even_of_a_key_that_would_declare_the_error():
    values = {"instruments.Tr.lag": [0.5], "hidden.instruments.Tr.lag": [0.5]}
    declared, hidden = dpsgym.sweep("PFR", "nmpc", values, episodes=2).points
    assert declared.loss == approx(hidden.loss)


def test_runaways_are_shares_with_an_exact_interval():
    values = {"hidden.actuators.u.gain": [1, 0.01]}
    healthy, weak = dpsgym.sweep("CatalyticRod", "pid", values, episodes=4).points
    assert (healthy.runaways, healthy.runaways_low) == (0, 0)
    assert healthy.runaways_high == approx(1 - 0.025**0.25)
    assert weak.runaways_low < weak.runaways in (0.25, 0.5, 0.75, 1)
    assert share_interval(0.15, 20) == approx(tuple(binomtest(3, 20).proportion_ci()))


def test_the_file_and_the_picture_have_every_point_and_keep_text_as_text(curves, tmp_path):
    curves.save(tmp_path / "sweep.csv")
    rows = list(csv.DictReader((tmp_path / "sweep.csv").open()))
    assert [float(row["loss"]) for row in rows] == [point.loss for point in curves.points]
    assert [row["value"] for row in rows[:4]] == ["0", "0.3", "0.16", "0.24"]
    assert rows[0]["agent"] == "'=pid"

    figure = curves.plot(tmp_path / "sweep.png")
    line = figure.axes[1].get_lines()[1]
    assert line.get_xydata().tolist() == [
        [point.value, point.loss] for point in curves.curve("mismatch.Uw", "hold")
    ]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_an_agent_that_fails_gets_its_error_and_the_others_their_scores(tmp_path):
    agents = ["hold", "tests.helpers.own_agents:Raises"]
    curves = dpsgym.sweep("PFR", agents, {"mismatch.Uw": [0.2, [0.1, 0.3]]}, episodes=2)
    assert [bool(point.error) for point in curves.points] == [False, False, True, True]
    assert "[0.1, 0.3]" in str(curves)
    curves.plot(tmp_path / "sweep.png")


def test_the_command_gives_what_python_does_on_workers(curves, cli, tmp_path):
    flags = ["--agent", "pid", "--episodes", "3", "--set", "noise=0.01", "--jobs", "2", "--json"]
    files = ["--csv", str(tmp_path / "a.csv"), "--plot", str(tmp_path / "a.png")]
    _, printed, _ = cli("sweep", "PFR", "--vary", f"{DELAY}=0,0.3", *flags, *files)
    shown = json.loads(printed)
    expected = [point.loss for point in curves.curve(DELAY, "=pid")]
    assert [point["loss"] for point in shown["points"]] == expected
    assert (tmp_path / "a.csv").exists()
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "by their path"),
        ({DELAY: 0.1}, "a list of values"),
        ({DELAY: [0, -1]}, "delay=-1 cannot be tried.*at least 0"),
        ({"hidden.actuators.TJ.delay": [0]}, "Did you mean 'Tj'"),
        ({"hiden.actuators.Tj.delay": [0]}, "Did you mean 'hidden'"),
        ({"sample_time": [0.05]}, "changes the"),
        ({DELAY: range(10**9)}, "at most 1,000"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(values, message):
    with pytest.raises(ValueError, match=message):
        dpsgym.sweep("PFR", "tests.helpers.own_agents:Raises", values)


def test_an_environment_that_is_made_already_is_refused():
    with pytest.raises(ValueError, match="Name the plant"):
        dpsgym.sweep(make("PFR"), "hold", {DELAY: [0]})


@pytest.mark.parametrize(
    ("keywords", "key", "value"),
    [
        ({"actuators": {}}, "actuators.Tj.delay", 0),
        ({"mismatch": "spread"}, "mismatch.Uw", [0.18, 0.22]),
    ],
)
def test_a_path_leaves_the_rest_of_its_keyword_as_it_was(keywords, key, value):
    (point,) = dpsgym.sweep("PFR", "pid", {key: [value]}, episodes=2, **keywords).points
    (result,) = dpsgym.evaluate("PFR", "pid", episodes=2, seeds="validation", **keywords)
    assert point.loss == approx(result.loss)


def test_values_that_make_no_difference_are_pointed_out():
    with pytest.warns(UserWarning, match="margins=2 gives the very same episodes as 1"):
        dpsgym.sweep("PFR", "hold", {"margins": [1, 2]}, episodes=1, scenario="worn")
