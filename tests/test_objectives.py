"""Zones, running costs and forecasts: what is charged, and who finds the optimum."""

import dataclasses
import subprocess

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from support import make, mostly_slow

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, State, integral
from dpsgym.agents.finding import fitting_agents
from dpsgym.deploy.driving import call_for
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.envs.env import PlantEnv
from dpsgym.reports import tables
from dpsgym.results.standings import standings
from dpsgym.tasks.declaration import source_of

# At rest c(1) = GAIN (u + load), which gives each optimum in closed form.
c = Field("c", (0, 4))
u = Input("u", (0, 4))
load = Parameter("load", 0.0, spread=0.3)
GAIN = np.exp(-0.5)
COSTS = {"feed": u, "pump": u**2, "stock": integral(c)}
PIPE = Plant(
    {c: -c.dx - 0.5 * c},
    [Eq(c.at(0), u + load)],
    {"y": c.at(1)},
    costs=COSTS,
    resolution=dpsgym.Resolution(40, 0.025),
)
BENCH = Benchmark("Costly", PIPE, 0.1, 3.0, {"c": [0.5, 1.0]}, {"y": (0.5, 2.0)})
EXACT = {"scenario": "track", "setpoints": {"y": [[0, 1.5]]}, "duration": 15}
OPTIMA = {
    "a price": ({"prices": {"feed": 0.3}}, 1.5 - 0.3 / (2 * GAIN)),
    "a curved price": ({"prices": {"pump": 0.1}}, 1.5 / (1 + 0.1 / GAIN**2)),
    "a zone": ({"prices": {"feed": 0.1}, "zones": {"y": 0.4}}, 1.1 - 0.1 / (2 * GAIN)),
    "a constraint": (
        {"prices": {"stock": 1}, "weights": {"y": 0}, "constraints": {"y": [0.8, None]}}
        | {"constraint_penalty": 10},
        0.8,
    ),
}
ECONOMISED = [name for name in dpsgym.PLANTS if dpsgym.find_benchmark(name).plant.costs]


def held(env, inputs, seed=0):
    env.reset(seed=seed)
    action = env.to_action(inputs)
    while not any(env.step(action)[2:4]):
        pass
    return env.totals()


def test_each_part_of_the_loss_is_its_integral():
    rest = dpsgym.Scenario(2.0, dpsgym.Steady({"u": 2.0}), {"y": [(0, 0.5)]})
    bench = dataclasses.replace(BENCH, experiments={"rest": rest})
    error = 2 * GAIN - 0.5
    env = PlantEnv(bench, scenario="rest", zones={"y": 0.2}, prices={"pump": 3, "stock": 0.5})
    totals = held(env, [2.0])
    stock = 2 * 4 * (1 - GAIN)
    assert totals.ism == approx(2 * error**2, rel=1e-4)
    assert totals.error_loss == approx(2 * (error - 0.2) ** 2, rel=1e-4)
    assert totals.running_costs == approx({"pump": 8, "stock": stock}, rel=1e-4)
    assert totals.running_loss == approx(3 * 8 + 0.5 * stock, rel=1e-4)
    assert totals.loss == approx(totals.error_loss + totals.running_loss)
    assert held(PlantEnv(bench, scenario="rest", zones={"y": 1.0}), [2.0]).loss == 0


def test_costs_with_no_price_leave_the_task_as_it_was():
    free = Plant(
        {c: -c.dx - 0.5 * c}, [Eq(c.at(0), u + load)], {"y": c.at(1)}, resolution=PIPE.resolution
    )
    assert dpsgym.describe_task(BENCH) == dpsgym.describe_task(
        dataclasses.replace(BENCH, plant=free)
    )
    assert "economise" not in dataclasses.replace(BENCH, plant=free).scenarios


def test_running_away_never_saves_a_running_cost():
    plant = Plant(
        {c: -c.dx}, [Eq(c.at(0), u)], {"y": c.at(1)}, limits=[c >= 0.1], costs={"feed": u}
    )
    env = PlantEnv(dataclasses.replace(BENCH, plant=plant), weights={"y": 0}, prices={"feed": 1})
    assert held(env, [0.0]).loss > held(env, [4.0]).loss


