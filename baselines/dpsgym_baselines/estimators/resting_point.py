"""The steady state that a law should aim at, given what an estimator has learned of the plant.

With the model's step f, its outputs h, and the estimated parameters p and disturbance d, the state
x and the inputs u are to satisfy

    f(x, u, p) + d = x
    h(x, u, p) = setpoints - output offsets

Each sample takes one step of Newton's method on these equations, in the least-squares sense.
"""

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import jacobian
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.grids import grid_change
from dpsgym.nominal.scales import output_spreads
from dpsgym.nominal.targets import Targets
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimate

RELAXATION = 0.5  # of each Newton step, since the Jacobian is only that of the middle setpoint
STIFFNESS = 1e4  # the weight of the first equation against the second
RANK_TOLERANCE = 1e-9  # of the Jacobian's pseudo-inverse


class RestingPoint:
    """The setpoints' nominal steady state, corrected until the estimated plant rests there.

    A point is the flat state on the model's grid, followed by the inputs.

    Attributes:
        cost: the operations of one update.
    """

    def __init__(self, problem: Problem, model: DiscreteModel) -> None:
        self._targets = Targets(problem)
        self._simulator = Simulator(model)
        self._parts = model.parts
        self._to_grid = grid_change(self._targets.grid, model.grid)
        self._state_size = model.state_size
        self._state_scales = problem.plant.field_spreads.repeat(model.grid.intervals + 1)
        self._error_scales = model.parts.by_error(output_spreads(problem))
        self._newton_gain = self._relaxed_inverse_jacobian(problem, model.grid.intervals + 1)
        self.cost = model.operations + 2.0 * self._newton_gain.size
        self.reset()

    def reset(self) -> None:
        """Forget the episode."""
        self._correction = np.zeros(len(self._newton_gain))

    def update(self, estimate: Estimate, setpoints: Array) -> tuple[Array, Array]:
        """Take one step, and return the profiles, with the shape (fields, nodes), and inputs."""
        nominal = self._nominal_point(setpoints)
        disturbance = 0.0 if estimate.disturbance is None else estimate.disturbance.ravel()
        if estimate.output_offsets is not None:
            setpoints = setpoints - estimate.output_offsets
        point = nominal + self._correction
        residuals = self._residuals(point, estimate.values, disturbance, setpoints)
        self._correction = self._correction - self._newton_gain @ residuals
        point = nominal + self._correction
        profiles = point[: self._state_size].reshape(estimate.profiles.shape)
        return profiles, point[self._state_size :]

    def _nominal_point(self, setpoints: Array) -> Array:
        steady = self._targets.at(setpoints)
        return np.append(steady.profiles @ self._to_grid, steady.inputs)

    def _residuals(
        self, point: Array, values: Array, disturbance: Array | float, setpoints: Array
    ) -> Array:
        """Return by how much a point misses the two equations, in weighted half-ranges."""
        state = point[: self._state_size]
        inputs = point[self._state_size :]
        next_state, readings = self._simulator.run(state, values, inputs[None])
        motion = STIFFNESS * (next_state + disturbance - state) / self._state_scales
        errors = self._parts.errors(readings[0], setpoints) / self._error_scales
        return np.append(motion, errors)

    def _relaxed_inverse_jacobian(self, problem: Problem, nodes: int) -> Array:
        """Return the matrix from the residuals to the change that is taken off the point."""
        plant = problem.plant
        # The columns are the ways in which a point can change, each by a half-range. A lumped state
        # is the same at every node, and so has one column.
        by_field = [
            np.ones((nodes, 1)) if field.is_lumped else np.eye(nodes) for field in plant.fields
        ]
        basis = scipy.linalg.block_diag(*by_field, np.eye(len(plant.inputs)))
        basis *= np.append(self._state_scales, plant.input_spreads)[:, None]
        setpoints = np.mean(problem.setpoint_ranges, axis=1)
        nominal = self._nominal_point(setpoints)

        def residuals(change: Array) -> Array:
            return self._residuals(nominal + basis @ change, plant.values(), 0.0, setpoints)

        count = basis.shape[1]
        sensitivities = jacobian(residuals, np.zeros(count), np.ones(count))
        return RELAXATION * basis @ np.linalg.pinv(sensitivities, rcond=RANK_TOLERANCE)
