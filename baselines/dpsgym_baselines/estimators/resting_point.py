"""The steady state that a law should aim at, given what an estimator has learned of the plant."""

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import jacobian
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.grids import grid_change
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.nominal.scales import output_spreads
from dpsgym_baselines.nominal.targets import Targets

RELAXATION = 0.5  # of each Newton step, whose Jacobian is the middle setpoint's
STIFFNESS = 1e4  # of standing still, against the errors


class RestingPoint:
    """The setpoints' nominal steady state, corrected until the model stands still there under the
    estimated parameters and disturbance. Each sample takes one step of Newton's method."""

    def __init__(self, problem: Problem, model: DiscreteModel) -> None:
        plant = problem.plant
        nodes = model.grid.intervals + 1
        self._targets = Targets(problem)
        self._simulator = Simulator(model)
        self._parts = model.parts
        self._to_grid = grid_change(self._targets.grid, model.grid)
        self._size = model.state_size
        self._spreads = plant.field_spreads.repeat(nodes)
        self._error_sizes = model.parts.by_error(output_spreads(problem))
        moves = [np.ones((nodes, 1)) if f.is_lumped else np.eye(nodes) for f in plant.fields]
        basis = scipy.linalg.block_diag(*moves, np.eye(len(plant.inputs)))
        basis *= np.append(self._spreads, plant.input_spreads)[:, None]
        middle = np.mean(problem.setpoint_ranges, axis=1)
        about = self._nominal(middle)
        count = basis.shape[1]
        slopes = jacobian(
            lambda change: self._missed(about + basis @ change, plant.values(), 0.0, middle),
            np.zeros(count),
            np.ones(count),
        )
        self._newton = RELAXATION * basis @ np.linalg.pinv(slopes, rcond=1e-9)
        self.cost = model.operations + 2.0 * self._newton.size
        self.reset()

    def reset(self) -> None:
        self._correction = np.zeros(len(self._newton))

    def _nominal(self, setpoints: Array) -> Array:
        steady = self._targets.at(setpoints)
        return np.append(steady.profiles @ self._to_grid, steady.inputs)

    def _missed(self, point: Array, values: Array, added: Array | float, setpoints: Array) -> Array:
        state = point[: self._size]
        inputs = point[self._size :]
        later, readings = self._simulator.run(state, values, inputs[None])
        errors = self._parts.errors(readings[0], setpoints) / self._error_sizes
        return np.append(STIFFNESS * (later + added - state) / self._spreads, errors)

    def update(self, estimate: Estimate, setpoints: Array) -> tuple[Array, Array]:
        """Its profiles and inputs."""
        nominal = self._nominal(setpoints)
        added = 0.0 if estimate.disturbance is None else estimate.disturbance.ravel()
        if estimate.output_offsets is not None:
            setpoints = setpoints - estimate.output_offsets[-1]
        missed = self._missed(nominal + self._correction, estimate.values, added, setpoints)
        self._correction = self._correction - self._newton @ missed
        point = nominal + self._correction
        return point[: self._size].reshape(estimate.profiles.shape), point[self._size :]
