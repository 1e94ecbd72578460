"""With nothing tuned, a controller settles on its setpoint, or says that it does not apply."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, State, integral
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.nominal.model import nominal_model
from dpsgym_baselines.estimators.choice import EstimatorSettings
from tests.helpers.episodes import make
from tests.helpers.hot_water_pipe import pipe
from tests.helpers.marks import slow

pytestmark = pytest.mark.autotuned
QUIET = {"noise": 0, "drift": {}, "instruments": {}}


def run(env_id, agent, wrapper=None, **keywords):
    """An agent that was built for the plant's default problem, with no noise or drift."""
    env = gym.make(env_id, **QUIET, **keywords)
    return dpsgym.run_episode(
        wrapper(env) if wrapper else env, dpsgym.make_agent(agent, gym.make(env_id))
    )


@pytest.mark.parametrize("agent", ["pi", "pid", "dmc", slow("nmpc")])
@pytest.mark.parametrize("flow", [0.589, 0.8, 2.0])
def test_the_pipe_holds_its_setpoint_at_any_measured_flow(agent, flow):
    episode = run(
        pipe(), agent, mismatch={"m": flow}, setpoints=[[0, 50], [500, 55]], duration=5000
    )
    assert episode.outputs[-100:] == approx(55, abs=0.05)


@pytest.mark.slow
def test_on_the_pipe_each_better_kind_of_controller_is_better():
    results = dpsgym.evaluate(
        pipe(), ["hold", "pi", "pid", "nmpc"], episodes=12, seeds="validation"
    )
    hold, by_pi, pid, nmpc = (result.loss for result in results)
    assert nmpc < pid < by_pi < hold / 10


def test_nmpc_undoes_an_actuator_that_falls_short_within_four_settling_times():
    env = gym.make(pipe(), **QUIET, setpoints=[[0, 55]], duration=3500)
    agent = dpsgym.make_agent("nmpc", gym.make(pipe()))
    short = np.float32(3 / 35)
    obs = env.reset(seed=0)[0]
    outputs = []
    for step in range(350):
        obs, *_, info = env.step(agent.act(obs) - short * (step >= 100))
        obs[agent.problem.sensors.parts.inputs] += short * (step >= 100)  # nothing shows it
        outputs.append(info["outputs"][0])
    assert min(outputs) < 54
    assert outputs[300:] == approx([55] * 50, abs=0.05)


@pytest.mark.parametrize("agent", ["pi", "pid", "dmc", "fd-mpc", "cbmpc", slow("nmpc"), "oracle"])
def test_no_controller_steps_into_a_limit(agent):
    env = gym.make(pipe(65), **QUIET, setpoints=[[0, 50], [500, 58]], duration=3000)
    settings = {"horizon": 0.8} if agent in ("dmc", "fd-mpc") else {}  # so that none is tuned
    episode = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings))
    assert not episode.metrics.runaway
    assert episode.inputs.max() < 65
    assert episode.outputs[-1] == approx([58], abs=0.05)


@pytest.mark.parametrize("agent", [slow("pid"), "nmpc"])
def test_a_limit_that_is_reached_late_is_kept_too(agent):
    """The heated face gets far hotter than the output, and full power would pass the limit."""
    T = Field("T", (0, 1))
    q = Input("q", (0, 4))
    k = Parameter("k", 1.0, spread=0.1)
    ends = [Eq(-T.dx.at(0), q), Eq(-T.dx.at(1), k * T.at(1))]
    plant = Plant({T: T.dxx}, ends, {"y": T.at(1)}, limits=[T <= 1])
    env_id = dpsgym.register(Benchmark("Face", plant, 0.1, 3, {"T": [0.5]}, {"y": (0.1, 0.44)}))
    episode = run(env_id, agent, setpoints=[[0, 0.1], [3, 0.44]], duration=20)
    assert not episode.metrics.runaway
    assert episode.outputs[-1] == approx([0.44], abs=0.002)


