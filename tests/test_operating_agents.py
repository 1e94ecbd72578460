"""Each agent uses what `operate` tells it."""

import dataclasses

import numpy as np
import pytest
from pytest import approx
from support import SAMPLE, episode, make, mostly_slow, slow

import dpsgym
from dpsgym.agents.finding import fitting_agents, unsupported_reason
from dpsgym.experiments.seeds import seeds
from dpsgym.tasks.equipment import Actuator
from dpsgym_baselines.feedback.pid_rule import tuning_rule
from dpsgym_baselines.mpc.limits import ActuatorLimits

MPCS = [
    ("PFR", "cbmpc"),
    ("DoublePipe", "cbmpc"),
    ("Bleaching", "mismatch-cbmpc"),
    ("Bleaching", "cmcfd-mpc"),
    ("Slab", "fd-mpc"),
    ("Slab", "mmpc"),
    ("Slab", "dmc"),
    ("PFR", "nmpc"),
    ("Slab", "open-loop"),
    ("Slab", "oracle"),
]
every_mpc = pytest.mark.parametrize(("name", "agent"), MPCS)


def metrics(name, agent, count=2, settings=None, told=None, **keywords):
    """Means over validation episodes. `told` changes the problem that the agent is built from."""
    env = make(name, **{"scenario": "operate"} | keywords)
    settings = {"input_weight": 0.0} if agent == "mmpc" else settings or {}
    source = dataclasses.replace(env.unwrapped.problem, **told) if told else env
    built = dpsgym.make_agent(agent, source, **settings)
    runs = [dpsgym.run_episode(env, built, seed).metrics for seed in seeds("validation", count)]
    assert not any(run.failures or run.runaway for run in runs)
    names = "loss", "ism", "movement", "cost_loss"
    return {name: np.mean([getattr(run, name) for run in runs]) for name in names}


@pytest.mark.parametrize("name", mostly_slow(dpsgym.PLANTS, *SAMPLE, "KuramotoSivashinsky"))
@pytest.mark.parametrize(
    "keywords", [{"scenario": "operate"}, slow({"scenario": "shift", "sensors": "full"})]
)
def test_every_agent_starts_both_scenarios(name, keywords):
    env = make(name, duration=6 * dpsgym.find_benchmark(name).sample_time, **keywords)
    refused = {"fd-mpc"} if name == "Traffic" else set()  # by its rehearsal
    for agent in {*fitting_agents(env.unwrapped.problem)} - refused:
        built = dpsgym.make_agent(agent, env)
        runs = [dpsgym.run_episode(env, built, seed).metrics for seed in (1, 2, 1)]
        assert (agent, runs[0].failures, runs[0].runaway) == (agent, 0, False)
        assert runs[0].loss == runs[2].loss, agent


@every_mpc
def test_an_mpc_uses_the_preview(name, agent):
    quiet = {"drift": {}, "settings": {"moves": 8}}
    assert (
        metrics(name, agent, 1, **quiet)["loss"]
        < 0.6 * metrics(name, agent, 1, preview=0, **quiet)["loss"]
    )


@every_mpc
def test_an_mpc_moves_less_when_moves_cost_more(name, agent):
    usual, dear = (metrics(name, agent, 1, move_penalty=penalty) for penalty in (0.03, 100))
    assert dear["movement"] < 0.7 * usual["movement"]


@every_mpc
def test_an_mpcs_plan_is_what_the_actuator_then_does(name, agent, monkeypatch):
    planned = []
    command = ActuatorLimits.command

    def recorded(limits, inputs, last):
        planned.append(inputs)
        return command(limits, inputs, last)

    monkeypatch.setattr(ActuatorLimits, "command", recorded)
    problem = make(name, scenario="operate").unwrapped.problem
    (actuator,) = problem.actuators
    slow = {problem.plant.input_names[0]: {"lag": 4 * actuator.lag, "rate": actuator.rate / 4}}
    env = make(name, scenario="paper", actuators=slow)
    built = dpsgym.make_agent(agent, env, "default")
    (obs, info) = env.reset(seed=1)
    moves = []
    for _ in range(15):
        obs, _, _, _, after = env.step(built.act(obs))
        assert after["inputs"] == approx(planned[-1], abs=1e-5 * problem.plant.input_spreads[0])
        moves.append(abs(after["inputs"] - info["inputs"])[0] / problem.sample_time)
        info = after
    assert 0.2 < max(moves) / (actuator.rate / 4) < 1 + 1e-6


