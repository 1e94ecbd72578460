"""Fields that vary across a body give the textbook's solutions."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import sympy
from pytest import approx
from scipy.integrate import solve_ivp

import dpsgym
from dpsgym import Cylinder, Eq, Field, Input, Parameter, Plant, Resolution, Sheet, Sphere
from dpsgym.model.radial_grid import radial_grid
from dpsgym.model.radial_shapes import fewest_points_across
from tests.helpers.catalogue import flowsheet_example

pytestmark = pytest.mark.filterwarnings("error::dpsgym.AccuracyWarning")

outside = Input("outside", (0.5, 1.5))
modulus = Parameter("modulus", 5.0)


def pellet(body, surface=lambda q: Eq(q.surface, outside), **keywords):
    """A first-order reaction in a body of size 1. Its output is the mean concentration."""
    q = Field("q", (0, 1.5), across=body)
    equations = {q: q.laplacian - modulus**2 * q}
    return Plant(equations, [surface(q)], {"mean": q.mean.at(0.5)}, **keywords)


def mean_at_rest(plant):
    return dpsgym.steady_state(plant, inputs=[1.0]).outputs[0]


@pytest.mark.parametrize(("thiele", "effectiveness"), [(1, 0.9391), (5, 0.4801), (20, 0.1425)])
def test_a_sphere_has_the_known_effectiveness_factor(thiele, effectiveness):
    plant = pellet(Sphere(1)).with_parameters({"modulus": thiele})
    assert mean_at_rest(plant) == approx(effectiveness, abs=1e-4)


@pytest.mark.parametrize(
    ("body", "effectiveness"),
    [(Sheet(1), np.tanh(5) / 5), (Cylinder(1), 2 * scipy.special.i1(5) / 5 / scipy.special.i0(5))],
)
def test_a_sheet_and_a_cylinder_have_theirs(body, effectiveness):
    assert mean_at_rest(pellet(body)) == approx(effectiveness, rel=1e-5)


def test_the_size_of_a_body_may_be_a_parameter():
    plant = pellet(Sphere(Parameter("radius", 1.0))).with_parameters({"radius": 0.2})
    assert mean_at_rest(plant) == approx(0.9391, abs=1e-4)


def test_a_nonlinear_condition_at_the_surface_is_met():
    plant = pellet(Sheet(1), lambda q: Eq(q.dr.surface, 3 * (outside - q.surface**4)))
    slope = 5 * np.tanh(5)  # at the surface, over the value there
    surface = scipy.optimize.brentq(lambda value: slope * value - 3 * (1 - value**4), 0, 1)
    assert mean_at_rest(plant) == approx(surface * slope / 25, rel=1e-5)


@pytest.mark.parametrize(("graetz", "outlet"), [(0.02, 0.7014), (0.1, 0.3942), (0.3, 0.1220)])
def test_plug_flow_past_a_cold_wall_has_the_known_mean_at_its_outlet(graetz, outlet):
    T = Field("T", (0, 1), across=Cylinder(1))
    inlet = Input("inlet", (0, 1))
    plant = Plant(
        {T: -T.dx + Parameter("graetz", graetz) * T.laplacian},
        [Eq(T.at(0), inlet), Eq(T.surface, 0)],
        {"outlet": T.mean.at(1)},
    )
    assert mean_at_rest(plant) == approx(outlet, abs=2e-4)


def test_the_adsorber_breaks_through_as_its_laplace_transform_says():
    solver = dpsgym.Solver(flowsheet_example("adsorber"), sample_time=500.0)
    clean = np.zeros((len(solver.plant.fields), len(solver.grid.nodes)))
    outlet = solver.rollout(clean, np.ones((26, 1))).outputs[:, 0]
    samples = np.array([3000, 5000, 7500, 10000, 13000]) // 500
    assert outlet[samples] == approx([0.0354, 0.1944, 0.5276, 0.8021, 0.9517], abs=2e-3)


def test_the_radial_tube_rests_as_a_march_on_fine_rings_does():
    rings = 40
    faces = np.linspace(0, 0.0125, rings + 1)
    width = faces[1]
    areas = np.diff(faces**2) / 2

    def laplacian(values, wall_gradient):
        return np.diff(faces * np.r_[0, np.diff(values) / width, wall_gradient]) / areas

    def slopes(_, state):
        T, c = state.reshape(2, rings)
        rate = 0.4 * np.exp(-13600 * (1 / T - 1 / 625)) * c
        wall_flux = (620 - T[-1]) / (1 / 156 + width / 2 / 0.78)
        heating = 0.78 * laplacian(T, wall_flux / 0.78) + 4e5 * rate
        return np.r_[heating / 1300, 3e-4 * laplacian(c, 0) - rate]

    march = solve_ivp(slopes, (0, 3), np.repeat([620.0, 1.0], rings), "BDF", rtol=1e-8, atol=1e-9)
    plant = flowsheet_example("radial_tube")
    steady = dpsgym.steady_state(plant, inputs={"Tw": 620})
    assert steady.outputs[0] == approx(areas @ march.y[rings:, -1] / areas.sum(), abs=2e-4)
    on_the_axis = steady.at(march.t)[plant.rows_of("T")[0]]
    assert on_the_axis == approx(march.y[0], abs=0.05)


@pytest.mark.parametrize("weighs_surface", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_what_crosses_the_surface_is_conserved(dimension, weighs_surface):
    grid = radial_grid(dimension, 5, weighs_surface)
    assert grid.weights @ grid.laplacian == approx(dimension * grid.gradient[-1], abs=1e-9)


def test_too_few_points_across_are_found_out_and_the_search_takes_more():
    def report(resolution):
        plant = pellet(Sphere(1), resolution=resolution).with_parameters({"modulus": 12})
        return dpsgym.check(dpsgym.Benchmark("Pellet", plant, 0.01, 0.1, {}, {"mean": (0.2, 0.3)}))

    assert report(Resolution(across=2))["grid_error"]["rms"] > 0.02
    found = report(Resolution())
    assert found["points_across"] > 2
    assert found["grid_error"]["rms"] < 0.002


q = Field("q", (0, 1), across=Sphere(1))
w = Field("w", (0, 1), across=Sheet(1))
c = Field("c", (0, 1))
CLOSED = [Eq(q.surface, outside)]
MEAN = {"y": q.mean.at(0)}


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Plant({q: q.laplacian - outside}, [], MEAN), "missing for the surface of q"),
        (lambda: Plant({q: q.laplacian}, [*CLOSED, Eq(q.dr.surface, 0)], MEAN), "surplus"),
        (lambda: Plant({q: q.laplacian}, CLOSED, {"y": q.at(1)}), r"Say where, as in q\.surface"),
        (lambda: Plant({q: q.laplacian, c: q - c}, CLOSED, MEAN), "varies across its body"),
        (
            lambda: Plant({q: q.laplacian - w, w: w.laplacian}, [*CLOSED, Eq(w.surface, 0)], MEAN),
            "different bodies",
        ),
        (lambda: Plant({q: -q.laplacian}, CLOSED, MEAN), "diffuses backward"),
        (lambda: Plant({q: q.dxx}, CLOSED, MEAN), r"Write q\.laplacian"),
        (lambda: Plant({q: dpsgym.ddx(q * q.dr)}, CLOSED, MEAN), r"D\.diff\(q\)"),
        (lambda: Plant({q: q.laplacian}, CLOSED, {"y": q.mean}), r"as in q\.mean\.at\(0\)"),
        (lambda: q.dr.centre, "takes no condition"),
        (lambda: c.laplacian, "does not vary across"),
        (lambda: Sphere(-1), "size of a Sphere"),
        (lambda: Field("q", (0, 1), across=0.1), "must be a Sphere"),
    ],
)
def test_a_mistake_is_refused_with_its_reason(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


def with_activity(activity):
    equations = {q: q.laplacian - 10 * activity * q}
    return Plant(equations, CLOSED, {"uptake": q.dr.surface.at(0)})


@pytest.mark.parametrize("edge", [0.8, 0.93, 0.99])
def test_a_step_across_the_body_is_refused(edge):
    with pytest.raises(ValueError, match="Smooth it"):
        with_activity(sympy.Piecewise((1, q.r > edge), (0, True)))


def test_a_thin_smooth_shell_gets_the_points_that_it_needs():
    def slopes(r, state):
        return [state[1], 10 * np.exp(40 * (r - 1)) * state[0] - 2 * state[1] / r]

    value, slope = solve_ivp(slopes, (0.3, 1), [1, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    plant = dpsgym.Solver(with_activity(sympy.exp(40 * (q.r - 1))), 0.05).plant
    assert fewest_points_across(plant.declaration) > 3
    assert mean_at_rest(plant) == approx(slope / value, rel=0.005)


def test_the_mean_of_an_expression_can_be_read_at_a_point():
    weighted = dpsgym.mean_across(q.r**2 * q).at(0.5)
    assert mean_at_rest(Plant({q: q.laplacian}, CLOSED, {"y": weighted})) == approx(3 / 5)
