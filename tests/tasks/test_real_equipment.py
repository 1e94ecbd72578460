"""Each key of `actuators` and `instruments` gives the answer that is worked out by hand.

Slab's experiment has a sample of 0.02, and one input in [-2, 2] that starts at 0. Nothing in it is
random, and its sensors have a range of 4.
"""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.agents.policy import trained_for
from dpsgym.agents.policy_agent import PolicyAgent
from tests.helpers.episodes import make, record

DT = 0.02
COMMANDS = [1.0, 1.0, 1.1, 1.3, -2.0, 2.0]


def keywords_for(place, part, settings):
    return {part: settings} if place == "declared" else {"hidden": {part: settings}}


def felt_inputs(commands, **keywords):
    """Return the inputs that the plant gets, after checking that it does respond to those."""
    env = make("Slab", "paper", **keywords)
    env.reset(seed=0)
    inputs = []
    for command in commands:
        *_, info = env.step(np.float32([command / 2]))
        inputs.append(env.unwrapped.truth().values[0])
    ideal = record(make("Slab", "paper"), 0, actions=np.array(inputs)[:, None] / 2)
    assert info["ism"] == approx(ideal["ism"][-1], rel=1e-6)
    return inputs


@pytest.mark.parametrize("place", ["declared", "hidden"])
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"delay": 0.04}, [0, 0, 1, 1, 1.1, 1.3]),
        ({"gain": 1.5}, [1.5, 1.5, 1.65, 1.95, -2, 2]),
        ({"gain": 0.5}, [0.5, 0.5, 0.55, 0.65, -1, 1]),
        ({"offset": -0.5}, [0.5, 0.5, 0.6, 0.8, -2, 1.5]),
        ({"offset": [[0.04, 0.2], [0.08, 1.0]]}, [1, 1, 1.3, 1.5, -1, 2]),
        ({"stiction": 0.25}, [1, 1, 1, 1.3, -2, 2]),
        # With p = u / 2, the plant gets u + curve p², since the curve's value at 0 is subtracted.
        ({"curve": -0.4}, [0.9, 0.9, 0.979, 1.131, -2, 1.6]),
        ({"lag": 0.02}, [0.5, 0.75, 0.925, 1.1125, -0.44375, 0.778125]),
        ({"rate": 20}, [0.4, 0.8, 1.1, 1.3, 0.9, 1.3]),
        # The positions are 0, 0.5, 0.75, 0.875, 1.0875 and -0.45625.
        (
            {
                "delay": 0.02,
                "stiction": 0.25,
                "lag": 0.02,
                "curve": 0.4,
                "gain": 1.5,
                "offset": 0.1,
            },
            [0.1, 0.8875, 1.309375, 1.52734375, 1.9086484, -0.5531504],
        ),
    ],
)
def test_what_an_actuator_makes_of_its_commands(place, settings, expected):
    keywords = keywords_for(place, "actuators", {"u": settings})
    assert felt_inputs(COMMANDS, **keywords) == approx(expected, abs=1e-6)


def test_a_gain_and_a_curve_act_about_the_starting_input_and_so_are_no_load():
    env = make("PFR", hidden={"actuators": {"Tj": {"gain": 2, "curve": 0.5}}})
    start = env.reset(seed=3)[1]["inputs"]
    assert abs(start - 360) > 5
    env.step(env.unwrapped.to_action(start))
    assert env.unwrapped.truth().values[0] == approx(start, abs=1e-4)

    position = (start + 1 - 360) / 40
    curved = 1 + 40 * 0.5 * (position**2 - (position - 1 / 40) ** 2) / 2
    env.step(env.unwrapped.to_action(start + 1))
    assert env.unwrapped.truth().values[0] == approx(start + 2 * curved, abs=1e-4)


@pytest.mark.parametrize("lag", [0.005, 0.03, 0.1])
def test_the_mean_delay_of_a_lag_is_the_lag(lag):
    step_response = felt_inputs([1.0] * 99, actuators={"u": {"lag": lag}})
    assert DT * np.sum(1 - np.array(step_response)) == approx(lag, rel=1e-5)


def test_hidden_equipment_follows_the_declared_and_only_the_declared_is_seen_and_charged():
    declared = {"actuators": {"u": {"lag": 0.02}}, "move_penalty": 2}
    hidden = {"actuators": {"u": {"delay": 0.02, "gain": 2}}}
    inputs = felt_inputs([1.0] * 4, hidden=hidden, **declared)
    assert inputs == approx([0, 1, 1.5, 1.75])

    env = make("Slab", "paper", hidden=hidden, **declared)
    run = record(env, 0, actions=[[0.5]] * 4)
    assert run["inputs"] == approx([0, 0.5, 0.75, 0.875, 0.9375]) == run["input:u"]
    moves = np.diff(run["inputs"]) / 2
    assert env.unwrapped.totals().move_loss == approx(DT * 2 * np.sum(moves**2))


