"""The kernels and the laws of backstepping, for each form of plant.

A transformation w(x) = u(x) - ∫ k(x, y) u(y) dy, from 0 to x, maps the plant to a stable target
system. Asking for w(L) = 0 gives the law u(L) = ∫ k(L, y) u(y) dy. Each law is written for an input
at the far end, and is mirrored for one at the near end.

The sources are Krstic and Smyshlyaev, "Boundary control of PDEs: a course on backstepping designs",
and for the moving front Koga, Diagne and Krstic, "Control and state estimation of the one-phase
Stefan problem via backstepping design".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import sympy
from scipy.integrate import cumulative_simpson, cumulative_trapezoid

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import values_at
from dpsgym.model.boundary import RIGHT

KERNEL_POINTS = 401
TRAVEL_TIME_POINTS = 8 * KERNEL_POINTS  # finer, since the table of travel times is inverted

# A function from profiles, with the shape (fields, nodes), to the input, up to a constant.
BoundaryLaw: TypeAlias = Callable[[Array], float]


class Form(Protocol):
    """A form of plant that backstepping is known for, with its coefficients."""

    def law(self, grid: Grid, decay: float) -> BoundaryLaw:
        """Return the law for profiles on this grid, with `decay` as the target system's rate c."""


def transport_kernel(feedback: Array, step: float) -> Array:
    """Solve k(x) = -β(x) + ∫ β(x - y) k(y) dy, from 0 to x, by the trapezoidal rule.

    `feedback` is β at points that are `step` apart, and the result is k at the same points.
    """
    kernel = -feedback.copy()
    for n in range(1, len(kernel)):
        known_terms = feedback[n:0:-1] @ kernel[:n] - feedback[n] * kernel[0] / 2
        kernel[n] = (step * known_terms - feedback[n]) / (1 - step * feedback[0] / 2)
    return kernel


def diffusion_kernel(reaction: Array, step: float, is_insulated: bool = False) -> Array:
    """Solve k_xx - k_yy = λ(y) k with k(x, x) = -½ ∫ λ, and return k(L, y).

    This is a wave equation, which is marched in x along its characteristics. Row n holds
    k(n × step, y) at the n + 1 points from y = 0 to the diagonal.

    Args:
        reaction: λ at points that are half a step apart, since the characteristics cross between
            the nodes.
        step: the spacing of the nodes.
        is_insulated: whether the condition at y = 0 is k_y = 0. Otherwise it is k = 0.
    """
    diagonal = -cumulative_simpson(reaction, dx=step / 2, initial=0) / 2
    source = step**2 * reaction[::2]
    before_last = np.empty(0)
    last = diagonal[:1]
    for n in range(1, len(source)):
        row = np.empty(n + 1)
        row[n] = diagonal[2 * n]

        # The neighbour of the diagonal closes a half-sized cell on it.
        row[n - 1] = last[max(n - 2, 0)] + diagonal[2 * n - 1] - diagonal[max(2 * n - 3, 0)]
        row[n - 1] += source[n - 1] * last[n - 1] / 2

        if n > 1:
            row[1 : n - 1] = last[2:] + last[:-2] - before_last[1:] + source[1 : n - 1] * last[1:-1]

        if not is_insulated:
            row[0] = 0.0
        elif n > 1:
            row[0] = 2 * last[1] - before_last[0] + source[0] * last[0]
        else:
            row[0] = 2 * diagonal[1]
        before_last = last
        last = row
    return last


def _node_weights(kernel: Array, positions: Array, grid: Grid) -> Array:
    """Return weights on the grid's nodes that give the mean of kernel × profile.

    The kernel is given at `positions`, which are evenly spaced in the variable of integration.
    """
    integrand = kernel[:, None] * grid.interpolation(positions)
    return np.asarray(np.trapezoid(integrand, dx=1 / (len(positions) - 1), axis=0))