def test_the_objective_of_nmpc_is_the_loss():
    """With a move for every sample, the oracle's expected cost is what then happens."""
    keywords = {
        "drift": {},
        "duration": 0.4,
        "constraints": {"T": [None, 0.2]},
        "move_penalty": 0.5,
    }
    env = make("Slab", scenario="operate", setpoints=[[0, 0.0], [0.1, 0.3]], **keywords)
    agent = dpsgym.make_agent("oracle", env, horizon=0.5, constraint_penalty=0.1)
    (obs, _) = env.reset(seed=0)
    agent.act(obs)
    loop = agent.loop
    plans = np.linspace(0.1, 0.6, 20)[None, :, None] * np.array([1, 0.5])[:, None, None]
    losses = []
    for plan in plans:
        twin = make(
            "Slab",
            scenario="operate",
            setpoints=[[0, 0.0], [0.1, 0.3]],
            actuators={},
            constraint_penalty=0.1,
            **keywords,
        )
        twin.reset(seed=0)
        losses.append(
            [twin.step(twin.unwrapped.to_action(inputs))[4]["loss"] for inputs in plan][-1]
        )
    expected = 0.02 * loop.search.costs(loop.goal, plans)
    assert np.diff(expected) == approx(np.diff(losses), rel=0.03)


@pytest.mark.parametrize(
    ("name", "agent", "bounds"),
    [
        ("PFR", "nmpc", {"Tr": [None, 335]}),
        ("PFR", "cbmpc", {"Tr": [None, 335]}),
        ("PFR", "dmc", {"Tr": [None, 335]}),
        ("Bleaching", "cmcfd-mpc", {"C": [None, 1.5]}),
        ("Slab", "fd-mpc", {"T": [-1.1, 1.1]}),
        ("Slab", "oracle", {"T": [-1.1, 1.1]}),
    ],
)
def test_a_constraint_that_binds_is_kept(name, agent, bounds):
    kept, ignored = (
        metrics(
            name,
            agent,
            3,
            {"constraint_penalty": own},
            constraints=bounds,
            scenario="track",
            constraint_penalty=10,
        )
        for own in (None, 0)
    )
    assert kept["cost_loss"] < 0.1 * ignored["cost_loss"]


def test_a_margin_keeps_further_from_the_constraint():
    peaks = [
        episode(
            "PFR",
            "nmpc",
            {"margin": margin},
            setpoints=[[0, 1.2]],
            duration=4,
            constraints={"Tr": [None, 336]},
            scenario="paper",
        ).excesses[-1, 0]
        for margin in (0.0, 0.1)
    ]
    assert peaks == approx([0, -1.25], abs=0.1)


@pytest.mark.slow
def test_nmpc_loses_little_to_a_late_analyser_and_gains_from_its_age():
    late = {"scenario": "robust", "instruments": {"CB_out": {"delay": 0.5, "period": 0.3}}}
    prompt, aware = (
        metrics("PFR", "nmpc", 20, **own)["ism"] for own in ({"scenario": "robust"}, late)
    )
    told = {"instruments": make("PFR", scenario="robust").unwrapped.problem.instruments}
    assert aware < 1.1 * prompt
    assert (
        metrics("PFR", "nmpc", 2, told=told, **late)["ism"]
        > 2 * metrics("PFR", "nmpc", 2, **late)["ism"]
    )


@pytest.mark.parametrize("agent", ["cbmpc", "dmc", "pid"])
def test_a_late_analyser_leaves_no_offset_and_no_oscillation(agent):
    keywords = {
        "instruments": {"CB_out": {"delay": 1.0, "period": 0.3}},
        "mismatch": {"k10": 5.5e12},
    }
    run = episode("PFR", agent, {"preset": "default"}, scenario="paper", duration=30, **keywords)
    assert np.abs(run.outputs[-20:] - 1).max() < 2e-3


