"""From equations to compiled kernels: characteristics for transport, spectral for diffusion."""

from dpsgym.solvers.grids import Grid
from dpsgym.solvers.solver import Rollout, Solver

__all__ = ["Grid", "Rollout", "Solver"]
