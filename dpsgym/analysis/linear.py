"""A plant's linearisation about a steady state."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.collocation import Lines, jacobian, lines_on, smooth_grid
from dpsgym.analysis.steady import SteadyState
from dpsgym.discretise.grids import CellGrid, Grid
from dpsgym.discretise.volumes import cell_grid
from dpsgym.model import Plant

if TYPE_CHECKING:
    import control

MOST_INTERVALS = 2000


@dataclass(frozen=True)
class Linearisation:
    """The linear model  dz/dt = A z + B u,  y = C z + D u,  in deviations from `steady`.

    The states z are the fields at the nodes of `grid`, less those that boundary conditions set,
    and the lumped states. The whole flat profile is
    `profile_from_states @ z + profile_from_inputs @ u`. An output that is a norm has no gradient
    at 0, and its rows are 0 there.

    Attributes:
        states: the names of the entries of z, such as "T[3]" for the field T at node 3.
        inputs: the names of the entries of u.
        outputs: the names of the entries of y.
        state_entries: where the states stand in the flat profile.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    steady: SteadyState
    grid: Grid
    state_entries: Integers
    profile_from_states: Array
    profile_from_inputs: Array

    @property
    def eigenvalues(self) -> NDArray[np.inexact]:
        """The eigenvalues of A, the least stable first."""
        eigenvalues = np.linalg.eigvals(self.A)
        return eigenvalues[np.argsort(-eigenvalues.real, kind="stable")]

    @property
    def growth_rate(self) -> float:
        """The largest real part of an eigenvalue: under 0 if stable, and 0 if marginally so."""
        eigenvalues, negligible = self._spectrum
        largest = float(eigenvalues[0].real)
        return largest if abs(largest) > negligible else 0.0

    @property
    def integrators(self) -> int:
        """The number of eigenvalues that are 0."""
        eigenvalues, negligible = self._spectrum
        return int((np.abs(eigenvalues) <= negligible).sum())

    def to_control(self) -> "control.StateSpace":
        """Return the same system as a python-control `StateSpace`, with its signals named.

        That library allows no dot in a name, so each becomes an underscore.
        """
        checks.installed("to_control", "control", "control")
        import control

        def without_dots(names: Sequence[str]) -> list[str]:
            return [name.replace(".", "_") for name in names]

        return control.ss(
            self.A,
            self.B,
            self.C,
            self.D,
            states=without_dots(self.states),
            inputs=without_dots(self.inputs),
            outputs=without_dots(self.outputs),
        )

    @functools.cached_property
    def _spectrum(self) -> tuple[NDArray[np.inexact], float]:
        """The eigenvalues, and the magnitude up to which one counts as 0.

        Finite differences leave a little of an eigenvalue that is 0. It is then far smaller than
        both the fastest eigenvalue and the next slowest.
        """
        eigenvalues = self.eigenvalues
        magnitudes = np.sort(np.abs(eigenvalues))
        fastest = magnitudes[-1]
        next_slowest = magnitudes[1] if len(magnitudes) > 1 else magnitudes[0]
        negligible = np.clip(1e-5 * next_slowest, 1e-10 * fastest, 1e-8 * fastest)
        return eigenvalues, float(negligible)


def _grid_for(steady: SteadyState, plant: Plant, intervals: int | None) -> Grid:
    """Return the steady state's grid, or one of the same family with so many intervals."""
    if intervals is None:
        return steady.grid
    intervals = checks.whole("intervals", intervals, 2, MOST_INTERVALS)
    if isinstance(steady.grid, CellGrid):
        return cell_grid(plant, intervals)
    return smooth_grid(plant, intervals)


def _jacobians(model: Lines, about: Array) -> tuple[Array, Array, Array]:
    """Return the Jacobians of the residual, the outputs and the flat profiles, by the unknowns."""

    def all_results(unknowns: Array) -> Array:
        profiles, values = model.split(unknowns)
        residuals = model.residual(profiles, values)
        outputs = model.outputs(profiles, values)
        return np.hstack([residuals, outputs, profiles.reshape(len(unknowns), -1)])

    state_size = len(model.scales)
    stacked = jacobian(all_results, about, model.unknown_scales, stacks=True)
    of_residual, of_outputs, of_profiles = np.split(
        stacked, [state_size, state_size + len(model.plant.outputs)]
    )
    of_profiles[model.entries] = np.eye(state_size, len(about))  # differences give this only nearly
    return of_residual, of_outputs, of_profiles


def _elimination(residual_jacobian: Array, ends: Integers) -> Array:
    """Return the matrix from the states and inputs w to all unknowns.

    The end nodes e are solved from the linearised conditions,  J_ee e + J_ew w = 0.
    """
    expansion = np.delete(np.eye(residual_jacobian.shape[1]), ends, axis=1)
    by_ends = residual_jacobian[np.ix_(ends, ends)]
    by_others = residual_jacobian[ends] @ expansion
    expansion[ends] = -np.linalg.solve(by_ends, by_others)
    return expansion


def _state_names(model: Lines, entries: Integers) -> tuple[str, ...]:
    names = []
    for entry in entries:
        index, node = divmod(entry, model.shape[1])
        field = model.plant.fields[index]
        names.append(field.name if field.is_lumped else f"{field.name}[{node}]")
    return tuple(names)


def linearise(
    plant: Plant,
    steady: SteadyState,
    intervals: int | None = None,
    *,
    parameters: Sequence[str] = (),
) -> Linearisation:
    """Linearise a plant about a steady state, by central differences.

    Args:
        steady: a result of `steady_state`.
        intervals: the number of intervals of the grid. By default the grid is that of `steady`.
        parameters: the names of parameters that follow the inputs in B and D, as disturbances.
    """
    disturbances = [checks.choice("parameter", name, plant.parameter_names) for name in parameters]
    model = lines_on(plant, _grid_for(steady, plant, intervals), disturbances)
    about = model.join(steady.at(model.grid.nodes), plant.values(steady.inputs))
    residual_jacobian, output_jacobian, profile_jacobian = _jacobians(model, about)

    states = np.setdiff1d(range(len(model.scales)), model.set_by_conditions)
    expansion = _elimination(residual_jacobian, model.set_by_conditions)
    # Each of these has a column for each state, and then one for each input.
    dynamics = residual_jacobian[states] @ expansion
    outputs = output_jacobian @ expansion
    profiles = profile_jacobian @ expansion

    state_count = len(states)
    state_entries = model.entries[states]
    return Linearisation(
        A=dynamics[:, :state_count],
        B=dynamics[:, state_count:],
        C=outputs[:, :state_count],
        D=outputs[:, state_count:],
        states=_state_names(model, state_entries),
        inputs=(*plant.input_names, *disturbances),
        outputs=plant.output_names,
        steady=steady,
        grid=model.grid,
        state_entries=state_entries,
        profile_from_states=profiles[:, :state_count],
        profile_from_inputs=profiles[:, state_count:],
    )
