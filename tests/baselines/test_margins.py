"""Default controllers hold on a simulator that is unlike their model."""

import json

import numpy as np
import pytest
from pytest import approx
from sympy import Heaviside

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Plant, Resolution, State
from dpsgym.agents.finding import find_agent
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import setup_of
from dpsgym_baselines.autotuning import cached
from dpsgym_baselines.baseline import PRESETS
from tests.helpers.episodes import make
from tests.helpers.marks import mostly_slow
from tests.helpers.plain_pipe import closed_loop, controller_for, plain_pipe

pytestmark = pytest.mark.autotuned


@pytest.mark.parametrize(
    "errors",
    [{"load": -3}, {"gain": 2}, {"gain": 0.5}, {"gain": 1.2, "delay": 1, "load": 1}],
    ids=str,
)
@pytest.mark.parametrize("agent", ["pi", "pid", "dmc", "nmpc"])
def test_it_settles_without_offset(agent, errors):
    outlet, _ = closed_loop(controller_for(agent), 52.0, 270, **errors)
    assert outlet[-30:].mean() == approx(52, abs=0.1)
    assert np.ptp(outlet[-30:]) < 0.5


def test_pid_removes_a_load_as_quickly_as_pi():
    pi, pid = (closed_loop(controller_for(name), 50.0, 120, load=-3)[0] for name in ("pi", "pid"))
    assert np.abs(pid - 50).sum() < 1.1 * np.abs(pi - 50).sum()
    assert np.abs(pid[75:] - 50).max() < 0.3


@pytest.mark.parametrize("agent", ["pid", "nmpc"])
def test_taking_over_a_plant_that_rests_far_from_the_model_moves_nothing(agent):
    _, commands = closed_loop(controller_for(agent), 55.0, 60, offset=5)
    assert np.abs(commands - 50).max() < 1


@pytest.mark.parametrize("errors", [{}, {"gain": 2}, {"load": 3}], ids=str)
def test_the_override_of_pid_keeps_a_constraint_that_the_setpoint_would_break(errors):
    outlet, _ = closed_loop(controller_for("pid", hottest=55), 58.0, 300, **errors)
    assert outlet[-60:] == approx(55, abs=0.3)


def two_heaters():
    """Two inputs heat one tank through a shared wall, and the first also heats a hot spot."""
    tank = State("tank", (0, 2))
    spot = State("spot", (0, 2))
    T = Field("T", (0, 2))
    first = Input("first", (0, 1))
    second = Input("second", (0, 1))
    plant = Plant(
        {tank: first + 0.5 * second - tank, spot: 2 * first - spot, T: -T.dx},
        [Eq(T.at(0), tank)],
        {"y": T.at(1)},
        constraints={"hot": spot <= 1.3},
        resolution=Resolution(20),
    )
    return Benchmark("TwoHeaters", plant, 0.2, 6.0, {"spot": True}, {"y": (0.6, 1.0)}, noise=0.0)


def test_with_an_input_to_spare_the_override_keeps_the_setpoint_too():
    env = PlantEnv(
        two_heaters(),
        setpoints=[[0, 0.8]],
        duration=120,
        hidden={"actuators": {"first": {"offset": 0.3}, "second": {"offset": -0.6}}},
    )
    agent = dpsgym.make_agent("pid", env, gain_scale=1)
    run = dpsgym.run_episode(env, agent, profiles=True)
    assert run.fields["spot"][-1, 0] <= 1.3 + 1e-3
    assert run.outputs[-1, 0] == approx(0.8, abs=2e-3)
    unguarded = dpsgym.make_agent("pid", env, gain_scale=1, override_scale=0)
    assert dpsgym.run_episode(env, unguarded, profiles=True).fields["spot"][-1, 0] > 1.4

    (loop,) = agent.gains
    assert (loop.sensor, loop.input, loop.moves) == (
        "y",
        "first",
        approx({"first": 1, "second": 0.5}),
    )


def test_pid_waits_out_a_declared_dead_time():
    def overshoot(**equipment):
        env = PlantEnv(plain_pipe(), preview=0, setpoints=[[0, 45], [50, 55]], **equipment)
        run = dpsgym.run_episode(env, dpsgym.make_agent("pid", env, gain_scale=1))
        assert run.outputs[-1] == approx(55, abs=0.2)
        return run.outputs.max() - 55

    assert overshoot(actuators={"u": {"delay": 50}}) < overshoot() + 0.5


