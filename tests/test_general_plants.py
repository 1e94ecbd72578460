"""What a declaration can say beyond local equations, and all that follows from it."""

import copy
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx
from support import TEXTBOOK, mostly_slow, play, random_actions, textbook
from sympy import Piecewise, cos, pi

import dpsgym
from dpsgym import (
    Eq,
    Field,
    Input,
    Plant,
    Resolution,
    Solver,
    State,
    ddx,
    integral,
    running_integral,
    x,
)
from dpsgym.analysis.steady import NoSteadyState

pytestmark = pytest.mark.filterwarnings("error::dpsgym.AccuracyWarning")

q = Field("q", (0, 2))
u = Input("u", (0.5, 1.5))
VALIDATION = {"episodes": 1, "seeds": "validation"}
TRACK = {"scenario": "track", **VALIDATION}
QUICK = ["recycle_tank", "radiating_slab", "layered_wall", "backstepping", "battery_particle"]


def registered(name):
    return dpsgym.register(textbook(name), name)


@pytest.mark.parametrize("name", mostly_slow(TEXTBOOK, *QUICK))
def test_a_textbook_plant_passes_its_check_and_runs_in_batches_and_copies(name):
    env_id = registered(name)
    report = dpsgym.check(env_id)
    assert (report["solver"], report["setpoints_reachable"]) == ("finite-volume", True)
    assert report["grid_error"]["within_limits"]
    assert report["stable"] == (name not in ("backstepping", "battery_particle"))
    assert not any(report["agents"][a] for a in ("hold", "pi", "pid", "fd-mpc", "nmpc", "oracle"))
    assert report["agents"]["cbmpc"]
    env = gym.make(env_id, scenario="operate")
    batch = gym.make_vec(env_id, 2, scenario="operate")
    check_env(env.unwrapped, skip_render_check=True)
    actions = 0.3 * random_actions(env, 6)
    env.reset(seed=1), batch.reset(seed=0)
    first = play(env, actions[:3])
    twin = copy.deepcopy(env)
    rest = play(env, actions[3:])
    assert (play(twin, actions[3:]) == rest).all()
    together = [batch.step(np.array([-action, action]))[0][1] for action in actions]
    assert (np.vstack([first, rest])[:, :-2] == together).all()


@pytest.mark.parametrize("name", QUICK)
def test_untuned_agents_control_a_textbook_plant(name):
    env_id = registered(name)
    hold, pi, nmpc, oracle = dpsgym.evaluate(env_id, ["hold", "pi", "nmpc", "oracle"], **TRACK)
    assert nmpc.ism < 1.2 * oracle.ism < hold.ism
    assert pi.ism < hold.ism or name == "backstepping"
    hold, *others = dpsgym.evaluate(env_id, ["hold", "fd-mpc", "nmpc"], **VALIDATION)
    assert max(result.loss for result in others) < 0.3 * hold.loss


def test_a_lumped_state_and_a_measurement_go_by_name():
    env = gym.make(
        registered("recycle_tank"),
        scenario="track",
        sensors={"tank": True, "holdup": True},
        render_mode="rgb_array",
    )
    plant = env.unwrapped
    assert plant.observation_names[:2] == ["tank", "holdup"]
    obs, _ = env.reset(seed=0, options={"state": {"tank": 0.9, "c": [0, 1]}})
    assert plant.to_physical(obs)[:2] == approx([0.9, 0.5], abs=1e-6)
    obs = env.step(obs[-1:])[0]
    kept = plant.profiles()
    assert plant.to_physical(obs)[1] == approx(np.trapezoid(kept.fields["c"], kept.x), rel=1e-3)
    assert env.render().ndim == 3
    assert env.reset(seed=5, options={"state": kept})[0][:2] == approx(obs[:2])
    assert gym.make(env.spec.id, sensors="full").unwrapped.observation_names.count("tank") == 1
    with pytest.raises(ValueError, match="tank takes True or False"):
        gym.make(env.spec.id, sensors={"tank": [0.5]})


def test_the_filter_learns_a_disturbance_from_a_measurement_alone():
    benchmark = dataclasses.replace(
        dpsgym.find_benchmark(registered("recycle_tank")), unmeasured=["product"]
    )
    blind, seeing = (
        dpsgym.evaluate(
            benchmark,
            "nmpc",
            scenario="robust",
            mismatch={"k": 1.1},
            sensors=sensors,
            duration=10,
            **VALIDATION,
        )[0]
        for sensors in ({}, {"holdup": True})
    )
    assert seeing.ism < 0.6 * blind.ism


def test_the_linearisation_holds_a_lumped_state_once_and_has_the_exact_gain():
    steady = dpsgym.steady_state(
        textbook("recycle_tank"), inputs=1.5
    )  # then c(0) = 1 and c(1) = 1/2
    model = dpsgym.linearise(textbook("recycle_tank"), steady)
    assert steady.at([0, 0.5, 1]) == approx(
        np.array([[1, 2 / 3, 0.5], [0.5] * 3, [np.log(2)] * 3]), abs=3e-4
    )
    assert [name for name in model.states if not name.startswith("c[")] == ["tank"]
    assert model.D - model.C @ np.linalg.solve(model.A, model.B) == approx(1 / 7, rel=2e-3)


