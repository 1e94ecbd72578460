"""`commission` measures the margins that theory gives, and shows them on one page."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Plant, Resolution

SAMPLE_TIME = 2.0
DEAD_TIME = 20.0
VALVE_LAG = 16.0


@functools.cache
def dead_time_plant():
    T = Field("T", (0, 100), "<b>K")
    u = Input("u", (0, 100), "<b>K")
    plant = Plant(
        {T: -T.dx / DEAD_TIME},
        [Eq(T.at(0), u)],
        {"y": T.at(1)},
        constraints={"hot": T <= 99},
        resolution=Resolution(40, 0.5),
    )
    return Benchmark("DeadTime", plant, SAMPLE_TIME, 100.0, {"T": [1.0]}, {"y": (40, 60)})


class TextbookPI:
    def __init__(self, problem, gain=0.4, integral_time=20.0):
        self.problem = problem
        self.gain = gain
        self.rate = gain * SAMPLE_TIME / integral_time

    def reset(self):
        self.integral = None

    def act(self, obs):
        reading = self.problem.read(obs)
        if self.integral is None:
            self.integral = reading.inputs
        self.integral = self.integral + self.rate * reading.errors
        return self.problem.action(self.integral + self.gain * reading.errors)


def commissioned(**settings):
    actuators = {"u": {"lag": VALVE_LAG}}
    return dpsgym.commission(dead_time_plant(), TextbookPI, settings=settings, actuators=actuators)


def closed_form_margins(gain, integral_time):
    """Return the gain margin and the delay margin, from the loop's frequency response."""
    frequencies = np.linspace(1e-4, 0.5, 50_000)
    s = 1j * frequencies
    # A held command is half a sample late, and a summed integral is half a sample early.
    law = gain * (1 + np.exp(s * SAMPLE_TIME / 2) / (integral_time * s))
    loop = law * np.exp(-s * (DEAD_TIME + SAMPLE_TIME / 2)) / (1 + VALVE_LAG * s)
    phases = np.unwrap(np.angle(loop))
    crossover = np.argmax(np.abs(loop) < 1)
    gain_margin = 1 / np.abs(loop[np.argmax(phases < -np.pi)])
    return gain_margin, (np.pi + phases[crossover]) / frequencies[crossover]


@pytest.mark.parametrize(("gain", "integral_time"), [(0.4, 20.0), (0.7, 25.0)])
def test_the_margins_of_a_pi_loop_are_those_of_the_closed_form(gain, integral_time):
    margins = commissioned(gain=gain, integral_time=integral_time).margins
    gain_margin, delay_margin = closed_form_margins(gain, integral_time)
    assert margins["gain"] == approx((1 / 16, gain_margin), rel=0.1)
    assert margins["delay"] == approx(delay_margin, rel=0.1, abs=SAMPLE_TIME)
    assert 0.9 < margins["load"] <= 1


def test_an_unstable_loop_fails_and_has_no_margins(tmp_path):
    report = commissioned(gain=3.0)
    assert not report.passed
    assert np.isnan(report.margins["gain"]).all()
    report.save(tmp_path / "report.html")
    assert "fails the loop check" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_page_needs_no_other_file_and_keeps_a_users_text_as_text(tmp_path):
    report = commissioned()
    assert report.passed
    assert report.constraint_peaks["hot"] < -20
    assert report.load_response.peaks == approx([5], rel=0.05)  # the whole load gets through
    assert DEAD_TIME < report.setpoint_response.settling_times[0] < 150
    assert [loss.in_charge for loss in report.sensor_losses] == ["open loop"]
    report.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data", "data"]
    assert "&lt;b&gt;K" in page
    assert "<b>" not in page


def test_the_command_writes_the_page_and_fails_with_the_loop_check(cli):
    status, output, _ = cli("commission", "HotWaterPipe", "--agent", "pid")
    assert (status, "passes the loop check" in output) == (0, True)
    assert "A lost sensor" in Path("report.html").read_text(encoding="utf-8")
    assert cli("commission", "HotWaterPipe", "--agent", "pid", "--setting", "gain=9")[0] == 1
