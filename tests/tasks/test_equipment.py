"""Previews, drift, actuators, instruments and constraints follow their definitions."""

import math

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.backends.numba.simulator import Simulator
from tests.helpers.episodes import make, random_actions, record


@pytest.mark.parametrize("scenario", ["track", "robust", "operate"])
def test_the_preview_comes_true_and_changes_nothing_else(scenario):
    seen, blind = (record(make("PFR", scenario=scenario, preview=time), 80) for time in (0.7, 0))
    for ahead in range(1, 8):
        assert seen[f"preview:CB_out[{ahead}]"][:-ahead] == approx(seen["setpoints"][ahead:])
    assert len(seen) - len(blind) == 7
    assert all((seen[name] == column).all() for name, column in blind.items())


def test_a_preview_looks_past_the_end_and_is_laid_out_by_output():
    setpoints = {"L_out": [[0, 5.0], [6, 6.0]], "C_out": [[0, 0.5], [4, 0.7]]}
    env = make("BleachingMIMO", setpoints=setpoints, duration=2, preview=4.1).unwrapped
    reading = env.problem.read(env.reset(seed=0)[0])
    assert reading.preview == approx(np.array([[5, 0.5], [5, 0.7], [6, 0.7]]))
    assert env.observation_names[-4:-2] == ["preview:L_out[3]", "preview:C_out[1]"]


def test_times_are_rounded_up_to_samples_with_a_tolerance():
    instruments = {"CB_out": {"delay": 0.1 * 3, "period": 0.21}}
    problem = make("PFR", preview=0.1 * 3, instruments=instruments).unwrapped.problem
    own = problem.instruments[-1]
    assert (problem.sensors.preview, own.delay, own.period) == (3, 3, 3)


def test_drift_is_a_clipped_ornstein_uhlenbeck_process_on_top_of_other_changes():
    keywords = {"drift": {"Tj": {"size": 2, "time": 0.2}}, "disturbances": {"Tj": [[1, 13]]}}
    env = gym.make_vec(
        "dps/HeatExchanger-v0", 3000, scenario="track", sensors={"Tj": True}, **keywords
    )
    rows = [env.reset(seed=0)[0]] + [env.step(np.zeros((3000, 1)))[0] for _ in range(70)]
    added = env.to_physical(np.array(rows))[..., 0] - np.where(np.arange(71) < 50, 10, 13)[:, None]
    assert added[0] == approx(0, abs=1e-6)
    assert added[1].std() == approx(1.2 * math.sqrt(1 - math.exp(-0.2)), rel=0.04)
    assert np.abs(added).max() == approx(2)
    assert np.mean(np.abs(added[40:]) > 2 - 1e-5) == approx(math.erfc(1 / 0.6 / 2**0.5), abs=0.01)
    assert np.corrcoef(added[60], added[70])[0, 1] == approx(math.exp(-1), abs=0.05)


@pytest.mark.parametrize(
    ("name", "parameter"),
    [("BleachingMIMO", "v"), ("Bleaching", "D"), ("Slab", "alpha"), ("RecycleReactor", "r")],
)
def test_a_drifting_coefficient_is_solved_as_well_as_with_new_exponentials(name, parameter):
    benchmark = dpsgym.find_benchmark(name)
    generator = np.random.default_rng(0)
    plant = benchmark.plant
    middle = np.mean(list(benchmark.setpoint_ranges.values()), axis=1)
    solvers = [dpsgym.Solver(plant, benchmark.sample_time, varying=v) for v in ([], [parameter])]
    start = dpsgym.steady_state(plant, setpoints=middle).at(solvers[0].grid.nodes).ravel()
    simulators = [Simulator(s.model) for s in solvers]
    states = [start, start]
    outputs = []
    for _ in range(40):
        values = plant.values()
        inputs = generator.uniform(*plant.bounds)[None]
        values[plant.value_index(parameter)] *= generator.uniform(0.7, 1.3)
        runs = [
            own.run(state, values, inputs) for own, state in zip(simulators, states, strict=True)
        ]
        states, readings = zip(*runs, strict=True)
        outputs.append(readings)
    exact, anchored = np.moveaxis(outputs, 1, 0)
    assert 0 < (np.abs(anchored - exact) / np.ptp(exact, axis=0)).max() < 2e-4