def readings(**keywords):
    env = make("Slab", "paper", **keywords)
    return record(env, 0, actions=[[0.8]] * 20)["T(0.5)"]


def lagged(values, share):
    output = [values[0]]
    for value in values[1:]:
        output.append(output[-1] + share * (value - output[-1]))
    return np.array(output)


@pytest.mark.parametrize("place", ["declared", "hidden"])
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"lag": 0.06}, lambda true: lagged(true, 1 / 4)),
        ({"resolution": 0.05}, lambda true: 0.05 * np.round(true / 0.05)),
        ({"drift": -0.5}, lambda true: true - 0.5 * DT * np.arange(21)),
        ({"stuck": 0.1}, lambda true: true[np.minimum(range(21), 5)]),
        ({"delay": 0.04}, lambda true: true[np.maximum(np.arange(21) - 2, 0)]),
        ({"period": 0.06}, lambda true: true[np.arange(21) // 3 * 3]),
        ({"bias": 0.01}, lambda true: true + 0.04),
    ],
)
def test_what_an_instrument_makes_of_the_true_value(place, settings, expected):
    true = readings()
    assert np.ptp(true) > 0.2
    keywords = keywords_for(place, "instruments", {"T": settings})
    assert readings(**keywords) == approx(expected(true), abs=1e-6)


def test_a_hidden_instrument_follows_the_declared_one():
    settings = {"T": {"lag": 0.02, "delay": 0.02, "bias": 0.01}}
    twice_lagged = lagged(lagged(readings(), 1 / 2), 1 / 2)
    expected = twice_lagged[np.maximum(np.arange(21) - 2, 0)] + 0.08
    shown = readings(instruments=settings, hidden={"instruments": settings})
    assert shown == approx(expected, abs=1e-6)


@pytest.mark.parametrize("scenario", ["track", "operate"])
def test_hidden_equipment_changes_nothing_that_an_agent_is_told(scenario):
    hidden = {
        "actuators": {"Tj": {"delay": [0.1, 0.5], "lag": 0.3, "gain": 2, "offset": 3}},
        "instruments": {"CB_out": {"delay": 0.7, "period": 0.3}, "Tr": {"noise": 0.1, "lag": 1}},
    }
    plain = make("PFR", scenario).unwrapped
    env = make("PFR", scenario, hidden=hidden).unwrapped
    assert env.problem == plain.problem
    assert repr(env.problem) == repr(plain.problem)
    assert env.observation_space == plain.observation_space
    assert env.observation_names == plain.observation_names


def test_every_number_may_be_a_range():
    actuator = {
        "delay": [0.1, 0.3],
        "gain": [0.5, 2],
        "offset": [-2, 2],
        "stiction": [0.1, 0.2],
        "curve": [-0.2, 0.3],
    }
    sensor = {"lag": [0.1, 0.2], "resolution": [0.01, 0.02], "drift": [-1, 2], "stuck": [3, 4]}
    env = make("PFR", actuators={"Tj": actuator}, instruments={"Tr": sensor}).unwrapped
    draws = [env.draw(seed) for seed in range(200)]
    ranges = {
        "actuator_delays": [1, 3],
        "gains": [0.5, 2],
        "offsets": [-2, 2],
        "stictions": [0.1, 0.2],
        "curves": [-0.2, 0.3],
        "sensor_lags": [0.1, 0.2],
        "resolutions": [0.01, 0.02],
        "sensor_drifts": [-1, 2],
        "stuck_times": [3, 4],
    }
    for name, (low, high) in ranges.items():
        values = [getattr(draw, name).flat[0] for draw in draws]
        assert [min(values), max(values)] == approx([low, high], abs=0.04 * (high - low)), name


def test_names_tell_samples_from_times():
    problem = make("PFR", "operate", actuators={"Tj": {"delay": 0.3}}).unwrapped.problem
    analyser = problem.instruments[-1]
    assert (analyser.delay, analyser.delay_samples, analyser.period_samples) == (2, 2, 2)
    assert (problem.actuators[0].delay_samples, problem.actuators[0].delay_time) == approx((3, 0.3))
    given_back = {"CB_out": {"delay": analyser.delay_time, "period": analyser.period_time}}
    again = make("PFR", "operate", instruments=given_back).unwrapped.problem
    assert again.instruments[-1] == analyser


