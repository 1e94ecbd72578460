"""Declarations that could give a wrong value in silence. Each is solved rightly, or refused."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import sympy
from pytest import approx
from support import assert_accurate, make
from sympy import Max, Min, Piecewise, exp, pi, sqrt

import dpsgym
from dpsgym import (
    Benchmark,
    Eq,
    Field,
    Input,
    Parameter,
    Plant,
    Resolution,
    State,
    danckwerts,
    ddx,
    integral,
    norm,
    x,
)
from dpsgym.analysis.steady import SteadySolver

T = Field("T", (0, 1))
u = Input("u", (0, 1))
HELD = [Eq(T.at(0), u), Eq(T.at(1), 0)]
COLD = [Eq(T.at(0), 0), Eq(T.at(1), 0)]


def at_rest(plant):
    """The first output under an input of 1, by the steady solver and by the stepping one."""
    solver = dpsgym.Solver(plant, 0.1)
    stepped = solver.rollout(np.zeros((1, len(solver.grid.nodes))), np.ones(20)).outputs[-1, 0]
    return [dpsgym.steady_state(plant, inputs=1).outputs[0], stepped]


def with_resolution(plant, resolution):
    plant = copy.copy(plant)
    vars(plant)["resolution"] = resolution
    return plant


def peak(place, width):
    return exp(-(((x - place) / width) ** 2) / 2) / (width * sqrt(2 * pi))


@pytest.mark.parametrize("width", [0.002, 0.0001])
def test_a_narrow_source_gives_greens_function(width):
    plant = Plant({T: T.dxx + u * peak(0.37, width)}, COLD, {"y": T.at(0.7)})
    assert at_rest(plant) == approx([0.37 * 0.3] * 2, rel=0.003)


def test_a_narrow_source_whose_place_is_a_parameter_is_found_or_refused():
    def heated(width):
        return Plant({T: T.dxx + u * peak(Parameter("at", 0.37), width)}, COLD, {"y": T.at(0.7)})

    assert at_rest(heated(0.01)) == approx([0.111] * 2, rel=0.003)
    for solve in (lambda p: dpsgym.steady_state(p, inputs=1), lambda p: dpsgym.Solver(p, 0.1)):
        with pytest.raises(ValueError, match=r"too narrow.*plain numbers"):
            solve(heated(0.0001))


WINDOW = (x > 0.4) & (x < 0.46)


@pytest.mark.parametrize(
    "mean",
    [
        integral(Piecewise((T, WINDOW), (0, True))) / 0.06,
        integral(T * Piecewise((1 / 0.06, WINDOW), (0, True))),
        integral(T * (sympy.Heaviside(x - 0.4) - sympy.Heaviside(x - 0.46))) / 0.06,
        integral(Piecewise((T, (x > Parameter("a", 0.4)) & (x < 0.46)), (0, True))) / 0.06,
        integral(T * peak(0.43, 0.001)),
    ],
)
def test_the_mean_over_a_region_is_that_of_a_straight_line(mean):
    assert at_rest(Plant({T: T.dxx}, HELD, {"y": mean})) == approx([0.57] * 2, rel=0.002)


def test_a_zones_formula_is_not_taken_outside_its_zone():
    source = Piecewise((sympy.log(x - 0.4 + T / 10), x > 0.5), (0, True))
    assert np.isfinite(at_rest(Plant({T: T.dxx + source}, HELD, {"y": T.at(0.7)}))).all()


@pytest.mark.parametrize("feed", [0, 1])
def test_a_feed_written_out_for_a_flow_that_can_reverse_is_refused(feed):
    v = Input("v", (-1, 1))
    ends = [Eq(0.05 * T.dx.at(0), v * (T.at(0) - feed)), Eq(T.dx.at(1), 0)]
    with pytest.raises(ValueError, match=r"other direction.*Max\(v, 0\)"):
        Plant({T: 0.05 * T.dxx - v * T.dx}, ends, {"y": T.at(0)})


@pytest.mark.parametrize("is_written_out", [True, False])
def test_a_flow_that_reverses_gives_the_independent_value(is_written_out):
    v = Input("v", (-1, 1))
    advised = [
        Eq(0.05 * T.dx.at(0), Max(v, 0) * (T.at(0) - 1)),
        Eq(0.05 * T.dx.at(1), Min(v, 0) * T.at(1)),
    ]
    # Little has reached the far end by the turn, so it hardly matters what returns from there.
    ends = advised if is_written_out else danckwerts(T, 1, v, 0.05)
    solver = dpsgym.Solver(Plant({T: 0.05 * T.dxx - v * T.dx}, ends, {"y": T.at(0)}), 0.05)
    y = solver.rollout(np.zeros((1, len(solver.grid.nodes))), [1] * 10 + [-1] * 10).outputs[:, 0]
    assert y[-1] == approx(0.434, abs=0.002 if is_written_out else 0.01)  # by a separate solver


def test_closed_walls_may_stop_a_flow_of_either_direction():
    v = Input("v", (-1, 1))
    walls = [Eq(0.5 * T.dx.at(end), v * T.at(end)) for end in (0, 1)]
    solver = dpsgym.Solver(Plant({T: 0.5 * T.dxx - v * T.dx}, walls, {"y": integral(T)}), 0.1)
    outputs = solver.rollout(np.full((1, len(solver.grid.nodes)), 0.5), [1, -1] * 5).outputs
    assert outputs == approx(0.5, abs=0.002)


def test_a_fed_flow_is_not_reversed_by_a_keyword():
    with pytest.raises(ValueError, match=r"v = -0\.01.*reversed"):
        make("Bleaching", mismatch={"v": -0.01})


def lake(bed):
    h = Field("h", (0.5, 1.3))
    q = Field("q", (-0.2, 0.2))
    momentum = -ddx(q**2 / h + 9.81 * h**2 / 2) - 9.81 * h * ddx(bed) - 0.5 * q
    ends = [Eq(h.at(0), Input("u", (0.9, 1.1))), Eq(q.at(10), 0)]
    return Plant(
        {h: -ddx(q), q: momentum}, ends, {"y": h.at(10)}, length=10, resolution=Resolution(95)
    )


def test_still_water_over_a_step_is_refused_and_over_a_smooth_one_stays_still():
    with pytest.raises(ValueError, match="Smooth the step"):
        lake(Piecewise((0, x < 5), (0.3, True)))
    lake(Piecewise((0, x < 5), (0.06 * (x - 5), True)))  # a bend is no step
    solver = dpsgym.Solver(lake(0.3 * (1 + sympy.tanh((x - 5) / 0.5)) / 2), 0.5)
    depth = 1 - 0.15 * (1 + np.tanh((solver.grid.nodes - 5) / 0.5))
    assert np.abs(solver.rollout([depth, 0 * depth], np.ones(80)).state[1]).max() < 0.004


def test_a_diffusivity_that_jumps_outside_ddx_is_refused_and_both_pieces_of_advice_hold():
    k = Piecewise((1, x < 0.5), (4, True))
    with pytest.raises(ValueError, match=r"ddx\(k \* T.dx\).*heat capacity"):
        Plant({T: k * T.dxx}, HELD, {"y": T.at(0.5)})
    for rate, middle in [(ddx(k * T.dx), 0.2), (ddx(4 * T.dx) / k, 0.5)]:
        assert at_rest(Plant({T: rate}, HELD, {"y": T.at(0.5)})) == approx([middle] * 2, rel=0.002)


def test_a_freezing_front_in_enthalpy_form_is_refused_and_the_advice_places_it():
    H = Field("H", (-1, 2))
    cold = Input("u", (-1, -0.2))
    rate = ddx(ddx(Min(H, 0) + Max(H - 1, 0)))
    with pytest.raises(ValueError, match="latent heat"):
        Plant({H: rate}, [Eq(H.at(0), cold), Eq(H.at(1), 1.5)], {"y": integral(H)})
    V = Field("V", (-1, 1))
    rate = ddx(V.dx) / (1 + exp(-((V / 0.1) ** 2)) / (0.1 * sqrt(pi)))
    solid = integral((1 - sympy.tanh(V / 0.1)) / 2)
    plant = Plant({V: rate}, [Eq(V.at(0), cold), Eq(V.at(1), 0.5)], {"solid": solid})
    assert dpsgym.steady_state(plant, inputs=-0.75).outputs == approx([0.6], abs=0.002)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: {"y": integral(Piecewise((T, x < 0.5)))}, r"\(0, True\)"),
        (lambda: {"y": Piecewise((T.at(0.5), u > 0.5))}, r"\(0, True\)"),
        (lambda: {"y": integral(T / x)}, "infinite at x = 0"),
        (lambda: {"y": integral(T / (1 - x) ** 2)}, "infinite at x = 1"),
        (lambda: {"y": State("tank", (0, 1)).dx}, "tank is a State"),
        (lambda: {"y": State("tank", (0, 1)).at(1)}, "tank is a State"),
    ],
)
def test_what_has_no_value_is_refused_when_it_is_declared(declare, message):
    with pytest.raises(ValueError, match=message):
        Plant({T: T.dxx}, HELD, declare())


def test_cases_that_cover_the_plant_need_no_last_one():
    plant = Plant({T: T.dxx}, HELD, {"y": integral(Piecewise((T, x < 0.5), (0, x <= 1)))})
    assert dpsgym.steady_state(plant, inputs=1).outputs == approx([0.375], rel=1e-3)


def decaying(k, name):
    plant = Plant({T: T.dxx - k * T}, HELD, {"y": T.at(0.5)}, resolution=Resolution(15))
    return dpsgym.register(Benchmark(name, plant, 0.02, 0.5, {}, {"y": (0.1, 0.3)}))


def drawn(env_id, **keywords):
    env = gym.make(env_id, **keywords).unwrapped
    values = np.concatenate([env.draw(seed).parameters for seed in range(50)])
    return values.min(), values.max()


def test_a_parameter_keeps_its_sign_unless_its_spread_or_its_bounds_say_otherwise():
    kept = decaying(Parameter("k", 1, spread=0.5), "Kept")
    assert drawn(kept, scenario="shift") == approx((0.01, 2.25), abs=0.01)
    assert drawn(kept, drift={"k": {"size": 3}})[0] == 0.01
    assert drawn(kept, mismatch={"k": -1}) == (-1.5, -0.5)
    assert drawn(decaying(Parameter("k", 1, spread=1), "Reaching"), scenario="shift")[0] < -1
    free = decaying(Parameter("k", 1, spread=0.5, bounds=(None, None)), "Free")
    assert drawn(free, scenario="shift")[0] < -0.2


def test_stated_bounds_hold_in_every_scenario_and_refuse_values_past_them():
    env_id = decaying(Parameter("k", 1, spread=2, bounds=(0, 2)), "Bounded")
    for scenario in ("operate", "shift"):
        assert drawn(env_id, scenario=scenario) == (0, 2)
    low, high = drawn(env_id, scenario="robust")
    assert 0 < low < 0.1 < 1.9 < high < 2
    for keyword in ("mismatch", "parameters"):
        with pytest.raises(ValueError, match="k cannot be 3, outside its bounds"):
            gym.make(env_id, **{keyword: {"k": 3}})
    with pytest.raises(ValueError, match="outside its bounds"):
        Parameter("k", -1, bounds=(0, None))


def test_the_canals_offtake_never_flows_backward():
    env = make("Canal", scenario="shift").unwrapped
    column = env.problem.plant.parameter_names.index("offtake")
    assert min(env.draw(seed).parameters[:, column].min() for seed in range(30)) == approx(0.017)


def test_a_batch_of_rollouts_is_each_of_them_and_another_shape_is_refused():
    solver = make("Slab").unwrapped.batch.solver
    state = np.zeros((1, len(solver.grid.nodes)))
    plans = np.random.default_rng(0).uniform(*solver.plant.bounds, (8, 5, 1))
    states = state + np.arange(8)[:, None, None] / 8
    for first, each in [(state, [state] * 8), (states, states)]:
        batch = solver.rollout(first, plans)
        alone = [solver.rollout(*pair) for pair in zip(each, plans, strict=True)]
        np.testing.assert_array_equal(batch.outputs, [rollout.outputs for rollout in alone])
        np.testing.assert_array_equal(batch.state, [rollout.state for rollout in alone])
    with pytest.raises(ValueError, match=r"not the shape \(100, 2\)"):
        solver.rollout(state, np.zeros((100, 2)))


def test_a_rollout_names_a_state_or_a_flow_that_would_give_nan():
    solver = make("SolarField").unwrapped.batch.solver
    state = np.full((2, len(solver.grid.nodes)), 200.0)
    with pytest.raises(ValueError, match="state must be finite"):
        solver.rollout(state * np.nan, [0.5])
    with pytest.raises(ValueError, match=r"q = -0\.01"):
        solver.rollout(state, [0.5, -0.01])
    assert np.isfinite(solver.rollout(state, [0.1, 1.3]).outputs).all()


def test_the_nearest_steady_state_is_found_from_a_bound_of_zero():
    solver = SteadySolver(Plant({T: T.dxx}, HELD, {"y": T.at(0.5) * (0.8 - T.at(0.5))}))
    solver.for_inputs(np.zeros(1))
    assert solver._nearest(np.array([0.2])).inputs == approx([0.8], abs=0.01)


@pytest.mark.parametrize("bound", [1, 50])
def test_a_plant_whose_steady_states_lie_far_out_of_its_range_starts_within_it(bound):
    v = Field("v", (-1, 1))
    end = Input("u", (-bound, bound))
    rate = v.dxx + 50 * sympy.chebyshevt(8, x) * v
    plant = Plant({v: rate}, [Eq(v.dx.at(0), 0), Eq(v.at(1), end)], {"size": norm(v)})
    assert dpsgym.steady_state(plant, setpoints=0).profiles == approx(0, abs=1e-9)
    env = gym.make(dpsgym.register(plant, "Chebyshev"), scenario="operate")
    assert 0 < max(env.reset(seed=seed)[1]["outputs"][0] for seed in range(10)) < 1


def response(name, resolution, first, inputs):
    benchmark = dpsgym.find_benchmark(name)
    solver = dpsgym.Solver(with_resolution(benchmark.plant, resolution), benchmark.sample_time)
    start = dpsgym.steady_state(benchmark.plant, inputs=first).at(solver.grid.nodes)
    return solver.rollout(start, inputs).outputs[:, 0]


def test_finite_volumes_are_of_second_order_on_the_hot_spot_between_its_kinks():
    """A step of a jacket sends a kink along the flow, which is at the outlet every tenth sample."""
    steps = [340] * 3, np.random.default_rng(0).uniform(300, 360, (8, 3)).repeat(10, axis=0)
    exact = response("HotSpotReactor", Resolution(960, 1 / 96), *steps)
    found = [
        response("HotSpotReactor", Resolution(n, method="finite-volume"), *steps)
        for n in (47, 95, 191)
    ]
    errors = np.abs(found - exact)[:, 5::10].max(axis=1)
    assert (errors[:-1] / errors[1:] > 4).all()
    assert_accurate(found[-1], exact)


@pytest.mark.parametrize("hold", [3, 7, 15])
def test_the_aerosol_reactor_is_accurate_under_steps_of_any_length(hold):
    steps = [1.1], np.random.default_rng(hold).uniform(0.95, 1.3, 12).repeat(hold)
    stated = dpsgym.find_benchmark("AerosolReactor").plant.resolution
    exact = response("AerosolReactor", Resolution(960, 1 / 960), *steps)
    assert_accurate(response("AerosolReactor", stated, *steps), exact)


@pytest.mark.parametrize(
    ("top", "setpoints", "status"), [(1, (0.1, 0.4), 0), (0.2, (0.1, 0.4), 1), (1, (0.1, 0.7), 1)]
)
def test_check_fails_on_a_field_out_of_range_or_a_setpoint_out_of_reach(
    top, setpoints, status, cli, tmp_path
):
    (tmp_path / "rod.py").write_text(
        "from dpsgym import Benchmark, Eq, Field, Input, Plant\n"
        f"T, u = Field('T', (0, {top})), Input('u', (0, 1))\n"
        "plant = Plant({T: T.dxx}, [Eq(T.at(0), u), Eq(T.at(1), 0)], {'y': T.at(0.5)})\n"
        f"rod = Benchmark('Rod', plant, 0.05, 0.5, {{}}, {{'y': {setpoints}}})\n"
    )
    assert cli("check", "rod.py:rod")[0] == status
