"""The solver's step is stable and finite at extreme inputs, parameters and states."""

import numpy as np
from pytest import approx
from sympy import Max, exp, sqrt

import dpsgym
from dpsgym import Field, Input, Plant, Solver, danckwerts
from tests.helpers.catalogue import built_in
from tests.helpers.episodes import episode

q = Field("q", (0, 1))
u = Input("u", (0.5, 1.5))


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
