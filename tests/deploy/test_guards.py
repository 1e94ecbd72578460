"""The guards keep a healthy loop closed, keep feedback when they can, and agree in Python and C."""

import ctypes
import functools
import json
import shutil
import subprocess

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.deploy.c_source import c_files
from dpsgym.deploy.driving import call_for
from dpsgym.deploy.supervisor import MODES
from tests.helpers.episodes import make

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
BAD_VALUES = [np.nan, np.inf, -np.inf, 0.0, -9999.0, 32767.0, 1e308, -1e308, 21.0, 79.0]
DRIVER = """#include "controller.h"
static controller state;
void start(void) { controller_reset(&state, true); }
int step(const double *next, double *outcome) {
    controller_call call = {.time = *next++};
    call.manual = *next++ > 0;
    for (int k = 0; k < CONTROLLER_READINGS; k++) call.readings[k] = *next++;
    call.setpoints[0] = *next++;
    call.applied[0] = *next++;
    if (!controller_step(&state, &call)) return 1;
    outcome[0] = state.move.inputs[0], outcome[1] = state.move.mode, outcome[2] = state.move.alarms;
    return 0;
}
"""


@functools.cache
def pipe():
    """Return a dead time of ten samples, with a sensor half-way and one at its end."""
    T = Field("T", (20, 80))
    u = Input("u", (20, 80))
    v = Parameter("v", 0.01, spread=0.001)
    outputs = {"T_out": T.at(1)}
    plant = Plant({T: -v * T.dx}, [Eq(T.at(0), u)], outputs, resolution=Resolution(30, 10 / 3))
    return Benchmark(
        "TwoSensors", plant, 10.0, 300.0, {"T": [0.5, 1]}, {"T_out": (40, 60)}, noise=0.001
    )


@functools.cache
def built(agent, **settings):
    return dpsgym.Controller(pipe(), agent, settings=settings)


class Line:
    """The pipe, simulated with none of the project's code."""

    def __init__(self, controller, seed=0):
        controller.reset()
        self.controller = controller
        self.generator = np.random.default_rng(seed)
        self.cells = [50.0] * 10
        self.valve = 50.0
        self.time = 0.0
        self.load = 0.0
        self.gain = 1.0

    def call(self, setpoint=50.0):
        middle, end = self.generator.normal([self.cells[5], self.cells[0]], 0.06)
        return {
            "time": self.time,
            "T(0.5)": middle,
            "T_out": end,
            "setpoint": setpoint,
            "applied": self.valve,
            "manual": False,
        }

    def step(self, call):
        move = self.controller.step(
            call["time"],
            {name: call[name] for name in ("T(0.5)", "T_out")},
            setpoints=call["setpoint"],
            applied=call["applied"],
            manual=call["manual"],
        )
        self.valve += 0.49 * (move.inputs["u"] - self.valve)
        self.cells = [*self.cells[1:], 50 + self.gain * (self.valve - 50) + self.load]
        self.time += 10
        return move

    def run(self, samples, setpoint=50.0, change=lambda call: {}):
        """Return the outlet at each sample, and the moves."""
        outlets = []
        moves = []
        for _ in range(samples):
            call = self.call(setpoint)
            moves.append(self.step(call | change(call)))
            outlets.append(self.cells[0])
        return np.array(outlets), moves


def compiled(controller, folder):
    for name, code in (c_files(controller) | {"driver.c": DRIVER}).items():
        (folder / name).write_text(code)
    build = ["cc", "-std=c99", "-shared", "-fPIC", "controller.c", "driver.c", "-lm", "-o", "c.so"]
    subprocess.run(build, cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "c.so"))


def assert_c_agrees(library, call, move):
    names = "time", "manual", "T(0.5)", "T_out", "setpoint", "applied"
    arguments = np.array([call[name] for name in names], float)
    outcome = np.zeros(3)
    assert library.step(arguments.ctypes, outcome.ctypes) == 0
    expected = [move.inputs["u"], MODES.index(move.mode), len(move.alarms)]
    assert outcome == approx(expected, abs=0.03), (call, move)