def filtered(name, steps, seed, **keywords):
    env = make(name, scenario="operate", **keywords).unwrapped
    agent = dpsgym.make_agent("nmpc", env)
    (obs, _) = env.reset(seed=seed)
    for _ in range(steps):
        obs = env.step(agent.act(obs))[0]
        yield env, agent.loop.estimator, obs


def test_the_kalman_filter_follows_a_drift():
    pairs = []
    for env, estimator, _ in filtered(
        "CatalyticRod",
        100,
        0,
        instruments={"T": None},
        drift={"beta_T": None, "beta_U": {"size": 0.8, "time": 2}},
        setpoints=[[0, 0.3]],
    ):
        index = env.problem.plant.value_index("beta_U")
        pairs.append(
            (estimator._values(env.problem.plant.values())[index], env.truth().values[index])
        )
    estimated, true = np.transpose(pairs)
    assert np.std(estimated - true) < 0.6 * np.std(true)


def test_the_kalman_filter_finds_each_sensors_bias():
    *_, (env, estimator, _) = filtered(
        "HeatExchanger", 100, 0, instruments={"T": {"bias": [-0.05, 0.05]}}
    )
    found = estimator.mean[estimator.parts.biases] @ estimator.parts.to_biases
    true = env.batch.copies.biases[0, :5]
    assert np.abs(true).max() > 0.2
    assert found == approx(true, abs=0.03)


@pytest.mark.parametrize("gauge", [{}, {"delay": 0.06, "period": 0.04}, {"bias": 0.2}])
@pytest.mark.slow
def test_a_gauge_on_a_drift_helps_even_if_late_or_biased(gauge):
    sensors = dict(dpsgym.find_benchmark("Slab").sensors)
    gauged = metrics(
        "Slab", "nmpc", 4, sensors=sensors | {"source": True}, instruments={"source": gauge}
    )
    assert gauged["loss"] < metrics("Slab", "nmpc", 4)["loss"]


def test_an_uncertain_speed_does_not_upset_the_filter_where_jumps_travel():
    T = dpsgym.Field("T", (-1, 1))
    u = dpsgym.Input("u", (-1, 1))
    speed = dpsgym.Parameter("speed", 1.0, spread=0.2)
    plant = dpsgym.Plant(
        {T: -speed * T.dx - 0.3 * T},
        [dpsgym.Eq(T.at(0), u)],
        {"y": T.at(1)},
        resolution=dpsgym.Resolution(120),
    )
    delay = dpsgym.Benchmark("Delay", plant, 0.1, 2, {"T": [0.5]}, {"y": (-0.5, 0.5)})
    request = {"scenario": "operate", "episodes": 6, "seeds": "validation"}
    hold, nmpc = dpsgym.evaluate(delay, ["hold", "nmpc"], **request)
    assert nmpc.loss < 0.5 * hold.loss


def test_the_oracle_expects_a_drift_to_decay_and_knows_the_true_actuator():
    env = make("Slab", scenario="shift").unwrapped
    agent = dpsgym.make_agent("oracle", env)
    (obs, _) = env.reset(seed=0)
    for _ in range(20):
        obs, _, _, _, info = env.step(agent.act(obs))
    assert info["inputs"] == approx(agent.loop.solution.plan[0], abs=1e-5)
    agent.act(obs)
    truth = env.truth()
    solver = dpsgym.Solver(env.problem.plant, 0.02)
    state = truth.profiles
    (_, alpha, source) = truth.values
    resting = truth.resting_values[2]
    assert abs(source - resting) > 0.05
    for step in range(60):
        parameters = {"alpha": alpha, "source": resting + (source - resting) * np.exp(-0.05 * step)}
        state = solver.rollout(state, info["inputs"], parameters).state
    assert agent.loop.model.predict(agent.loop.goal.held[None])[0, -1, 0] == approx(
        state[0, 0], abs=1e-6
    )


def test_open_loop_reads_no_sensor_and_is_the_oracle_when_the_model_is_exact():
    env = make("Slab", scenario="operate", sensors={"T": [0.5], "source": True})
    parts = env.unwrapped.problem.sensors.parts
    agents = [dpsgym.make_agent("open-loop", env) for _ in "ab"]
    obs, _ = env.reset(seed=0)
    for _ in range(5):
        blinded = obs.copy()
        blinded[parts.points] = blinded[parts.parameters] = blinded[parts.errors] = 7.0
        action = agents[0].act(obs)
        assert action == agents[1].act(blinded)
        obs = env.step(action)[0]
    own, best = (metrics("Slab", agent, drift={})["loss"] for agent in ("open-loop", "oracle"))
    assert own == approx(best, rel=0.05)