def test_an_actuator_lags_and_is_limited_and_everything_sees_the_applied_input():
    env = make("Slab", scenario="paper", actuators={"u": {"lag": 0.05, "rate": 20}}, move_penalty=2)
    actions = np.repeat([[1.0], [-0.3]], 12, axis=0)
    run = record(env, 24, actions=actions)
    applied = [0.0]
    for (action,) in actions:
        applied.append(applied[-1] + np.clip(2 / 7 * (2 * action - applied[-1]), -0.4, 0.4))
    assert run["inputs"] == approx(applied, abs=1e-6) == run["input:u"]
    ideal = record(make("Slab", scenario="paper"), 24, actions=np.array(applied)[1:, None] / 2)
    assert run["ism"] == approx(ideal["ism"])
    assert run["loss"][-1] - run["ism"][-1] == approx(
        0.02 * 2 * np.sum(np.diff(run["input:u"] / 2) ** 2)
    )


@pytest.mark.parametrize(("delay", "period"), [(5, 3), (0, 4), (2, 1), (6, 2)])
def test_a_reading_is_taken_each_period_and_shows_after_its_delay(delay, period):
    instruments = {"CB_out": {"delay": delay / 10, "period": period / 10}}
    run = record(make("PFR", instruments=instruments), 40)
    steps = np.arange(41)
    taken = np.array(
        [max(t for t in range(0, 41, period) if t + delay <= k or not t) for k in steps]
    )
    assert run["error:CB_out"] == approx(run["setpoints"] - run["outputs"][taken], abs=1e-6)
    assert run["age:CB_out"] == approx((steps - taken) / 10, abs=1e-6)


def test_noise_is_drawn_once_for_each_reading():
    instruments = {"T_back": {"period": 0.06, "noise": 0.05}}
    run = record(make("Slab", scenario="paper", instruments=instruments), 0, actions=[[0]] * 99)
    readings = run["T(0)"][:99].reshape(33, 3)
    assert (readings == readings[:, :1]).all()
    assert readings.std() == approx(0.05 * 4, rel=0.3)
    assert run["error:T_back"] == approx(1 - run["T(0)"], abs=1e-6)
    assert not run["T(0.5)"].any()


def test_a_bias_is_drawn_for_each_sensor_and_episode():
    instruments = {"T": {"bias": [0.01, 0.03]}, "alpha": {"bias": -0.1}}
    sensors = {"T": [0.2, 0.5], "alpha": True}
    env = gym.make_vec(
        "dps/Slab-v0", 500, scenario="paper", sensors=sensors, instruments=instruments
    )
    first = env.to_physical(env.reset(seed=0)[0])
    assert (env.to_physical(env.step(np.zeros((500, 1)))[0]) == first).all()
    assert (first[:, :2].min(), first[:, :2].max()) == approx((0.04, 0.12), abs=1e-3)
    assert abs(np.corrcoef(first[:, :2].T)[0, 1]) < 0.15
    assert first[:, 2] == approx(1 - 0.1 * 0.3)


def test_a_sensor_at_an_outputs_place_is_one_instrument_with_it():
    for name, late in (("T", ["T(0.4)", "T(1)"]), ("T_out", ["T(1)"])):
        prompt, run = (
            record(make("HeatExchanger", instruments=own), 9)
            for own in ({}, {name: {"delay": 0.04}})
        )
        for sensor in ("T(0.4)", "T(1)"):
            assert run[sensor][2:] == approx(
                prompt[sensor][:-2] if sensor in late else prompt[sensor][2:]
            )
        assert run["error:T_out"] == approx(run["setpoints"] - run["T(1)"], abs=1e-6)