@needs_c
@pytest.mark.parametrize("agent", ["pi", "pid", "dmc"])
def test_under_random_bad_values_python_and_c_agree_and_keep_the_bounds(agent, tmp_path):
    library = compiled(built(agent), tmp_path)
    seen = set()
    for seed in range(12):
        line = Line(built(agent), seed)
        generator = line.generator
        library.start()
        lasting = {}
        for sample in range(200):
            call = line.call(50.0 + 5 * (sample > 60))
            if sample and generator.random() < 0.25:
                name = generator.choice(
                    ["time", "T(0.5)", "T_out", "setpoint", "applied", "manual"]
                )
                lasting = {name: True if name == "manual" else generator.choice(BAD_VALUES)}
            elif generator.random() < 0.4:
                lasting = {}
            move = line.step(call | lasting)
            assert 20 <= move.inputs["u"] <= 80
            assert_c_agrees(library, call | lasting, move)
            seen |= {move.mode, *move.alarms.values()}
        json.dumps(line.controller.get_state(), allow_nan=False)
    assert seen >= {*MODES, "missing", "out of range", "spike", "late", "went back", "stopped"}


@pytest.mark.parametrize("agent", ["pid", "nmpc"])
@pytest.mark.parametrize("name", ["time", "T_out", "setpoint", "applied"])
def test_two_settling_times_after_one_bad_value_the_error_is_as_usual(agent, name):
    line = Line(built(agent))
    line.load = -2.0
    usual = np.abs(line.run(200)[0][-80:] - 50).max()
    for value in [*BAD_VALUES, 46.0, 55.0]:
        line.step(line.call() | {name: value})
        outlets, _ = line.run(80)
        assert np.abs(outlets[60:] - 50).max() < max(2 * usual, 0.2), value


def test_a_wild_applied_input_raises_an_alarm_and_is_refused_at_first():
    line = Line(built("pid"))
    with pytest.raises(ValueError, match="applied must lie within the bounds"):
        line.step(line.call() | {"applied": -9999})
    line.run(20)
    assert line.step(line.call() | {"applied": 32767}).alarms == {"u": "out of range"}
    assert line.step(line.call() | {"applied": 22}).alarms == {"u": "spike"}
    assert line.step(line.call(np.nan)).alarms == {"setpoint:T_out": "missing"}


def test_a_missing_reading_does_not_let_a_spike_through_after_it():
    controller = dpsgym.Controller(pipe(), "pid", jumps={"T_out": 10})
    line = Line(controller)
    line.run(40)
    for error, alarms in [(np.nan, {"T_out": "missing"}), (15, {"T_out": "spike"}), (0, {})]:
        call = line.call()
        call["T_out"] += error
        assert line.step(call).alarms == alarms


@pytest.mark.parametrize("step", [0.1, 0.5, 2.0])
def test_a_sensor_that_reads_in_steps_is_not_frozen_at_rest(step):
    def rounded(call):
        return {name: step * round(call[name] / step) for name in ("T(0.5)", "T_out")}

    line = Line(built("pid"))
    moves = line.run(100, 50.0, rounded)[1] + line.run(400, 56.0, rounded)[1]
    assert not any(move.alarms for move in moves)


def test_a_flow_meter_that_comes_to_rest_leaves_the_loop_closed():
    controller = dpsgym.Controller("HotWaterPipe", "pid")
    noise = np.random.default_rng(0)
    for sample in range(100):
        readings = {"T_out": noise.normal(50, 0.1), "m": round(1.25 - 0.03 * min(sample, 8), 2)}
        move = controller.step(10 * sample, readings, setpoints=50, applied=None if sample else 50)
        assert (move.mode, move.alarms) == ("automatic", {})