@dataclass(frozen=True)
class _LinearForm:
    """A plant of one field, whose value at the end `side` is the input times `gain`.

    A coefficient that is a SymPy expression may vary with x.
    """

    length: float
    side: int
    gain: float
    reaction: sympy.Expr

    def _positions(self, count: int = KERNEL_POINTS) -> Array:
        """Return evenly spaced positions, from the free end to the end with the input."""
        positions = np.linspace(0, self.length, count)
        return positions if self.side == RIGHT else positions[::-1]


@dataclass(frozen=True)
class Transport(_LinearForm):
    """A flow, u_t = speed u_x + reaction u + feedback u(0).

    The target system is pure transport, so the closed loop has u = 0 after one crossing.
    """

    speed: sympy.Expr
    feedback: sympy.Expr

    def law(self, grid: Grid, decay: float) -> BoundaryLaw:
        """Return the law for profiles on this grid. The decay plays no part."""
        # With the time of travel as the coordinate, the speed is 1.
        fine_positions = self._positions(TRAVEL_TIME_POINTS)
        slowness = 1 / np.abs(values_at(self.speed, fine_positions[:, None]))
        spacing = abs(fine_positions[1] - fine_positions[0])
        travel_times = cumulative_trapezoid(slowness, dx=spacing, initial=0)
        crossing_time = travel_times[-1]
        times = np.linspace(0, crossing_time, KERNEL_POINTS)
        positions = np.interp(times, travel_times, fine_positions)

        # Scaling u by the reaction's growth then leaves only the feedback.
        reaction = values_at(self.reaction, positions[:, None])
        feedback = values_at(self.feedback, positions[:, None])
        growth = np.exp(cumulative_trapezoid(reaction, times, initial=0))
        kernel = transport_kernel(growth * feedback, times[1])[::-1] * growth / growth[-1]

        weights = _node_weights(kernel, positions, grid) * crossing_time / self.gain
        return lambda profiles: float(weights @ profiles[0])


@dataclass(frozen=True)
class ReactionDiffusion(_LinearForm):
    """A rod, u_t = diffusivity u_xx + reaction u, whose free end is held or insulated.

    The target system is w_t = diffusivity w_xx - c w.
    """

    diffusivity: float
    is_insulated: bool

    def law(self, grid: Grid, decay: float) -> BoundaryLaw:
        """Return the law for profiles on this grid, with `decay` as c."""
        half_steps = self._positions(2 * KERNEL_POINTS - 1)
        reaction = values_at(self.reaction, half_steps[:, None]) + decay
        step = self.length / (KERNEL_POINTS - 1)
        kernel = diffusion_kernel(reaction / self.diffusivity, step, self.is_insulated)
        weights = _node_weights(kernel, self._positions(), grid) * self.length / self.gain
        return lambda profiles: float(weights @ profiles[0])


@dataclass(frozen=True)
class Stefan:
    """A melt with the temperature T and the front s, in the coordinate x = z / s.

    Its energy is E = s (∫ (T - T_m) dx / α + 1 / β), and the heat U changes that at dE/dt = U / k.
    So the law U = -c k E makes the energy's error, and with it the heat, decay at the rate c.

    Attributes:
        field, front: the indices of T and of s among the plant's fields.
        diffusivity: α.
        melting: β, the front's speed for each unit of the temperature's gradient there.
        conductivity: k.
        melting_point: T_m.
    """

    field: int
    front: int
    diffusivity: float
    melting: float
    conductivity: float
    melting_point: float

    def law(self, grid: Grid, decay: float) -> BoundaryLaw:
        """Return the law for profiles on this grid, with `decay` as c."""
        weights = grid.quadrature() / self.diffusivity

        def heat(profiles: Array) -> float:
            sensible = weights @ (profiles[self.field] - self.melting_point)
            energy = profiles[self.front, 0] * (sensible + 1 / self.melting)
            return float(-decay * self.conductivity * energy)

        return heat