def test_cost_is_the_mean_of_the_largest_excess():
    """From T = 2x at a speed of 2, the outlet is the hottest place and follows an exact law."""
    keywords = {"constraints": {"T": [0.5, 2.5]}, "constraint_penalty": 3, "move_penalty": 0.5}
    env = make("HeatExchanger", scenario="paper", **keywords)
    run = record(env, 0, actions=[env.unwrapped.to_action([2.0])] * 20)
    times = np.arange(20)[:, None] * 0.02 + np.linspace(0, 0.02, 201)
    outlet = 10 + (2 * (1 - 2 * times) - 10) * np.exp(-times)
    expected = np.maximum(outlet - 2.5, 0).mean(axis=1) / 4 + 0.5 / 4  # the inlet is at 0
    assert run["cost"] == approx([0, *expected], abs=3e-4)
    totals = env.unwrapped.totals()
    scale = 0.02 * 1.5**2
    assert totals.cost_loss == approx(3 * scale * run["cost"].sum())
    assert run["loss"][-1] == approx(run["ism"][-1] + totals.move_loss + totals.cost_loss)
    assert run["reward"].sum() == approx(-run["loss"][-1] / scale)
    assert totals.time_over == approx(
        {"T <= 2.5": 0.4 * np.mean(outlet > 2.5), "T >= 0.5": 0.4}, abs=0.01
    )
    assert totals.peak_excess == approx({"T <= 2.5": outlet.max() - 2.5, "T >= 0.5": 0.5}, abs=1e-3)
    assert (totals.iae, totals.peak_error) == approx((0.4 * np.abs(outlet - 3).mean(), 1), rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"preview": -1}, "at least 0"),
        ({"preview": True}, "finite number"),
        ({"preview": 1e9}, "limit of 10,000"),
        ({"drift": {"uw": {"size": 1, "time": 1}}}, "Did you mean 'Uw'"),
        ({"drift": {"Uw": 0.02}}, 'such as {"size": 0.02'),
        ({"drift": {"Uw": {"size": 0.02}}}, "needs a size and a time"),
        ({"drift": {"Uw": {"size": 0.02, "time": 0}}}, "greater than 0"),
        ({"disturbances": {"v": [[1, -1]]}}, "reversed.*nearer the nominal"),
        ({"actuators": {"u": {"lags": 1}}}, "Did you mean 'lag'"),
        ({"actuators": {"u": {"rate": 0}}}, "greater than 0"),
        ({"actuators": [0.2, 5]}, "Expected a dict"),
        ({"instruments": {"CB_out": {"delay": 1e12}}}, "limit of 10,000"),
        ({"instruments": {"CB_out": {"period": -1}}}, "at least 0"),
        ({"instruments": {"Tr": {"bias": 3}}}, "a fraction of its range"),
        ({"instruments": {"Tr": {"bias": [0.1, -0.1]}}}, "low under high"),
        ({"instruments": {"CA": {"delay": 1}}}, "no sensor reads.*Tr, Tj, CB_out"),
        ({"constraints": {"Tr": 338}}, r"\[low, high\]"),
        ({"constraints": {"Tr": [None, None]}}, "at most one"),
        ({"constraints": {"Tr": [340, 330]}}, "low under high"),
        ({"constraints": {"CB_ot": [0, 1]}}, "Did you mean 'CB_out'"),
        ({"constraint_penalty": -1}, "at least 0"),
        ({"delay": 0.3}, "Use instruments"),
    ],
)
def test_a_bad_value_names_the_fix(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make("CounterFlowPFR", **keywords)


@pytest.mark.parametrize("name", ["PFR", "BleachingMIMO", "TubularReactor"])
def test_an_observation_can_be_built_from_physical_readings(name):
    env = make(name, scenario="operate").unwrapped
    env.reset(seed=0)
    obs = [env.step(action / 4)[0] for action in random_actions(env, 7)][-1]
    problem = env.problem
    reading = env.problem.read(obs)
    plant = env.problem.plant
    readings = {}
    for (field, _), value in zip(problem.sensors.points, reading.points, strict=True):
        readings.setdefault(plant.field_names[field], []).append(value)
    if name == "PFR":
        readings["CB_out"] = (reading.setpoints - reading.errors)[0]
    given = {"setpoints": reading.setpoints, "inputs": reading.inputs, "ages": reading.ages}
    built = dpsgym.make_observation(problem, readings, preview=reading.preview, **given)
    assert (built.dtype, built) == (np.float32, approx(obs, abs=1e-5))
    held = problem.read(dpsgym.make_observation(problem, readings, **given))
    assert held.preview == approx(reading.setpoints + 0 * reading.preview)
    with pytest.raises(ValueError, match=r"readings lacks \w+\("):
        dpsgym.make_observation(problem, {}, **given)
