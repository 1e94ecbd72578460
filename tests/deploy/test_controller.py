"""A `Controller` keeps an agent safe behind the guards of a real plant."""

import io
import json

import numpy as np
import pytest
from deployed import are_right, operated
from pytest import approx

import dpsgym
from dpsgym.deploy.driving import call_for
from dpsgym.envs.env import PlantEnv
from tests.helpers.costly_pipe import BENCH
from tests.helpers.episodes import make

PIPE = "HotWaterPipe"


@pytest.fixture(scope="module", params=["pid", "nmpc"])
def built(request):
    # Settings of its own, so that the automatic tuning, or the lack of it, changes nothing.
    tuning = {"pid": {"gain_scale": 0.7}, "nmpc": {"horizon": 1.2}}[request.param]
    return dpsgym.Controller(PIPE, request.param, preset="default", settings=tuning)


@pytest.fixture
def controller(built):
    built.reset()
    return built


class Pipe:
    """At rest near 55 °C, with a steady flow."""

    def __init__(self, controller, **keywords):
        self.controller = controller
        self.env = make(PIPE, "operate", drift={}, setpoints=[[0, 55]], duration=1e5, **keywords)
        self.obs, self.info = self.env.reset(seed=0)
        self.time = 0.0
        self.first = self.info["inputs"][0]

    def step(self, setpoint=55.0, reading=None, forced=None, **keywords):
        call = call_for(self.controller, self.obs) | {"setpoints": setpoint, "preview": None}
        call["readings"] |= {} if reading is None else {"T_out": reading}
        move = self.controller.step(self.time, **call, **keywords)
        action = self.env.unwrapped.to_action([move.inputs["T_in"] if forced is None else forced])
        self.obs, *_, self.info = self.env.step(action)
        self.time += 10
        return move

    def run(self, samples, *arguments, **keywords):
        moves = [self.step(*arguments, **keywords) for _ in range(samples)]
        return np.array([move.inputs["T_in"] for move in moves]), moves


@pytest.mark.parametrize(
    ("name", "agent"), [(PIPE, "pid"), ("PFR", "nmpc"), ("PFR", "sac"), ("CatalyticRod", "modal")]
)
def test_with_good_readings_it_moves_as_the_agent_does(name, agent):
    env = make(name, "operate")
    guarded = dpsgym.Controller(name, agent)
    expected = dpsgym.run_episode(env, dpsgym.make_agent(agent, env), 7).metrics.loss
    obs, _ = env.reset(seed=7)
    guarded.reset(from_manual=False)
    for k in range(guarded.problem.steps):
        move = guarded.step(k * guarded.problem.sample_time, **call_for(guarded, obs))
        obs, *_, info = env.step(guarded.problem.action([*move.inputs.values()]))
        assert not move.alarms
    assert info["loss"] == approx(expected, rel=1e-3)


@pytest.mark.parametrize("manual_samples", [0, 200])
def test_taking_over_is_bumpless_and_then_reaches_the_setpoint(controller, manual_samples):
    pipe = Pipe(controller)
    held, moves = pipe.run(manual_samples, 48.0, manual=True)
    assert held == approx(pipe.first, abs=1e-3)
    assert all(move.mode == "manual" and not move.alarms for move in moves)
    commands, _ = pipe.run(150, 48.0)
    assert commands[0] == approx(pipe.first, abs=1e-3)
    assert (np.abs(np.diff(commands[:4])) < [2, 4, 6]).all()  # where nmpc alone leaps by 17
    assert pipe.info["outputs"] == approx(48, abs=0.3)


@pytest.mark.parametrize(
    ("reading", "alarm"),
    [(0.0, "out of range"), (20.0, "spike"), (np.nan, "missing"), ("Bad", "missing")],
)
def test_one_bad_reading_raises_its_alarm_and_hardly_moves_the_valve(controller, reading, alarm):
    pipe = Pipe(controller)
    before, _ = pipe.run(60)
    assert pipe.step(reading=reading).alarms == {"T_out": alarm}
    after, moves = pipe.run(20)
    assert not any(move.alarms for move in moves)
    assert np.abs(after - before[-30:].mean()).max() < 1 + 2 * np.ptp(before[-30:])


