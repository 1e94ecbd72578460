"""An MPC plans with the preview, the actuators, the constraints and the loss of `operate`."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.agents.applicability import unsupported_reason
from dpsgym_baselines.mpc.limits import ActuatorLimits
from tests.helpers.episodes import episode, make, metrics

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