@pytest.mark.parametrize("agent", ["pi", "pid"])
def test_the_feedforward_allows_for_a_declared_gain(agent):
    env = PlantEnv(plain_pipe(), actuators={"u": {"gain": 2.5}}, setpoints=[[0, 45], [50, 55]])
    no_feedback = {"gain_scale": 0, "integral_scale": 0}
    run = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **no_feedback))
    assert run.outputs[-1] == approx(55, abs=1e-3)


def test_a_controller_that_can_do_nothing_is_refused():
    T = Field("T", (0, 2))
    heater = State("heater", (0, 1))
    u = Input("u", (0, 1))
    equations = {T: -T.dx + heater, heater: Heaviside(u - 0.5) - heater}
    plant = Plant(equations, [Eq(T.at(0), 0)], {"y": T.at(1)}, resolution=Resolution(16))
    on_off = Benchmark("OnOff", plant, 0.2, 5.0, {"T": [1.0]}, {"y": (0.3, 0.7)})
    with pytest.raises(ValueError, match="pi does not fit"):
        dpsgym.make_agent("pi", PlantEnv(on_off))


def test_an_agent_says_how_much_of_the_margins_its_settings_reach():
    env = PlantEnv(plain_pipe())
    assert dpsgym.make_agent("pi", env).margins == 1
    assert dpsgym.make_agent("pi", env, gain_scale=2, integral_scale=2).margins < 1


def test_a_preset_gives_way_on_equipment_that_it_cannot_stand():
    assert "preset" in dpsgym.make_agent("dmc", make("Slab", "operate")).settings.sources.values()
    slow = make("Slab", "operate", instruments={"T": {"delay": 0.1}})
    with pytest.warns(UserWarning, match="preset of dmc gives way"):
        agent = dpsgym.make_agent("dmc", slow)
    assert "preset" not in agent.settings.sources.values()


def test_without_margins_nmpc_trusts_its_actuators():
    agent = dpsgym.make_agent("nmpc", make("PFR", "operate", margins=0), horizon=1.2)
    assert agent.settings.values["actuator_doubt"] == 0


def test_nmpc_calms_down_under_a_dead_time_and_stays_sharp_without_one():
    def loss(delay, **settings):
        hidden = {"actuators": {"Tj": {"delay": delay}}}
        request = {"episodes": 3, "seeds": "tuning", "settings": {"horizon": 1.2} | settings}
        return dpsgym.evaluate("PFR", "nmpc", hidden=hidden, **request)[0].loss

    assert loss(0) < 1.1 * loss(0, actuator_doubt=0)
    assert loss(0.1) < 0.2 * loss(0.1, actuator_doubt=0)


def test_a_search_keeps_only_what_passes_the_check(tmp_path, monkeypatch):
    # With these few episodes the best scores are those of loops that are too quick.
    monkeypatch.setattr(find_agent("pi"), "search_space", lambda _: {"integral_scale": (0.8, 2.0)})
    settings = dpsgym.tune(plain_pipe(), "pi", trials=8, episodes=2, out=tmp_path)
    (record,) = (json.loads(path.read_text()) for path in tmp_path.glob("*.json"))
    assert (record["margins"], record["reached"]) == (1, 1)
    assert any(trial.get("reached", 1) != 1 for trial in record["trials"])
    assert dpsgym.make_agent("pi", PlantEnv(plain_pipe()), **settings).margins == 1


SHIPPED = [
    (agent, plant)
    for agent, by_plant in json.loads(PRESETS["tuned"].path.read_text()).items()
    for plant, by_scenario in by_plant.items()
    if "reached" in by_scenario.get("operate", {})
]


@pytest.mark.parametrize(
    ("agent", "plant"), mostly_slow(SHIPPED, ("pid", "HotWaterPipe"), ("dmc", "PFR"))
)
def test_a_shipped_preset_reaches_the_margins_that_it_records(agent, plant):
    problem = setup_of(plant, {}).problem
    preset = PRESETS["tuned"].find(agent, problem)
    assert preset["revision"] == find_agent(agent).revision
    assert (
        cached.margins_reached(find_agent(agent), problem, preset["settings"]) == preset["reached"]
    )
