"""Inputs that could give a wrong answer in silence, each with its right one."""

import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from support import episode, make
from sympy import Max, Piecewise, exp, sqrt

import dpsgym
from dpsgym import Eq, Field, Input, Parameter, Plant, Resolution, Solver, danckwerts, integral
from dpsgym.agents.finding import fitting_agents
from dpsgym.model.linearity import is_linear

q = Field("q", (0, 1))
u = Input("u", (0.5, 1.5))


def built_in(name):
    return dpsgym.find_benchmark(name).plant


def tube(rate=-q.dx - q, output=None, **keywords):
    return Plant(
        {q: rate}, [Eq(q.at(0), u)], {"y": q.at(1) if output is None else output}, **keywords
    )


def test_the_step_is_stable_with_an_input_at_its_bound():
    hot = Input("T", (300, 400))
    rate = 0.1 * q.dxx - q.dx - 5 * exp(-10000 * (1 / hot - 1 / 350)) * q
    plant = Plant({q: rate}, danckwerts(q, 1, 1, 0.1), {"y": q.at(1)})
    solver = Solver(plant, 0.1)
    start = dpsgym.steady_state(plant, inputs=350).at(solver.grid.nodes)
    final = solver.rollout(start, [400.0] * 10).state
    assert final == approx(dpsgym.steady_state(plant, inputs=400).at(solver.grid.nodes), abs=1e-4)


def test_the_step_is_stable_under_a_feed_far_outside_its_range():
    runs = [episode("Bleaching", "hold", parameters={"L_in": 90}, refine=n).metrics for n in (1, 4)]
    assert not runs[0].runaway
    assert runs[0].ism == approx(runs[1].ism, rel=0.01)


def test_a_rollout_sizes_its_step_for_the_parameters_that_it_is_given():
    solver = Solver(built_in("HeatExchanger"), 0.02)
    run = solver.rollout([2 * solver.grid.nodes], [2.0] * 20, {"H": 250})
    assert run.outputs[-1] == approx(10)


def test_a_root_of_a_field_that_starts_at_zero_is_finite():
    outputs = []
    for root in (sqrt(q), sqrt(Max(q, 0))):
        plant = Plant(
            {q: 0.05 * q.dxx - q.dx - 0.3 * root}, danckwerts(q, u, 1, 0.05), {"y": q.at(1)}
        )
        outputs.append(Solver(plant, 0.1).rollout(np.zeros((1, 24)), np.ones(30)).outputs)
    assert outputs[0] == approx(outputs[1])
    assert outputs[0][-1] == approx((1 - 0.15) ** 2, abs=0.01)


def test_a_steady_state_is_found_where_the_middle_input_has_no_effect():
    power = Input("power", (-30, 30))
    plant = Plant({q: -q.dx + power**2}, [Eq(q.at(0), 0)], {"y": q.at(1)})
    assert np.abs(dpsgym.steady_state(plant, setpoints=4).inputs) == approx(2)


@pytest.mark.parametrize("parameters", [{"Uw": 0.18}, {"v": 1.2}, {"E1": 20200}])
def test_parameters_that_put_some_setpoints_out_of_reach_still_give_an_environment(parameters):
    env = make("CounterFlowPFR", parameters=parameters, duration=2.0)
    for seed in range(8):
        obs, first = env.reset(seed=seed)
        assert env.step(obs[-1:])[4]["outputs"] == approx(first["outputs"], abs=2e-3)
    pi, hold = dpsgym.evaluate(env, ["pi", "hold"], episodes=4, seeds="validation")
    assert pi.ism < hold.ism


def test_only_a_linear_plant_is_taken_for_one():
    assert is_linear(tube(output=q.at(1) - 2 * q.at(0) + integral(q)))
    assert not is_linear(tube(output=q.at(1) / q.at(0)))
    assert not is_linear(tube(-q.dx + Piecewise((1, q < 0.5), (0, True))))