@pytest.mark.parametrize("reading", [45.0, 52.0, 0.0])
def test_with_a_dead_sensor_it_follows_the_setpoint_by_the_model_and_then_resumes(
    controller, reading
):
    pipe = Pipe(controller)
    pipe.run(60)
    _, moves = pipe.run(100, reading=reading)
    assert all(move.alarms and move.mode == "fallback" for move in moves[10:])
    assert pipe.info["outputs"] == approx(55, abs=1)
    pipe.run(100, 50.0, reading=reading)
    assert pipe.info["outputs"] == approx(50, abs=1)
    commands, moves = pipe.run(100, 50.0)
    assert (moves[-1].mode, moves[-1].alarms) == ("automatic", {})
    assert np.ptp(commands) < 6


def test_the_fallback_allows_for_a_declared_gain_and_a_dead_time_raises_no_alarm():
    equipment = {"actuators": {"T_in": {"gain": 2.5, "delay": 40}}}
    pipe = Pipe(dpsgym.Controller(PIPE, "pi", preset="default", **equipment), **equipment)
    pipe.run(60)
    _, moves = pipe.run(100, 50.0, reading=float("nan"))
    assert pipe.info["outputs"] == approx(50, abs=1)
    assert not any("T_in" in move.alarms for move in moves)


def test_a_stuck_valve_raises_an_alarm_and_winds_nothing_up(controller):
    pipe = Pipe(controller)
    pipe.run(30)
    _, moves = pipe.run(200, 58.0, forced=pipe.first)
    assert any(move.alarms == {"T_in": "not following"} for move in moves[-20:])
    outlets = [(pipe.step(58.0), pipe.info["outputs"][0])[1] for _ in range(120)]
    assert max(outlets) < 60
    assert outlets[-1] == approx(58, abs=0.3)


def test_an_early_call_changes_nothing_and_a_late_one_is_said(controller):
    pipe = Pipe(controller)
    last = pipe.run(20)[1][-1]
    call = call_for(controller, pipe.obs)
    assert controller.step(pipe.time - 7, **call) == last
    assert controller.step(pipe.time + 25, **call).alarms == {"time": "late"}
    assert controller.step(pipe.time + 1e9, **call).inputs == approx(call["applied"])
    back = controller.step(0, **call)
    assert (back.alarms, back.inputs) == ({"time": "went back"}, approx(call["applied"]))
    assert controller.step(10, **call).alarms == {}


def test_it_rides_out_every_fault_at_once(controller):
    clean = operated(controller, 3, False)[0]
    (faulty, alarms) = operated(controller, 3, True)
    assert faulty < clean + 3
    assert are_right(alarms)


@pytest.mark.parametrize(("samples", "tolerance"), [(40, 1e-9), (1050, 0.1)])
def test_a_restored_controller_goes_on_as_the_first(controller, samples, tolerance):
    pipe = Pipe(controller)
    pipe.run(samples, 52.0)
    saved = json.dumps(controller.get_state(), allow_nan=False)
    calls = []
    for _ in range(15):
        calls.append(
            (
                pipe.time,
                call_for(controller, pipe.obs) | {"setpoints": 52.0, "preview": None},
                pipe.step(52.0),
            )
        )
    controller.reset()
    controller.set_state(json.loads(saved))
    for time, call, move in calls:
        assert controller.step(time, **call).inputs == approx(move.inputs, abs=tolerance)
    with pytest.raises(ValueError, match="for the agent other"):
        controller.set_state(json.loads(saved) | {"agent": "other"})
    with pytest.raises(ValueError, match="damaged"):
        controller.set_state(json.loads(saved) | {"screen": {}})


