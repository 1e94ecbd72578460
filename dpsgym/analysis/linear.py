"""A plant's linearisation about a steady state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dpsgym import checks
from dpsgym.analysis.collocation import INTERVALS, Collocation, jacobian
from dpsgym.analysis.steady import SteadyState
from dpsgym.arrays import Array, Integers
from dpsgym.model import Plant
from dpsgym.solvers.grids import Grid

if TYPE_CHECKING:
    import control


@dataclass(frozen=True)
class Linearisation:
    """dz/dt = A z + B u and y = C z + D u, in deviations from `steady`.

    The states are the fields at the nodes of `grid`, less those that boundary conditions set.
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

    def to_control(self) -> "control.StateSpace":
        """The same system as a python-control `StateSpace`, with its signals named."""
        checks.installed("to_control", "control", "control")
        import control

        names = {name: list(getattr(self, name)) for name in ("states", "inputs", "outputs")}
        return control.ss(self.A, self.B, self.C, self.D, **names)


def linearise(
    plant: Plant, steady: SteadyState, intervals: int = INTERVALS, *, parameters: Sequence[str] = ()
) -> Linearisation:
    """Linearise about a result of `steady_state`, on `intervals` Chebyshev intervals.

    The `parameters` that are named follow the inputs in B and D, as disturbances.
    """
    named = [checks.choice("parameter", name, plant.parameter_names) for name in parameters]
    model = Collocation(plant, intervals, named)
    size = len(model.scales)

    def everything(unknowns: Array) -> Array:
        profiles, values = model.split(unknowns)
        return np.hstack([model.residual(profiles, values), model.outputs(profiles, values)])

    about = np.concatenate(
        [steady.at(model.grid.nodes).ravel(), plant.values(steady.inputs)[model.free]]
    )
    matrix = jacobian(everything, about, model.unknown_scales, stacks=True)
    ends = model.set_by_conditions
    states = np.setdiff1d(range(size), ends)
    # From the states and inputs to all unknowns, with the end nodes solved from the conditions.
    expand = np.delete(np.eye(len(about)), ends, axis=1)
    expand[ends] = -np.linalg.solve(matrix[np.ix_(ends, ends)], matrix[ends] @ expand)
    dynamics, outputs, count = matrix[states] @ expand, matrix[size:] @ expand, len(states)
    nodes = intervals + 1
    return Linearisation(
        A=dynamics[:, :count],
        B=dynamics[:, count:],
        C=outputs[:, :count],
        D=outputs[:, count:],
        states=tuple(f"{plant.field_names[k // nodes]}[{k % nodes}]" for k in states),
        inputs=(*plant.input_names, *named),
        outputs=plant.output_names,
        steady=steady,
        grid=model.grid,
        state_entries=states,
        profile_from_states=expand[:size, :count],
        profile_from_inputs=expand[:size, count:],
    )
