"""The kernels of backstepping, from a plant's declared equations.

After Krstic and Smyshlyaev, "Boundary control of PDEs: a course on backstepping designs", and for
the moving front Koga, Diagne and Krstic, "Control and state estimation of the one-phase Stefan
problem via backstepping design". Each law is written for an input at the far end, and is mirrored
for one at the near end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import scipy.integrate
import sympy

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import values_at
from dpsgym.model.boundary import RIGHT

POINTS = 401
Law: TypeAlias = Callable[[Array], float]  # from profiles to the input, up to a constant


class Form(Protocol):
    """A kind of plant that backstepping is known for, with its coefficients."""

    def law(self, grid: Grid, decay: float) -> Law: ...


def transport_kernel(feedback: Array, step: float) -> Array:
    """k(x) = -β(x) + ∫ β(x - y) k(y) dy from 0 to x, by the trapezoidal rule."""
    kernel = -feedback.copy()
    for n in range(1, len(kernel)):
        known = feedback[n:0:-1] @ kernel[:n] - feedback[n] * kernel[0] / 2
        kernel[n] = (step * known - feedback[n]) / (1 - step * feedback[0] / 2)
    return kernel


def diffusion_kernel(reaction: Array, step: float, is_insulated: bool = False) -> Array:
    """k(L, y) of  k_xx - k_yy = λ(y) k,  with  k(x, x) = -½ ∫ λ.

    k(x, 0) is 0, or its slope by y is if that end `is_insulated`. Each step in x follows the
    characteristics. `reaction` is λ at twice as many points, since they cross between nodes.
    """
    diagonal = -scipy.integrate.cumulative_simpson(reaction, dx=step / 2, initial=0) / 2
    source = step**2 * reaction[::2]
    older = np.empty(0)
    last = diagonal[:1]
    for n in range(1, len(source)):
        row = np.empty(n + 1)
        # The neighbour of the diagonal closes a half-sized cell on it.
        beside = last[n - 2] if n > 1 else last[0]
        row[n - 1] = beside + diagonal[2 * n - 1] - diagonal[max(2 * n - 3, 0)]
        row[n - 1] += source[n - 1] * last[n - 1] / 2
        if n > 1:
            row[1 : n - 1] = last[2:] + last[:-2] - older[1:] + source[1 : n - 1] * last[1:-1]
            row[0] = 2 * last[1] - older[0] + source[0] * last[0]
        else:
            row[0] = 2 * diagonal[1]
        row[0], row[n] = row[0] * is_insulated, diagonal[2 * n]
        older = last
        last = row
    return last


def _weights(kernel: Array, places: Array, grid: Grid) -> Array:
    """On a grid's nodes, of the integral of a kernel times a profile."""
    rows = kernel[:, None] * grid.interpolation(places)
    return np.asarray(np.trapezoid(rows, dx=1 / (len(places) - 1), axis=0))


@dataclass(frozen=True)
class _Linear:
    """One field, whose value at `side` is the input times `gain`. Coefficients may vary."""

    length: float
    side: int
    gain: float
    reaction: sympy.Expr

    def _places(self, count: int = POINTS) -> Array:
        """From the end that has no input."""
        return np.linspace(0, self.length, count)[:: 1 if self.side == RIGHT else -1]


@dataclass(frozen=True)
class Transport(_Linear):
    """u_t = speed u_x + reaction u + feedback u(0). The loop leaves u = 0 after one crossing."""

    speed: sympy.Expr
    feedback: sympy.Expr

    def law(self, grid: Grid, decay: float) -> Law:
        # In the time of travel, and scaled by the reaction's growth, only the feedback is left.
        fine = self._places(8 * POINTS)
        times = scipy.integrate.cumulative_trapezoid(
            1 / np.abs(values_at(self.speed, fine[:, None])), dx=abs(fine[1] - fine[0]), initial=0
        )
        even = np.linspace(0, times[-1], POINTS)
        places = np.interp(even, times, fine)
        reaction, feedback = (values_at(e, places[:, None]) for e in (self.reaction, self.feedback))
        scale = np.exp(scipy.integrate.cumulative_trapezoid(reaction, even, initial=0))
        kernel = transport_kernel(scale * feedback, even[1])[::-1] * scale / scale[-1]
        weights = _weights(kernel, places, grid) * times[-1] / self.gain
        return lambda profiles: float(weights @ profiles[0])


@dataclass(frozen=True)
class ReactionDiffusion(_Linear):
    """u_t = diffusivity u_xx + reaction u. The loop leaves the heat equation, less `decay` u."""

    diffusivity: float
    is_insulated: bool

    def law(self, grid: Grid, decay: float) -> Law:
        reaction = values_at(self.reaction, self._places(2 * POINTS - 1)[:, None]) + decay
        step = self.length / (POINTS - 1)
        kernel = diffusion_kernel(reaction / self.diffusivity, step, self.is_insulated)
        weights = _weights(kernel, self._places(), grid) * self.length / self.gain
        return lambda profiles: float(weights @ profiles[0])


@dataclass(frozen=True)
class Stefan:
    """A melt in x = z / s. The loop makes its energy, and so the heat put in, decay at `decay`."""

    field: int
    front: int
    diffusivity: float  # α
    melting: float  # β
    conductivity: float  # k
    melting_point: float

    def law(self, grid: Grid, decay: float) -> Law:
        weights = grid.quadrature() / self.diffusivity

        def heat(profiles: Array) -> float:
            sensible = weights @ (profiles[self.field] - self.melting_point)
            energy = profiles[self.front, 0] * (sensible + 1 / self.melting)
            return float(-decay * self.conductivity * energy)

        return heat