def test_mistakes_in_a_call_are_refused(controller):
    readings = {"T_out": 50, "m": 1.25}
    with pytest.raises(ValueError, match="Give applied"):
        controller.step(0, readings, setpoints=50)
    with pytest.raises(ValueError, match="Did you mean 'T_out'"):
        controller.step(0, {"Tout": 50}, setpoints=50, applied=55)
    with pytest.raises(ValueError, match="finite"):
        controller.step(0, readings, setpoints=np.nan, applied=55)
    assert controller.step(0, readings, setpoints=50, applied=55).inputs == {"T_in": 55}
    with pytest.raises(ValueError, match="true state"):
        dpsgym.Controller("Slab", "oracle")


def test_pid_shows_and_takes_its_gains_in_the_standard_form():
    env = make(PIPE, "operate", preview=0)
    given = {"gain": 0.4, "integral_time": 80.0, "derivative_time": 0.0}
    plain = dpsgym.make_agent("pid", env, **given, dead_time_compensation=False, scheduling=0.0)
    assert plain.gains == [("T_in", approx(0.4), approx(80), 0)]
    commands = []
    for _ in range(3):
        obs = dpsgym.make_observation(
            plain.problem, {"T_out": 48, "m": 1.25}, setpoints=50, inputs=50
        )
        commands.append(45 + 35 * plain.act(obs)[0])
    assert np.diff(commands) == approx(0.4 * 2 * 10 / 80, rel=1e-3)
    usual = dpsgym.make_agent("pid", env)
    same = dpsgym.make_agent("pid", env, **dict(zip(given, usual.gains[0][1:], strict=True)))
    assert dpsgym.run_episode(env, same).metrics.loss == approx(
        dpsgym.run_episode(env, usual).metrics.loss
    )


def test_the_tuned_preset_does_not_scale_a_gain_that_pi_is_given():
    env = make("HeatExchanger", "operate")
    assert dpsgym.make_agent("pi", env).settings.gain_scale != 1
    design = dpsgym.make_agent("pi", env, gain=0.4, integral_time=80.0).design
    assert (design.gains.item(), design.integral_gains.item()) == approx((0.4, 0.4 * 0.02 / 80))


def test_the_command_answers_each_line_and_keeps_its_state(cli, monkeypatch):
    def answers(*times):
        call = {"readings": {"T_out": 52, "m": 1.25}, "setpoints": 50, "applied": 52.1}
        lines = [t if isinstance(t, bytes) else json.dumps({**call, **t}).encode() for t in times]
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"\n".join(lines))))
        return [
            *map(
                json.loads,
                cli("control", PIPE, "--agent", "pi", "--state", "s.json")[1].splitlines(),
            )
        ]

    bad_lines = b'{"note": "50 \xb0C"}', {"time": 5, "manual": "false"}
    first, bad_byte, not_a_flag = answers({"time": 0}, *bad_lines)
    assert first == {"inputs": {"T_in": 52.1}, "alarms": {}, "mode": "automatic"}
    assert "decode" in bad_byte["error"]
    assert "true or false" in not_a_flag["error"]
    assert answers({"time": 10})[0]["inputs"]["T_in"] < 52.1


def test_a_controller_takes_a_forecast():
    keywords = {"forecast": {"load": 1.0}, "prices": {"feed": 0.1}, "actuators": {}}
    controller = dpsgym.Controller(BENCH, "nmpc", **keywords)
    env = PlantEnv(BENCH, **keywords)
    obs = env.reset(seed=0)[0]
    agent = dpsgym.make_agent("nmpc", env)
    call = call_for(controller, obs)

    def first_move(**changes):
        controller.reset(from_manual=False)
        return controller.step(0.0, **call | changes).inputs["u"]

    assert env.to_action([first_move()]) == approx(agent.act(obs), abs=1e-4)
    assert first_move(forecast={"load": [0.3]}) < first_move(forecast={"load": [-0.3]})
    assert first_move(forecast=None) == first_move(forecast={"load": [call["readings"]["load"]]})
    assert first_move(forecast={"load": [0.3, np.nan]}) == first_move(forecast={"load": [0.3]})
    with pytest.raises(ValueError, match="forecast parameter"):
        first_move(forecast={"laod": [0.3]})
