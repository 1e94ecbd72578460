"""A plant's linearisation about a steady state."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.collocation import jacobian, lines_on, smooth_grid
from dpsgym.analysis.steady import SteadyState
from dpsgym.discretise.grids import CellGrid, Grid
from dpsgym.discretise.volumes import cell_grid
from dpsgym.model import Plant

if TYPE_CHECKING:
    import control

MOST_INTERVALS = 2000


@dataclass(frozen=True)
class Linearisation:
    """dz/dt = A z + B u and y = C z + D u, in deviations from `steady`.

    The states are the fields at the nodes of `grid`, less those that boundary conditions set,
    and the lumped states.
    The whole flat profile is `profile_from_states @ z + profile_from_inputs @ u`. An output that
    is a norm has no gradient at 0, and its rows are 0 there.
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
    state_entries: Integers  # where the states stand in the flat profile
    profile_from_states: Array
    profile_from_inputs: Array

    @property
    def eigenvalues(self) -> NDArray[np.inexact]:
        """The eigenvalues of A, the least stable first."""
        values = np.linalg.eigvals(self.A)
        return values[np.argsort(-values.real, kind="stable")]

    @functools.cached_property
    def _spectrum(self) -> tuple[NDArray[np.inexact], float]:
        values = self.eigenvalues
        sizes = np.sort(np.abs(values))
        # Differences leave a little of a 0. It is then far from both the fastest and the next.
        return values, float(np.clip(1e-5 * sizes[:2][-1], 1e-10 * sizes[-1], 1e-8 * sizes[-1]))

    @property
    def growth_rate(self) -> float:
        """The largest real part of an eigenvalue: under 0 if stable, and 0 if marginally so."""
        values, negligible = self._spectrum
        return float(values[0].real) if abs(values[0].real) > negligible else 0.0

    @property
    def integrators(self) -> int:
        """How many eigenvalues are 0."""
        values, negligible = self._spectrum
        return int((np.abs(values) <= negligible).sum())

    def to_control(self) -> "control.StateSpace":
        """The same system as a python-control `StateSpace`, with its signals named.

        That library allows no dot in a name, so each becomes an underscore.
        """
        checks.installed("to_control", "control", "control")
        import control

        names = {
            kind: [name.replace(".", "_") for name in getattr(self, kind)]
            for kind in ("states", "inputs", "outputs")
        }
        return control.ss(self.A, self.B, self.C, self.D, **names)


def _grid_for(steady: SteadyState, plant: Plant, intervals: int | None) -> Grid:
    if intervals is None:
        return steady.grid
    intervals = checks.whole("intervals", intervals, 2, MOST_INTERVALS)
    if isinstance(steady.grid, CellGrid):
        return cell_grid(plant, intervals)
    return smooth_grid(plant, intervals)


def linearise(
    plant: Plant,
    steady: SteadyState,
    intervals: int | None = None,
    *,
    parameters: Sequence[str] = (),
) -> Linearisation:
    """Linearise about a result of `steady_state`, on its grid or on one of so many `intervals`.

    The `parameters` that are named follow the inputs in B and D, as disturbances.
    """
    named = [checks.choice("parameter", name, plant.parameter_names) for name in parameters]
    model = lines_on(plant, _grid_for(steady, plant, intervals), named)
    size = len(model.scales)
    nodes = model.shape[1]

    def everything(unknowns: Array) -> Array:
        profiles, values = model.split(unknowns)
        parts = model.residual(profiles, values), model.outputs(profiles, values)
        return np.hstack([*parts, profiles.reshape(len(unknowns), -1)])

    about = model.join(steady.at(model.grid.nodes), plant.values(steady.inputs))
    matrix = jacobian(everything, about, model.unknown_scales, stacks=True)
    matrix, profiles = np.split(matrix, [size + len(plant.outputs)])
    profiles[model.entries] = np.eye(size, len(about))  # which differences give only nearly
    ends = model.set_by_conditions
    states = np.setdiff1d(range(size), ends)
    # From the states and inputs to all unknowns, with the end nodes solved from the conditions.
    expand = np.delete(np.eye(len(about)), ends, axis=1)
    expand[ends] = -np.linalg.solve(matrix[np.ix_(ends, ends)], matrix[ends] @ expand)
    dynamics = matrix[states] @ expand
    outputs = matrix[size:] @ expand
    count = len(states)
    profiles = profiles @ expand
    entries = model.entries[states]
    owners = [plant.fields[entry // nodes] for entry in entries]
    return Linearisation(
        A=dynamics[:, :count],
        B=dynamics[:, count:],
        C=outputs[:, :count],
        D=outputs[:, count:],
        states=tuple(
            field.name if field.is_lumped else f"{field.name}[{entry % nodes}]"
            for field, entry in zip(owners, entries, strict=True)
        ),
        inputs=(*plant.input_names, *named),
        outputs=plant.output_names,
        steady=steady,
        grid=model.grid,
        state_entries=entries,
        profile_from_states=profiles[:, :count],
        profile_from_inputs=profiles[:, count:],
    )