def test_dmcs_first_move_is_the_least_squares_of_4_1():
    """Slab's step response is a cosine series."""
    env = make("Slab", scenario="paper", setpoints=[[0, 0.05]])
    agent = dpsgym.make_agent("dmc", env, horizon=0.5, moves=3, move_weight=0.2)
    orders = 2 * np.arange(200)[:, None] + 1
    times = 0.02 * np.arange(1, 21)
    steps = 1 - (
        4 / np.pi * (-1) ** (orders // 2) / orders * np.exp(-((orders * np.pi / 2) ** 2) * times)
    ).sum(axis=0)
    matrix = np.array([np.pad(steps, (k, 0))[:20] for k in range(3)]).T
    moves = np.linalg.solve(matrix.T @ matrix + 0.2 * np.eye(3), matrix.T @ np.full(20, 0.05))
    assert env.step(agent.act(env.reset()[0]))[4]["inputs"][0] == approx(moves[0], rel=1e-3)
    assert "stable plant" in unsupported_reason("dmc", make("CatalyticRod").unwrapped.problem)


@pytest.mark.parametrize(
    ("name", "without", "keywords"),
    [
        ("Bleaching", {"dead_time_compensation": False}, {}),
        ("PFR", {"lead_scale": 0.0}, {}),
        ("CatalyticRod", {"derivative_scale": 0.0}, {}),
        ("Bleaching", {"feedforward": 0.0}, {"sensors": {"L_in": True}}),
    ],
)
def test_each_part_of_pid_earns_its_place(name, without, keywords):
    whole, part = (
        metrics(name, "pid", 4, settings, **keywords)["loss"] for settings in ({}, without)
    )
    assert whole < 0.9 * part


def test_pid_finds_the_dead_time_and_allows_for_the_actuator():
    problem = make("Bleaching", scenario="operate").unwrapped.problem
    rule = tuning_rule(problem, True)
    assert 12 <= rule.dead_times[0] * problem.sample_time < 30  # the residence time is 30
    ideal = tuning_rule(dataclasses.replace(problem, actuators=(Actuator(),)), True)
    assert ideal.lead + ideal.lead_time < rule.lead + rule.lead_time


@pytest.mark.parametrize(
    ("name", "agent"),
    [
        ("PFR", "pi"),
        ("PFR", "characteristic-feedback"),
        ("Bleaching", "renou-perrier"),
        ("Slab", "modal"),
        ("CatalyticRod", "adaptive-pod"),
        ("DoublePipe", "moc-adp"),
    ],
)
def test_a_lead_is_the_same_law_on_the_later_setpoint(name, agent):
    env = make(name, scenario="operate").unwrapped
    obs = env.reset(seed=0)[0]
    parts = env.problem.sensors.parts
    lead = 2 * env.problem.sample_time
    later = obs.copy()
    settings = {"bias": "zero"} if agent == "pi" else {}
    later[parts.setpoints] = obs[parts.preview][1]
    later[parts.errors] += obs[parts.preview][1] - obs[parts.setpoints]
    led, unled, plain = (
        dpsgym.make_agent(agent, env, lead=time / env.problem.settling_time, **settings).move(
            env.problem.read(seen)
        )
        for time, seen in ((lead, obs), (0, later), (0, obs))
    )
    assert abs(led - unled) < 0.01 * abs(led - plain)


def test_pi_gains_by_its_lead():
    assert metrics("PFR", "pi")["loss"] < 0.5 * metrics("PFR", "pi", 2, {"lead": 0.0})["loss"]


@pytest.mark.parametrize("name", ["Slab", "PFR"])
def test_operate_tells_the_agents_apart(name):
    losses = [metrics(name, agent, 3)["loss"] for agent in ("oracle", "nmpc", "pid", "pi", "hold")]
    assert (np.divide(losses[1:], losses[:-1]) > 1.2).all()