def test_a_forecast_shows_what_comes_and_changes_nothing_else():
    dips = {"dips": {"I": {"fraction": 0.5, "time": 100, "every": 200}}, "duration": 600}
    env, plain = (
        make("SolarField", scenario="operate", **dips, **more).unwrapped
        for more in ({"forecast": {"I": 120}}, {})
    )
    assert env.observation_names[-4:] == [f"forecast:I[{k}]" for k in (1, 2, 3, 4)]
    obs = env.reset(seed=3)[0]
    other = plain.reset(seed=3)[0]
    forecasts = []
    true = []
    for _ in range(20):
        assert obs[:-4].tolist() == other.tolist()
        forecasts.append(env.problem.read(obs).forecasts["I"])
        obs, other = (each.step(np.zeros(1))[0] for each in (env, plain))
        true.append(env.true_parameters()["I"])
    assert np.ptp(true) > 100
    assert np.array(forecasts[:17]) == approx(
        np.array([true[k : k + 4] for k in range(17)]), rel=1e-6
    )


def test_a_forecasts_error_grows_with_the_root_of_its_lead():
    env = PlantEnv(BENCH, forecast={"load": {"time": 0.9, "error": 0.1}})
    errors = []
    for seed in range(1000):
        shown = env.problem.read(env.reset(seed=seed)[0]).forecasts["load"]
        errors.append(shown - env.truth().forecasts["load"])
    assert np.std(errors, axis=0) == approx(0.1 * 0.6 * np.sqrt(np.arange(1, 10) / 9), rel=0.08)


@pytest.mark.parametrize("case", OPTIMA)
def test_the_best_steady_state_is_the_closed_forms(case):
    keywords, best = OPTIMA[case]
    problem = PlantEnv(BENCH, **keywords).problem
    assert dpsgym.steady_state(problem, setpoints=1.5).outputs == approx(best, abs=1e-4)


def test_a_plant_that_integrates_has_a_best_steady_state_too():
    level = State("level", (0, 2))
    tank = Plant(
        {c: -c.dx, level: c.at(1) - 2},
        [Eq(c.at(0), u)],
        {"y": level},
        constraints={"dry": level >= 0.4},
        costs={"stock": level},
    )
    problem = PlantEnv(dataclasses.replace(BENCH, plant=tank), scenario="economise").problem
    best = dpsgym.steady_state(problem, back_off=0.1)
    assert (*best.outputs, *best.inputs) == approx((0.5, 2), abs=1e-4)


@pytest.mark.parametrize("agent", ["nmpc", "oracle", "dmc", "cbmpc", "fd-mpc", "pid", "pi", "lqg"])
@pytest.mark.parametrize("case", OPTIMA)
def test_each_agent_settles_on_the_optimum(case, agent):
    if (case, agent) == ("a constraint", "fd-mpc"):
        pytest.skip("its cells smear the front, so it needs the margin that a rehearsal gives it")
    keywords, best = OPTIMA[case]
    env = PlantEnv(BENCH, **EXACT, **keywords)
    is_law = agent in ("pid", "pi", "lqg")
    settings = {"back_off" if is_law else "margin": 0} if "constraints" in keywords else {}
    run = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings))
    # The others have few moves, and dmc takes the curved price as linear.
    tolerance = 0.01 if is_law else 2e-3 if agent in ("nmpc", "oracle") else 0.1
    assert run.outputs[100:120, 0] == approx(best, abs=tolerance)
    assert not run.metrics.failures


@pytest.mark.parametrize("agent", ["nmpc", "dmc"])
def test_inside_a_zone_an_mpc_does_not_move(agent):
    env = PlantEnv(BENCH, zones={"y": 2.0})
    assert dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics.movement < 1e-3


@pytest.mark.parametrize("agent", ["nmpc", "dmc", "oracle"])
def test_an_mpc_meets_a_load_that_is_forecast(agent):
    outlet = Plant(
        {c: -c.dx - 0.5 * c}, [Eq(c.at(0), u)], {"y": c.at(1) + load}, resolution=PIPE.resolution
    )
    bench = dataclasses.replace(BENCH, plant=outlet)
    steps = {"load": [[6, 0.3], [10, -0.3]]}

    def loss(**keywords):
        env = PlantEnv(
            bench, **EXACT, disturbances=steps, sensors={"c": [1.0], "load": True}, **keywords
        )
        settings = {"move_weight": 1e-3} if agent == "dmc" else {}
        run = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings))
        return np.mean((run.outputs[50:] - 1.5) ** 2)

    assert loss(forecast={"load": 3.0}) < 0.3 * loss()