def test_the_same_age_is_the_same_number_whatever_the_delay_is():
    usual = make("PFR", "operate").unwrapped.problem.sensors
    for delay in ([0.2, 0.4], 0.4):
        env = make("PFR", "operate", instruments={"CB_out": {"delay": delay}})
        assert env.unwrapped.problem.sensors == usual


def test_a_policy_reads_an_age_as_in_its_training_even_where_the_scale_must_differ():
    trained_in = make("PFR", "operate").unwrapped.problem
    slow = make("PFR", "operate", instruments={"CB_out": {"delay": 4.0}}).unwrapped.problem
    assert slow.sensors.scales != trained_in.sensors.scales
    policy = dpsgym.make_agent("dpc", trained_in).policy
    policy = replace(policy, about=policy.about | {"trained_for": trained_for(trained_in)})

    def actions(problem):
        agent = PolicyAgent(problem, policy)
        readings = {"Tr": [325, 326, 327, 328, 329], "CB_out": 0.8}
        given = {"setpoints": [0.9], "inputs": [360]}
        return [
            agent.act(dpsgym.make_observation(problem, readings, ages=[age], **given))
            for age in (0.2, 0.3, 0.2, 0.5)
        ]

    assert actions(slow) == approx(np.array(actions(trained_in)), abs=1e-5)


def test_an_output_that_is_left_out_of_the_weights_keeps_its_default():
    default = make("BleachingMIMO").unwrapped.problem.weights
    assert make("BleachingMIMO", weights={"L_out": 3}).unwrapped.problem.weights == (3, default[1])
    benchmark = replace(dpsgym.find_benchmark("BleachingMIMO"), weights={})
    low, high = benchmark.scaling_ranges[1]
    assert benchmark.error_weights({"L_out": 1}) == approx((1, 4 / (high - low) ** 2))


def test_the_same_violation_and_the_same_ramp_cost_the_same_at_any_sample_time():
    keywords = {"constraints": {"T": [None, 0.2]}, "constraint_penalty": 3, "move_penalty": 2}
    totals = []
    for steps in (50, 100):
        env = make("Slab", "paper", sample_time=1 / steps, **keywords)
        run = record(env, 0, actions=np.arange(1, steps + 1)[:, None] / steps)
        parts = env.unwrapped.totals()
        totals.append([parts.cost_loss, parts.move_loss, run["cost"].sum()])
    assert totals[1] == approx(totals[0], rel=0.02)


@pytest.mark.parametrize("option", ["parameters", "Uw", "mismatch"])
def test_reset_refuses_parameters_and_names_mismatch(option):
    with pytest.raises(ValueError, match="mismatch"):
        make("PFR").reset(options={option: {"Uw": 0.22}})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"actuators": {"Tj": {"gain": 0}}}, "gain of Tj must be greater than 0"),
        ({"actuators": {"Tj": {"delay": -1}}}, "at least 0"),
        ({"actuators": {"Tj": {"delay": 1e9}}}, "limit of 10,000"),
        ({"actuators": {"Tj": {"curve": 1.5}}}, "curve of Tj"),
        ({"actuators": {"Tj": {"stiction": 500}}}, "stiction of Tj"),
        ({"actuators": {"Tj": {"offset": [[2, 1], [1, 0]]}}}, "must rise"),
        ({"actuators": {"Tj": {"offset": [[2, 1, 3]]}}}, r"\[time, value\] pairs"),
        ({"actuators": {"Tj": {"offset": [2, -3]}}}, r"give \[\[2, -3\]\]"),
        ({"instruments": {"Tr": {"resolution": -1}}}, "at least 0"),
        ({"instruments": {"Tr": {"drift": float("nan")}}}, "finite"),
        ({"instruments": {"Tr": {"stuck": True}}}, "finite number"),
        ({"hidden": {"actuator": {}}}, "Did you mean 'actuators'"),
        ({"hidden": {"Tj": {"delay": 0.1}}}, "part of hidden"),
        ({"hidden": {"actuators": {"Tj": {"dealy": 0.1}}}}, "Did you mean 'delay'"),
        ({"hidden": {"instruments": {"CA": {"lag": 0.1}}}}, "no sensor reads"),
        ({"margins": -1}, "margins"),
        ({"design": "yes"}, "true or false"),
    ],
)
def test_a_bad_value_names_the_fix(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make("PFR", **keywords)
