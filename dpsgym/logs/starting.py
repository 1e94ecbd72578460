"""The state from which a model starts at a log's first row, or after a long gap."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.backends.numba.solver import Solver
from dpsgym.logs.channels import Channels
from dpsgym.tasks.user_profiles import NodeValues, from_points

PERTURBATION = 1e-4  # the step of the finite differences, along each smooth change
LEAST_SENSITIVITY = 1e-6  # relative to the reading, below which the start cannot move the reading
SINGULAR_CUTOFF = 1e-2  # relative to the largest, below which a singular value counts as 0
# A plant that is shut down rests as it would under a trickle. These are shares of the usual flow.
TRICKLES = 1e-3, 1e-2, 0.1

# The first profile of some fields, each as one value or as values at evenly spaced points.
Start = Mapping[str, Sequence[float] | float]


def smooth_changes(solver: Solver) -> Array:
    """Return smooth changes of the flat state, with the shape (changes, state size).

    With these rows as S, SᵀS is the covariance of a random smooth change of each field by about
    half its range.
    """
    plant = solver.plant
    nodes = solver.grid.nodes
    count = shape_count(plant)
    changes = np.zeros((plant.state_count, count, len(plant.fields), len(nodes)))
    for index, field in enumerate(plant.fields[: plant.state_count]):
        changes[index, :, index] = field.spread * smooth_shapes(plant, index, nodes)[:count]
    flat = changes.reshape(-1, len(plant.fields) * len(nodes))
    return flat[flat.any(axis=1)]


class StartState(NamedTuple):
    """A first state, and how much of it is a guess.

    Attributes:
        state: the flat state.
        misses: by channel, how far the plant at rest was from the first reading, or 0.
        doubts: changes of the state that no first reading would show, each as large as the
            correction that the readings did need. The shape is (changes, state size).
    """

    state: Array
    misses: Array
    doubts: Array


class Starter:
    """The first states of one log's model.

    A field whose profile is not stated is at rest, but smoothly changed to fit the first readings.
    """

    def __init__(self, solver: Solver, channels: Channels, start: Start | None) -> None:
        plant = solver.plant
        self._solver = solver
        self._channels = channels
        self._steady = SteadySolver(plant)
        self._smooth_changes = smooth_changes(solver)

        stated: dict[str, object] = dict(
            checks.by_name("field", start, plant.profile_names, '{"T": 15}')
        )
        for name, values in stated.items():
            if not (plant.fields[plant.rows_of(name)[0]].is_lumped or checks.is_list(values)):
                stated[name] = [values] * 2  # One value is a flat profile.
        given = start if isinstance(start, NodeValues) else stated
        profiles = from_points(plant, solver.grid, given)  # NaN where not stated
        profiles[plant.state_count :] = 0.0  # Measurements follow from the rest.
        self._stated = profiles.ravel()

    def at(
        self, values: Array, readings: Array, earliest: Array, is_first: bool, where: str
    ) -> StartState:
        """Return the state under the first `Plant.values`, given each channel's reading or NaN.

        Args:
            earliest: each channel's first reading, however late that is.
            is_first: whether this is the log's own start. The stated profiles serve after a gap
                only if the plant has no steady state there.
            where: names the row in an error.
        """
        is_free = np.isnan(self._stated) | (not is_first)
        if not is_free.any():
            return StartState(self._stated, np.zeros(len(readings)), 0 * self._smooth_changes)
        resting = self._steady_state(values, earliest)
        if resting is None and (is_first or np.isnan(self._stated).any()):
            advice = "Give start, with each field's first profile."
            if not is_first:
                advice = "Cut the log there, and give each part its own start."
            raise NoSteadyState(f"The plant has no steady state at {where}. {advice}")
        state = np.where(is_free, self._stated if resting is None else resting, self._stated)
        return self._corrected(state, self._smooth_changes * is_free, values, readings)

    def _steady_state(self, values: Array, readings: Array) -> Array | None:
        """Return the flat steady state under the first inputs, or None if none is found.

        If those inputs give none, it is the steady state that has the first logged outputs.
        """
        plant = self._solver.plant
        nodes = self._solver.grid.nodes
        usual = plant.values()
        trickling = [np.where(values == 0, share * usual, values) for share in TRICKLES]
        for tried in [values, *(other for other in trickling if (other != values).any())]:
            self._steady.model.nominal = tried
            with contextlib.suppress(NoSteadyState):
                return self._steady.for_inputs(tried[: len(plant.inputs)]).at(nodes).ravel()
        self._steady.model.nominal = values
        by_name = dict(zip(self._channels.names, readings, strict=True))
        outputs = np.array([by_name.get(name, np.nan) for name in plant.output_names])
        if np.isfinite(outputs).all():
            with contextlib.suppress(NoSteadyState):
                return self._steady.for_outputs(outputs).at(nodes).ravel()
        return None

    def _corrected(
        self, state: Array, changes: Array, values: Array, readings: Array
    ) -> StartState:
        """Add the least combination of `changes` that brings a state to the readings.

        It is one Gauss-Newton step, with each reading scaled by its sensitivity.
        """
        perturbed = state + PERTURBATION * np.vstack([0 * state, changes])
        predicted = self._channels.read(perturbed, values)
        jacobian = (predicted[1:] - predicted[0]).T / PERTURBATION  # (channels, changes)

        # No change moves a reading at an end that a boundary condition fixes.
        sensitivities = np.linalg.norm(jacobian, axis=1)
        counts = np.isfinite(readings) & (sensitivities > LEAST_SENSITIVITY * np.abs(predicted[0]))
        misses = np.where(counts, readings - predicted[0], 0.0)
        scaled_jacobian = jacobian[counts] / sensitivities[counts, None]
        inverse = np.linalg.pinv(scaled_jacobian, SINGULAR_CUTOFF)
        weights = inverse @ (misses[counts] / sensitivities[counts])
        unseen = np.eye(len(changes)) - inverse @ scaled_jacobian
        return StartState(
            state + weights @ changes, misses, np.linalg.norm(weights) * unseen @ changes
        )