def test_running_integrals_nest_with_integrals_and_point_values():
    # The speed is 1 + x where q = u / (1 + x), which is therefore at rest.
    speed = 1 + running_integral(1 / q / (1 + x)) / integral(1 / q / (1 + x))
    outputs = {"end": q.at(1), "twice": integral(running_integral(q - q.at(0)))}
    steady = dpsgym.steady_state(Plant({q: -ddx(speed * q)}, [Eq(q.at(0), u)], outputs), inputs=1)
    assert steady.outputs == approx([0.5, 2 * np.log(2) - 1.5], abs=3e-4)


def test_a_slope_can_be_an_output_of_the_fast_solver():
    ends = [Eq(q.at(0), 0), Eq(q.at(1), u)]
    plant = Plant({q: q.dxx - q}, ends, {"flux": q.dx.at(0), "middle": q.dx.at(0.5)})
    assert dpsgym.Solver(plant, 0.1).method == "spectral"
    assert dpsgym.steady_state(plant, inputs=1).outputs == approx(np.cosh([0, 0.5]) / np.sinh(1))


def test_conditions_that_couple_two_fields_are_met_together():
    r = Field("r", (0, 2))
    # Two rods that touch at x = 1, each held at its other end.
    joint = [Eq(q.at(1), r.at(1)), Eq(q.dx.at(1), -3 * r.dx.at(1))]
    rods = Plant({q: q.dxx, r: r.dxx}, [Eq(q.at(0), u), Eq(r.at(0), 0), *joint], {"y": q.at(1)})
    assert dpsgym.steady_state(rods, inputs=1).outputs == approx(0.25)
    mixed = [Eq(q.at(0) + r.at(0), u), Eq(r.at(0), 3 * q.at(0))]
    solver = Solver(Plant({q: -q.dx, r: -2 * r.dx}, mixed, {"y": r.at(1)}), 0.2)
    assert solver.rollout(solver.pointwise.typical(), np.ones(10)).outputs[-1] == approx(0.75)


def test_a_flux_is_conserved_where_the_speed_jumps():
    speed = Piecewise((1, x < 0.3), (2, True))
    plant = Plant({q: -ddx(speed * q)}, [Eq(q.at(0), u)], {"y": q.at(1)})
    assert dpsgym.steady_state(plant, inputs=1).at([0.1, 0.29, 0.31, 1])[0] == approx(
        [1, 1, 0.5, 0.5], abs=1e-3
    )


def test_an_insulated_rod_has_steady_states_by_setpoint_alone():
    heat = Input("heat", (0, 2))
    cool = Input("cool", (0, 2))
    rod = Plant(
        {q: q.dxx + heat * (1 + cos(pi * x)) - cool},
        [Eq(q.dx.at(0), 0), Eq(q.dx.at(1), 0)],
        {"y": q.at(1)},
    )
    steady = dpsgym.steady_state(rod, setpoints=0.7)
    assert (steady.outputs[0], steady.inputs[0]) == approx((0.7, steady.inputs[1]))
    with pytest.raises(NoSteadyState, match="integrate"):
        dpsgym.steady_state(rod, inputs=[0.5, 1.5])
    env_id = dpsgym.register(rod, "InsulatedRod")
    assert dpsgym.check(env_id)["integrates"]
    hold, *others = dpsgym.evaluate(env_id, ["hold", "pi", "pid", "nmpc"], **VALIDATION)
    assert max(result.ism for result in others) < 0.5 * hold.ism


def test_an_output_that_holds_an_input_answers_at_once():
    env = gym.make(registered("battery_particle"), scenario="track", sample_time=0.01, duration=1)
    _, first = env.reset(seed=0)
    rise = env.step(np.ones(1))[4]["outputs"] - first["outputs"]
    assert 0.0514 * np.arcsinh(3 / 20) < rise[0] < 0.02


def test_the_general_solver_is_of_second_order_and_takes_a_stiff_source():
    tank = State("tank", (0, 2))
    errors = []
    for intervals in (23, 47, 95):
        plant = Plant(
            {q: 0.1 * q.dxx - q.dx, tank: 1e4 * (q.at(0.5) - tank)},
            [Eq(q.at(0), u), Eq(q.at(1), 0)],
            {"y": tank},
            resolution=Resolution(intervals, 0.01),
        )
        solver = Solver(plant, 1.0)
        found = solver.rollout(solver.pointwise.typical(), np.ones(10)).outputs[-1, 0]
        errors.append(abs(found - 1 / (1 + np.exp(-5))))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == approx([2, 2], abs=0.4)