@pytest.mark.parametrize("flow", [0.4, 1.618, 2.2])
def test_a_flow_that_is_not_measured_is_estimated_within_its_bounds(flow):
    """From a cold pipe, whose outlet says nothing until the hot front arrives."""
    keywords = {"sensors": {"T": [39]}, "sample_time": 3}
    problem = gym.make(pipe(), scenario="robust", **keywords).unwrapped.problem
    # A load or a late actuator could explain the same readings as a flow does.
    settings = {"estimator": "kalman", "load_noise": 0, "offset_rate": 0, "actuator_doubt": 0}
    estimator = EstimatorSettings.of(problem, settings)
    estimator = estimator.build(problem, nominal_model(problem, 31).grid)
    env = gym.make(
        pipe(), **QUIET, **keywords, mismatch={"m": flow}, setpoints=[[0, 18]], scenario="track"
    )
    cold = {"state": {"T": [18, 18], "W": [18, 18]}}
    obs = env.reset(seed=0, options=cold)[0]
    flows = []
    obs[problem.sensors.parts.inputs] = problem.action([18])
    for step in range(400):
        flows.append(estimator.update(problem.read(obs)).values[-1])
        obs = env.step(problem.action([(55.0, 30.0)[step // 100 % 2]]))[0]
    assert min(flows) > 0
    assert np.median(flows[300:]) == approx(flow, rel=0.1)


def settles(env, agent, target, tolerance):
    outputs = dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).outputs
    return np.abs(outputs[-60:] - target).max() < tolerance


@pytest.mark.parametrize("agent", ["pi", "pid", "dmc", slow("nmpc")])
def test_a_dead_time_at_the_end_of_its_spread_does_not_make_it_swing(agent):
    c = Field("c", (0, 5))
    y = State("y", (0, 5))
    u = Input("u", (0, 5))
    theta = Parameter("theta", 10.3, spread=1.0)
    gain = Parameter("K", 1.0, spread=0.1)
    plant = Plant({c: -c.dx / theta, y: (gain * c.at(1) - y) / 5}, [Eq(c.at(0), u)], {"out": y})
    keywords = {"setpoints": [[0, 2], [30, 3]], "duration": 400, "mismatch": {"theta": 11.3}}
    assert settles(
        gym.make(dpsgym.register(plant, "Late"), scenario="track", **keywords), agent, 3, 0.03
    )


T = Field("T", (0, 1))
u = Input("u", (0, 1))
k = Parameter("k", 0.5, spread=0.1)


@pytest.mark.parametrize("agent", ["pi", "pid", "dmc", "fd-mpc", "nmpc"])
def test_an_inverse_response_leaves_no_offset(agent):
    plant = Plant({T: T.dxx - k * T}, [Eq(T.at(0), u), Eq(T.dx.at(1), 0)], {"y": T.at(1) - 0.4 * u})
    gain = 1 / np.cosh(0.5**0.5) - 0.4
    keywords = {"setpoints": [[0, 0.4 * gain], [2, 0.6 * gain]], "duration": 40}
    env = gym.make(dpsgym.register(plant, "Inverse"), scenario="track", **keywords)
    assert settles(env, agent, 0.6 * gain, 0.005 * gain)


@pytest.mark.parametrize("agent", ["pi", slow("pid")])
@pytest.mark.parametrize(
    ("sensors", "constraints"), [({}, None), ({"T": [0.1, 0.9]}, {"hot": T <= 1})]
)
def test_a_spare_input_leaves_no_offset(agent, sensors, constraints):
    ends = [Eq(T.at(0), u), Eq(T.at(1), 1 - Input("cool", (0, 1)))]
    plant = Plant({T: T.dxx - k * T}, ends, {"y": T.at(0.3)}, constraints=constraints)
    env_id = dpsgym.register(Benchmark("Wide", plant, 0.02, 0.5, sensors, {"y": (0.3, 0.7)}))
    env = gym.make(env_id, scenario="track", setpoints=[[0, 0.7]], duration=20, mismatch={"k": 0.6})
    assert settles(env, agent, 0.7, 1e-4)


@pytest.mark.parametrize("agent", ["pi", slow("pid")])
def test_two_loops_share_two_unstable_modes(agent):
    V = Field("V", (-1, 1))
    left = Input("left", (-2, 2))
    right = Input("right", (-2, 2))
    outputs = {"a": V.at(1 / 3), "b": V.at(2 / 3)}
    rate = V.dxx + Parameter("g", 45, spread=0.5) * V
    plant = Plant({V: rate}, [Eq(V.at(0), left), Eq(V.at(1), right)], outputs)
    keywords = {"scenario": "track", "setpoints": [[0, [0.01, 0.0]]], "duration": 5}
    assert settles(gym.make(dpsgym.register(plant, "Twice"), **keywords), agent, [0.01, 0], 1e-4)


def losses(env, agents, episodes=6, **keywords):
    results = dpsgym.evaluate(env, agents, episodes=episodes, seeds="validation", **keywords)
    return [result.loss for result in results]


@pytest.mark.slow
def test_under_another_name_the_hot_spot_is_controlled_nearly_as_when_tuned():
    renamed = replace(dpsgym.find_benchmark("HotSpotReactor"), name="Renamed")
    (default,), (tuned,) = (
        losses(env, "nmpc", scenario="track") for env in (renamed, "HotSpotReactor")
    )
    assert default < 2 * tuned


@pytest.mark.parametrize(
    ("plant", "scenario", "agent"),
    [
        *(("MeltSpinning", scenario, "pi") for scenario in ("track", "robust")),
        *(slow(("MeltSpinning", scenario, "pid")) for scenario in ("track", "robust")),
        ("Crystalliser", "operate", "pi"),
        slow(("Crystalliser", "operate", "pid")),
        *(slow(("SolarField", "robust", agent)) for agent in ("dmc", "fd-mpc")),
        ("RecycleReactor", "operate", "open-loop"),
    ],
)
def test_an_agent_beats_hold_or_says_that_it_does_not_apply(plant, scenario, agent):
    env = make(plant, scenario=scenario)
    if reason := unsupported_reason(agent, env.unwrapped.problem):
        with pytest.raises(ValueError, match=f"does not fit {plant}") as refusal:
            dpsgym.make_agent(agent, env)
        assert reason in str(refusal.value)
    else:
        loss, of_hold = losses(env, [agent, "hold"], 20)
        assert loss < of_hold


def test_an_agent_that_is_refused_can_be_given_settings_but_no_search_keeps_them(tmp_path):
    with pytest.raises(ValueError, match="settings of your own"):
        dpsgym.make_agent("pi", make("Crystalliser", scenario="operate"))
    assert dpsgym.make_agent("pi", make("Crystalliser", scenario="operate"), gain_scale=0.5)
    with pytest.raises(ValueError, match="No trial of pi passes the loop check"):
        dpsgym.tune("Crystalliser", "pi", trials=2, episodes=1, out=tmp_path)


@pytest.mark.slow
def test_pid_is_no_worse_than_pi_on_a_recycle():
    c = Field("c", (0, 2))
    tank = State("tank", (0, 1))
    feed = Input("feed", (0.2, 2))
    plant = Plant(
        {c: -c.dx - c**2, tank: (c.at(1) - tank) / 2},
        [Eq(c.at(0), (feed + tank) / 2)],
        {"product": c.at(1)},
        constraints={"rich": c <= 0.9},
        measurements={"holdup": integral(c)},
    )
    for scenario in ("operate", "track"):
        pid, by_pi = losses(dpsgym.register(plant, "Recycle"), ["pid", "pi"], scenario=scenario)
        assert pid < by_pi


@pytest.mark.parametrize("agent", ["hold", "pi", "pid", "dmc", "nmpc", "sac"])
def test_an_applied_input_that_is_nan_leaves_the_command_as_it_was(agent):
    env = make("PFR", scenario="operate", setpoints=[[0, 0.92]])
    agent = dpsgym.make_agent(agent, env)
    obs = env.reset(seed=0)[0]
    for _ in range(5):
        obs = env.step(last := agent.act(obs))[0]
    obs[env.unwrapped.problem.sensors.parts.inputs] = np.nan
    assert abs(last[0]) > 0.1
    assert [agent.act(obs), agent.act(obs)] == [approx(last, abs=0.03)] * 2