@pytest.mark.parametrize(
    ("agent", "lost", "in_charge"),
    [("pid", "T(0.5)", "agent"), ("nmpc", "T(0.5)", "agent"), ("nmpc", "T_out", "agent")],
)
def test_an_agent_that_can_do_without_a_sensor_still_removes_a_load(agent, lost, in_charge):
    line = Line(built(agent))
    line.run(30)
    line.load = -3.0
    outlets, moves = line.run(300, change=lambda call: {lost: np.nan})
    assert (moves[-1].mode, moves[-1].alarms) == ("automatic", {lost: "missing"})
    assert line.controller.in_charge == in_charge
    assert outlets[-30:] == approx(50, abs=0.3 if lost == "T(0.5)" else 1.5)


class NeedsBoth:
    """An integral controller on the mean of both sensors, which can be made to raise."""

    is_broken = False

    def __init__(self, problem):
        self.problem = problem

    def reset(self):
        self.action = None

    def act(self, obs):
        if self.is_broken:
            raise RuntimeError("broken")
        reading = self.problem.read(obs)
        if self.action is None:
            self.action = self.problem.action(reading.inputs)
        self.action = self.action + 0.001 * (reading.setpoints - reading.points.mean())
        return self.action


@pytest.mark.parametrize("cause", ["a lost sensor", "an exception"])
def test_pid_takes_over_without_a_bump_and_removes_a_load(cause):
    line = Line(dpsgym.Controller(pipe(), NeedsBoth))
    line.run(30)
    line.load = -3.0
    line.controller.agent.is_broken = cause == "an exception"
    change = {"T(0.5)": np.nan} if cause == "a lost sensor" else {}
    outlets, moves = line.run(250, change=lambda call: change)
    assert (moves[-1].mode, line.controller.in_charge) == ("fallback", "pid")
    assert moves[-1].alarms == ({"T(0.5)": "missing"} if change else {"agent": "failed"})
    assert np.abs(np.diff([move.inputs["u"] for move in moves[:9]])).max() < 0.3
    assert outlets[-30:] == approx(50, abs=0.3)


@needs_c
def test_an_oscillating_loop_is_handed_to_pid_until_manual_in_c_too(tmp_path):
    controller = built("pi", gain=0.1, integral_time=12.0)
    library = compiled(controller, tmp_path)
    library.start()
    line = Line(controller)
    line.gain = 2.0
    moves = []
    for _ in range(700):
        call = line.call(52.0)
        moves.append(line.step(call))
        assert_c_agrees(library, call, moves[-1])
    assert (moves[-1].mode, moves[-1].alarms) == ("fallback", {"loop": "oscillating"})
    assert line.cells == approx([52] * 10, abs=0.5)
    line.step(line.call(52.0) | {"manual": True})
    assert line.step(line.call(52.0))[1:] == ({}, "automatic")


def test_with_no_feedback_left_the_inputs_go_to_the_safe_ones():
    line = Line(dpsgym.Controller(pipe(), "pid", safe_inputs={"u": 25}))
    line.run(10)
    _, moves = line.run(30, change=lambda call: {"T_out": np.nan})
    assert moves[-1].inputs == {"u": 25}
    with pytest.raises(ValueError, match="safe input u"):
        dpsgym.Controller(pipe(), "pid", safe_inputs={"u": 5})


def test_an_unstable_plant_with_no_reading_holds_its_inputs():
    controller = dpsgym.Controller("CatalyticRod", "pid")
    call = call_for(controller, make("CatalyticRod", "operate").reset(seed=0)[0])
    call |= {"readings": {}, "setpoints": controller.problem.setpoint_ranges[0][1], "preview": None}
    moves = [controller.step(k * controller.problem.sample_time, **call) for k in range(30)]
    assert (moves[-1].mode, moves[-1].inputs) == ("fallback", approx(call["applied"]))