def test_point_values_may_stand_in_limits_and_integrals():
    plant = tube(output=integral((q - q.at(0)) ** 2), limits=[q - q.at(0) <= 1])
    pointwise = Solver(plant, 0.1).pointwise
    states = 3 + np.outer([0.9, 1.1], pointwise.grid.nodes)[:, None]
    assert pointwise.outputs(states[0], plant.values()) == approx(0.81 / 3)
    assert [pointwise.has_run_away(state, plant.values()) for state in states] == [False, True]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tube(Eq(q, -q.dx)), "right-hand side"),
        (lambda: tube(output="q.at(1)"), "must be an expression"),
        (lambda: tube(resolution=50), "must be a Resolution"),
        (lambda: Resolution(-5), "whole number"),
        (lambda: Resolution(50.5), "whole number"),
        (lambda: Resolution(step=-0.1), "greater than 0"),
    ],
)
def test_a_malformed_declaration_names_the_fix(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


def test_a_plant_is_the_same_in_any_unit_of_time():
    times = []
    for rate in (1.0, 1e-11):
        plant = Plant(
            {q: Parameter("D", rate) * q.dxx}, [Eq(q.dx.at(0), 0), Eq(q.at(1), u)], {"y": q.at(0)}
        )
        times.append(
            rate * gym.make(dpsgym.register(plant, "Slow")).unwrapped.problem.settling_time
        )
    assert times[0] == approx(times[1])


@pytest.mark.parametrize("part", [lambda state: state, lambda state: state.fields])
def test_the_true_profiles_can_be_restored(part):
    env = make("CatalyticRod").unwrapped
    finer = make("CatalyticRod", refine=2).unwrapped
    outputs = env.reset(seed=0)[1]["outputs"]
    saved = pickle.loads(pickle.dumps(env.profiles()))
    for own in (env, finer):
        assert own.reset(seed=1, options={"state": part(saved)})[1]["outputs"] == approx(outputs)
    assert (env.profiles().fields["T"] == saved.fields["T"]).all()


def test_a_measured_disturbance_that_will_be_clipped_is_warned_of():
    with pytest.warns(UserWarning, match="Tj leaves 10 ± 15"):
        make("HeatExchanger", sensors={"Tj": True}, disturbances={"Tj": [[1, 40]]})


def test_a_reduced_model_takes_any_array_of_the_right_shape_and_no_other():
    plant = built_in("Slab")
    model = dpsgym.ReducedModel(plant, dpsgym.eigenmodes(plant, 3), 0.02)
    values = plant.values([1.0])
    start = np.array([0.5, -0.25, 0.125])
    expected = model.step(start, values)
    for given in (start.tolist(), start.astype(np.float32), start.repeat(2)[::2]):
        assert (model.step(given, values.repeat(2)[::2]) == expected).all()
    assert (model.step(np.array([start, start]), values) == expected).all()
    for method in (model.step, model.evaluate, model.profiles):
        for arguments in ((start[:2], values), (start, values[:1])):
            with pytest.raises(ValueError, match="must have shape"):
                method(*arguments)


@pytest.mark.parametrize("inputs", [np.full((2, 60), 10.0), [[10.0, np.nan]]])
def test_a_rollout_refuses_inputs_that_are_transposed_or_not_finite(inputs):
    with pytest.raises(ValueError, match="inputs must"):
        Solver(built_in("BleachingMIMO"), 2.0).rollout(np.ones((2, 32)), inputs)


@pytest.mark.parametrize("name", ["pi", "nmpc", "sac"])
def test_an_agent_refuses_another_shape_and_holds_its_input_on_a_nan(name):
    env = make("Slab")
    agent = dpsgym.make_agent(name, env)
    (obs, _) = env.reset(seed=0)
    for wrong in (0.5, obs[:1], np.array([obs, obs])):
        with pytest.raises(ValueError, match="one vector of 5 numbers"):
            agent.act(wrong)
    first = agent.act(obs)
    broken = obs.copy()
    broken[:4] = np.nan
    assert (agent.act(broken), agent.failures) == (approx(obs[-1:]), 1)
    assert agent.act(obs) == first


def test_many_copies_with_many_sensors_are_refused():
    with pytest.raises(ValueError, match="fewer sensors"):
        gym.make_vec("dps/Slab-v0", 2**18, sensors={"T": np.linspace(0, 1, 4096).tolist()})


def test_evaluate_needs_no_more_memory_for_a_longer_episode():
    peaks = []
    for duration in (40, 40, 400):
        make("Slab", duration=duration)
        tracemalloc.start()
        dpsgym.evaluate("Slab", "hold", episodes=1, seeds="validation", duration=duration)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * 18_000  # bytes for each further step


@pytest.mark.parametrize(
    ("name", "scenario"), [("PFR", "operate"), ("Bleaching", "operate"), ("CatalyticRod", "robust")]
)
def test_a_pickled_agent_goes_on_as_the_original(name, scenario):
    env = make(name, scenario=scenario)
    for label in fitting_agents(env.unwrapped.problem):
        agent = dpsgym.make_agent(label, env)
        (obs, _) = env.reset(seed=0)
        for _ in range(4):
            obs = env.step(agent.act(obs))[0]
        twin = pickle.loads(pickle.dumps(agent))
        assert twin.act(obs) == approx(agent.act(obs), abs=1e-6), label