@pytest.mark.parametrize("name", ECONOMISED)
def test_the_best_steady_state_of_each_task_lies_on_a_constraint(name):
    env = make(name, scenario="economise").unwrapped
    best = dpsgym.steady_state(env.problem)
    plant = env.problem.plant
    pointwise = Pointwise(plant, best.grid)
    readings = pointwise.readings(best.profiles, plant.values(best.inputs))
    assert pointwise.parts.excesses(readings).max() == approx(0, abs=1e-5)


@pytest.mark.parametrize("name", mostly_slow(ECONOMISED, "Bleaching", "SolarField"))
def test_every_agent_starts_economise(name):
    env = make(name, scenario="economise", duration=6 * dpsgym.find_benchmark(name).sample_time)
    for agent in fitting_agents(env.unwrapped.problem):
        metrics = dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics
        assert (agent, metrics.failures, metrics.runaway) == (agent, 0, False)


@pytest.mark.rehearsed
def test_a_feedback_law_backs_off_as_far_as_pays():
    def loss(**settings):
        (result,) = dpsgym.evaluate(
            "Bleaching",
            "pi",
            scenario="economise",
            seeds="validation",
            episodes=12,
            preset="default",
            settings=settings,
        )
        return result.loss

    assert loss() < 0.97 * min(loss(back_off=0.0), loss(back_off=0.6))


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
    with pytest.raises(ValueError, match="forecast parameter"):
        first_move(forecast={"laod": [0.3]})


@pytest.mark.slow
def test_dpc_learns_an_economic_task_and_its_c_reads_the_forecast(tmp_path):
    keywords = {"scenario": "economise", "duration": 600}
    path = dpsgym.train(
        "HotWaterPipe",
        tmp_path / "run",
        algo="dpc",
        steps=150_000,
        scenario="economise",
        keywords={"duration": 600},
    )
    policy, hold = dpsgym.evaluate(
        "HotWaterPipe", [path, "hold"], seeds="validation", episodes=8, **keywords
    )
    assert policy.loss < 0.95 * hold.loss
    dpsgym.export("HotWaterPipe", path, tmp_path, **keywords)
    flags = "-std=c99 -Wall -Wextra -pedantic -Werror controller.c selftest.c -lm -o selftest"
    subprocess.run(f"cc {flags} && ./selftest", shell=True, cwd=tmp_path, check=True)


def test_tables_show_the_constraints_cost_beside_the_loss():
    keywords = {"prices": {"feed": 1}, "zones": {"y": 0.1}, "constraints": {"y": [1.9, None]}}
    results = dpsgym.evaluate(BENCH, ["hold", "dmc"], episodes=3, **keywords)
    header = tables.table(standings(results))[0]
    assert header[3:10] == [
        *("Loss", "95 % interval", "Constraint cost", "ISM"),
        *("Error charge", "Running charge", "Move charge"),
    ]
    header, hold, _ = dpsgym.compare(results).table()
    env = PlantEnv(BENCH, **keywords)
    costs = []
    for seed in results[0].seeds:
        action = env.to_action(env.reset(seed=seed)[1]["inputs"])
        costs.append(sum(env.step(action)[4]["cost"] for _ in range(env.problem.steps)))
    assert float(hold[header.index("Loss") + 1]) == approx(np.mean(costs), rel=5e-3)


def test_a_saved_benchmark_keeps_its_costs_and_its_economise():
    pipe = dpsgym.find_benchmark("HotWaterPipe")
    names = {}
    exec(source_of(pipe), names)
    again, first = (
        dpsgym.describe_task(b, scenario="economise") for b in (names["benchmark"], pipe)
    )
    assert again == first


@pytest.mark.parametrize(
    ("message", "keywords"),
    [
        ("feed", {"prices": {"fed": 1}}),
        ("price of feed", {"prices": {"feed": -1}}),
        ("zone of y", {"zones": {"y": -1}}),
        ("Every weight is 0", {"weights": {"y": 0}}),
        ("needs a time", {"forecast": {"load": {"error": 0.1}}}),
        ("over the limit", {"forecast": {"load": 1e9}}),
    ],
)
def test_a_bad_objective_is_refused(message, keywords):
    with pytest.raises(ValueError, match=message):
        gym.make(dpsgym.register(BENCH), **keywords)


@pytest.mark.parametrize(
    ("message", "cost"), [("what is forgone", -c.at(1)), ("Say where", c), ("that varies", 2)]
)
def test_a_bad_cost_is_refused(message, cost):
    with pytest.raises(ValueError, match=message):
        Plant({c: -c.dx}, [Eq(c.at(0), u)], {"y": c.at(1)}, costs={"k": cost})
