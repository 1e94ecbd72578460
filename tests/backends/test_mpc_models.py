"""The MPCs' own discretisations follow exact solutions."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.backends.numba.models.differences import differences
from dpsgym.backends.numba.models.tracing import tracing
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.grids import Grid


def test_the_finite_differences_of_fd_mpc_follow_an_exact_mode():
    """c = exp(x / 2) sin(π x) decays at the rate π² + 1/4 under c_t = c_xx - c_x."""
    c = dpsgym.Field("c", (0, 1))
    u = dpsgym.Input("u", (0, 1))
    grid = Grid(1.0, 40)
    ends = [dpsgym.Eq(c.at(0), u), dpsgym.Eq(c.at(1), 0)]
    tube = dpsgym.Plant({c: c.dxx - c.dx}, ends, {"c": c.at(0.5)})
    mode = np.exp(grid.nodes / 2) * np.sin(np.pi * grid.nodes)
    found = Simulator(differences(tube, grid, 0.1)).step(mode, tube.values([0.0]))
    assert found == approx(mode * np.exp(-0.1 * (np.pi**2 + 0.25)), abs=1e-3)


@pytest.mark.parametrize("diffusive", [False, True])
def test_cmcfd_carries_a_parabola_one_cell_and_diffuses_it(diffusive):
    """Under c_t = D c_xx - c_x, x² becomes (x - t)² + 2 D t."""
    c = dpsgym.Field("c", (0, 1))
    u = dpsgym.Input("u", (0, 1))
    grid = Grid(1.0, 10)
    ends = [dpsgym.Eq(c.at(0), u), dpsgym.Eq(c.dx.at(1), 0)]
    tube = dpsgym.Plant({c: 0.02 * c.dxx - c.dx}, ends, {"c": c.at(1)})
    model = tracing(tube, grid, diffusive=diffusive)
    found = Simulator(model).step(grid.nodes**2, tube.values([0.0]))
    assert found[2:] == approx((grid.nodes[2:] - 0.1) ** 2 + 2 * 0.02 * 0.1 * diffusive)