@pytest.mark.parametrize("agent", ["pid", "dpc"])
def test_a_cold_start_raises_no_alarm(agent):
    controller = dpsgym.Controller("HotWaterPipe", agent)
    env = make("HotWaterPipe", "operate", setpoints=[[0, 65]])
    obs, _ = env.reset(seed=0, options={"state": {"T": [12, 12], "W": [12, 12]}})
    for sample in range(env.unwrapped.problem.steps):
        move = controller.step(10 * sample, **call_for(controller, obs))
        obs, *_, info = env.step(controller.problem.action([move.inputs["T_in"]]))
        assert (move.mode, move.alarms) == ("automatic", {})
    assert info["outputs"] == approx(65, abs=2)


def test_a_saved_state_is_small():
    line = Line(built("pid"))
    line.run(700)
    assert len(json.dumps(line.controller.get_state())) < 40_000


def test_a_clock_that_stops_raises_an_alarm_and_holds_the_inputs():
    line = Line(built("pid"))
    last = line.run(20, 55.0)[1][-1]
    moves = line.run(6, 55.0, lambda call: {"time": 190.0})[1]
    assert [move.alarms for move in moves] == [{}] * 3 + [{"time": "stopped"}] * 3
    assert all(move.inputs == last.inputs for move in moves)


def test_a_state_that_was_saved_while_a_sensor_was_lost_gives_the_same_moves():
    line = Line(built("nmpc"))
    line.load = -3.0
    line.run(20)
    line.run(20, change=lambda call: {"T(0.5)": np.nan})
    line.run(5, 55.0)
    saved = json.loads(json.dumps(line.controller.get_state()))
    call = line.call(55.0)
    expected = line.step(call)
    line.controller.set_state(saved)
    assert line.step(call).inputs == approx(expected.inputs, abs=1e-6)


def test_an_actuator_that_is_slower_than_declared_is_no_spike():
    controller = built("pid")
    controller.reset(from_manual=False)
    valve = 25.0
    for sample in range(12):
        readings = {"T(0.5)": 25 + sample / 100, "T_out": 25 - sample / 100}
        move = controller.step(10 * sample, readings, setpoints=70, applied=valve)
        assert "spike" not in move.alarms.values()
        valve += 0.12 * (move.inputs["u"] - valve)


def mixer():
    """Return a line that a hot stream warms and a cold one cools, and a line that only one does."""
    T = Field("T", (20, 80))
    S = Field("S", (20, 80))
    hot = Input("hot", (20, 80))
    cold = Input("cold", (0, 20))
    plant = Plant(
        {T: -0.01 * T.dx, S: -0.01 * S.dx},
        [Eq(T.at(0), hot - 2 * (cold - 10)), Eq(S.at(0), 30 + 2 * cold)],
        {"T_out": T.at(1), "S_out": S.at(1)},
        resolution=Resolution(30, 10 / 3),
    )
    setpoints = {"T_out": (45, 55), "S_out": (45, 55)}
    return Benchmark("Mixer", plant, 10.0, 300.0, {"T": [1], "S": [1]}, setpoints, noise=0)


@pytest.mark.parametrize(
    ("hot", "cold", "frozen"), [(50, 10, []), (65, 10, ["T_out"]), (65, 17.5, ["S_out"])]
)
def test_a_still_reading_is_frozen_only_if_the_inputs_should_have_moved_it(hot, cold, frozen):
    controller = dpsgym.Controller(mixer(), "hold")
    for sample in range(80):
        applied = {"hot": hot, "cold": cold} if sample > 5 else {"hot": 50, "cold": 10}
        readings = {"T_out": 50, "S_out": 50}
        move = controller.step(
            10 * sample, readings, setpoints=[47, 47], applied=applied, manual=True
        )
        assert sample > 15 or not move.alarms  # The move has yet to pass the dead time.
    assert move.alarms == dict.fromkeys(frozen, "frozen")


def test_an_output_that_is_held_at_its_setpoint_against_a_load_is_not_frozen():
    controller = built("pid")
    controller.reset()
    for sample in range(120):
        readings = {"T(0.5)": 50 + sample % 3 / 10, "T_out": 50}
        move = controller.step(
            10 * sample, readings, setpoints=50, applied=50 + sample / 6, manual=True
        )
        assert not move.alarms
