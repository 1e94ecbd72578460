"""The array form of `discretise.characteristics`: a semi-Lagrangian step for transport.

With the step h and the sources f, each node looks back along its characteristic to the foot:

    predicted = [q + h f](foot)
    corrected = [q + h f/2](foot) + h f(predicted)/2

Profiles `q` have the shape (fields, nodes), and distances are counted in cells.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.equations import JaxEquations, Values
from dpsgym.backends.jax.stepper import MARGIN, Envelope, JaxStepper, run_substeps
from dpsgym.discretise.characteristics import SNAP, Paths, cubic
from dpsgym.discretise.conditions import CONDITION_SIZE, RIGHT_HAND_SIDE
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation
from dpsgym.model.symbols import point

CUBIC_NODES = 4  # that the interpolation at one foot reads


def _snapped(cells: jax.Array) -> jax.Array:
    """Return slightly fewer cells, so that a whole number has the gradient of a slower flow."""
    rounding_error = 8 * jnp.finfo(cells.dtype).eps * cells
    return cells - jnp.maximum(SNAP, rounding_error)


class _Feet(NamedTuple):
    """Where the characteristics that end at the nodes were at the start of the step.

    Attributes:
        cells: how far upstream each node's foot lies. It is a scalar if the speed is uniform.
        shift_weights: if the speed is uniform, the weight of each whole shift of a row in the
            interpolation, from the longest shift to the shortest.
    """

    cells: jax.Array
    shift_weights: jax.Array | None = None


@dataclass(frozen=True)
class _Family:
    """The fields that move at one speed. Its methods work on rows that start at the inlet.

    Attributes:
        direction: +1 if the flow is toward x = L, else -1.
        extrapolation: the weights from the nodes nearest an end to a ghost node past it.
        reach: the fewest and the most cells, rounded up, that a foot may lie upstream. It is None
            if the plant has a speed that is not uniform.
        may_be_flushed: whether a foot may lie further upstream than the family is long.
    """

    fields: list[int]
    direction: int
    extrapolation: Array
    reach: tuple[int, int] | None
    may_be_flushed: bool

    def rows(self, q: jax.Array) -> jax.Array:
        """Return the family's rows of `q`, each running from the inlet to the outlet."""
        return jnp.stack([q[field] for field in self.fields])[:, :: self.direction]

    def feet(self, courant: jax.Array, final_courant: jax.Array) -> _Feet:
        """Return the feet, from the nodes' Courant numbers at the start and the end of a step."""
        nodes = np.arange(float(len(courant)))
        if self.reach is None:
            courant_at_foot = jnp.interp(nodes - courant, nodes, courant)
            return _Feet((courant_at_foot + final_courant) / 2)

        fewest, most = self.reach
        cells = courant[0]
        whole_cells = jnp.clip(jnp.ceil(_snapped(cells)), 1, len(nodes))
        is_in_reach = (fewest <= whole_cells) & (whole_cells <= most)
        fraction = jnp.where(is_in_reach, whole_cells - cells, jnp.nan)
        # Which of the cubic's nodes each shift is. A shift that is none of them gets the weight 0.
        cubic_nodes = np.arange(most - fewest + CUBIC_NODES) - most + whole_cells
        shift_weights = sum(weight * (cubic_nodes == k) for k, weight in enumerate(cubic(fraction)))
        return _Feet(cells, jnp.asarray(shift_weights))

    def interpolate(self, rows: jax.Array, feet: _Feet) -> jax.Array:
        """Return the rows' values at the feet, by cubic interpolation."""
        nodes = rows.shape[1]
        count = len(self.extrapolation)
        inlet_ghost = jnp.sum(self.extrapolation * rows[:, :count], axis=1, keepdims=True)
        outlet_ghost = jnp.sum(self.extrapolation[::-1] * rows[:, -count:], axis=1, keepdims=True)
        ghosted = jnp.hstack([inlet_ghost, rows, outlet_ghost])
        if self.reach is not None and feet.shift_weights is not None:
            # A sum over fixed shifts, most with a weight of 0, is quicker than a gather.
            _, longest_shift = self.reach
            padded = jnp.pad(ghosted, [(0, 0), (longest_shift, 0)])
            terms = [
                weight * padded[:, k : k + nodes] for k, weight in enumerate(feet.shift_weights)
            ]
        else:
            positions = jnp.clip(np.arange(nodes) - feet.cells, 0, nodes - 1)
            cell = jnp.minimum(positions.astype(int), nodes - 2)
            weights = cubic(positions - cell)
            terms = [weight * ghosted[:, cell + k] for k, weight in enumerate(weights)]
        return sum(terms[1:], start=terms[0])


def _families(discretisation: Discretisation[Paths], envelope: Envelope) -> list[_Family]:
    """Group the moving fields by their speed, and find how far each group moves in a step."""
    terms = discretisation.plant.terms
    paths = discretisation.constants
    pointwise = Pointwise(discretisation.plant, discretisation.grid)
    speeds, _ = pointwise.coefficients(envelope.profiles, envelope.values)
    nodes = speeds.shape[-1]
    distinct_speeds = dict.fromkeys(term.speed for term in terms if term.direction)
    families = []
    for speed in distinct_speeds:
        fields = [field for field, term in enumerate(terms) if term.speed == speed]
        courant = np.abs(speeds[:, fields]) * discretisation.step / paths.spacing
        reach = None
        if not paths.curved:
            fewest, most = np.clip([courant.min() / MARGIN, courant.max() * MARGIN], 1, nodes)
            reach = (math.ceil(fewest), math.ceil(most))
        direction = terms[fields[0]].direction
        may_be_flushed = bool(courant.max() * MARGIN > nodes - 1)
        families.append(_Family(fields, direction, paths.extrapolation, reach, may_be_flushed))
    return families


class _FlowState(NamedTuple):
    """What one substep hands to the next: the profiles, and the inlet values as a column."""

    profiles: jax.Array
    inlets: jax.Array


class _CharacteristicsStepper:
    """The `JaxStepper` of the scheme of characteristics. Lists of feet have one for each family."""

    def __init__(self, discretisation: Discretisation[Paths], envelope: Envelope) -> None:
        self._conditions = discretisation.plant.conditions
        self._paths = discretisation.constants
        self._step = discretisation.step
        self._substeps = discretisation.substeps
        self._equations = JaxEquations(discretisation.equations, discretisation.tables)
        self._families = _families(discretisation, envelope)
        self._nodes = np.arange(discretisation.grid.intervals + 1.0)

    def _sources(self, q: jax.Array, values: Values) -> jax.Array:
        return jnp.stack(self._equations.rows("sources", q, values))

    def _inlet_values(self, q: jax.Array, values: Values) -> jax.Array:
        """Return each field's inlet value, or 0 if it has no inlet, with the shape (fields, 1)."""
        boundary = self._equations.evaluate("boundary", q, values)
        inlets: list[jax.typing.ArrayLike] = [0.0] * len(q)
        for k, condition in enumerate(self._conditions):
            inlets[condition.field] = boundary[CONDITION_SIZE * k + RIGHT_HAND_SIDE]
        return jnp.array([[inlet] for inlet in inlets], float)

    def _courant_numbers(self, q: jax.Array, values: Values) -> list[jax.Array]:
        """Return a row for each family, from its inlet on, of the cells that it moves in a step."""
        speeds = self._equations.rows("coefficients", q, values)
        rows = []
        for family in self._families:
            cells_per_speed = family.direction * self._step / self._paths.spacing
            rows.append(cells_per_speed * speeds[family.fields[0]][:: family.direction])
        return rows

    def _find_feet(self, q: jax.Array, final_q: jax.Array, values: Values) -> list[_Feet]:
        """Return the feet for a step that starts at `q` and is expected to end at `final_q`."""
        initial = self._courant_numbers(q, values)
        final = self._courant_numbers(final_q, values)
        return [family.feet(initial[k], final[k]) for k, family in enumerate(self._families)]

    def _with_rows(self, q: jax.Array, rows_by_family: list[jax.Array]) -> jax.Array:
        """Return `q` with each family's rows replaced. Fields that stand still keep theirs."""
        profiles = list(q)
        for family, rows in zip(self._families, rows_by_family, strict=True):
            for field, row in zip(family.fields, rows[:, :: family.direction], strict=True):
                profiles[field] = row
        return jnp.stack(profiles)

    def _at_feet(self, q: jax.Array, feet: list[_Feet]) -> jax.Array:
        """Return for each node the value that `q` has at the node's foot."""
        rows_by_family = [
            family.interpolate(family.rows(q), family_feet)
            for family, family_feet in zip(self._families, feet, strict=True)
        ]
        return self._with_rows(q, rows_by_family)

    def _filled(self, q: jax.Array, fill: Callable[[jax.Array], _FlowState]) -> _FlowState:
        """Fill `q` from its inlets, and once more for each flushed field that may feed another."""
        state = fill(q)
        if any(condition.value.has(point) for condition in self._conditions):
            for _ in range(sum(len(one.fields) for one in self._families if one.may_be_flushed)):
                state = fill(state.profiles)
        return state

    def _fill_from_inlets(
        self,
        q: jax.Array,
        values: Values,
        feet: list[_Feet],
        old_inlets: jax.Array,
        sources: jax.Array,
        predicted_sources: jax.Array | None = None,
    ) -> _FlowState:
        """Set the nodes whose characteristics came in through an inlet during the step.

        Each starts from the inlet's value when it entered, and gains the source since then. The
        corrector gives `predicted_sources`, and so averages the source along the path.
        """
        distances = self._nodes  # from the inlet, since a family's rows start there
        new_inlets = self._inlet_values(q, values)
        rows_by_family = []
        for family, (cells, _) in zip(self._families, feet, strict=True):
            age = distances / jnp.maximum(cells, 1)  # the fraction of the step spent in the plant
            source = family.rows(sources)[:, :1]
            new_inlet = family.rows(new_inlets)
            old_inlet = family.rows(old_inlets)
            if predicted_sources is not None:
                source_at_node = family.rows(predicted_sources)
                source_at_inlet = source_at_node[:, :1]
                source_at_entry = source_at_inlet + age * (source - source_at_inlet)
                source = (source_at_entry + source_at_node) / 2
            has_entered = (distances < _snapped(cells)) | (distances == 0)
            entered = new_inlet + age * (old_inlet - new_inlet + self._step * source)
            rows_by_family.append(jnp.where(has_entered, entered, family.rows(q)))
        return _FlowState(self._with_rows(q, rows_by_family), new_inlets)

    def __call__(self, profiles: jax.Array, values: Values) -> jax.Array:
        h = self._step
        # Uniform speeds hold for the whole sample, and so do their feet.
        fixed_feet = None if self._paths.curved else self._find_feet(profiles, profiles, values)

        def feet_for(q: jax.Array, final_q: jax.Array) -> list[_Feet]:
            return self._find_feet(q, final_q, values) if fixed_feet is None else fixed_feet

        def substep(state: _FlowState) -> tuple[_FlowState, jax.Array]:
            q, inlets = state
            f = self._sources(q, values)

            # predicted = [q + h f](foot)
            feet = feet_for(q, q)
            predicted = self._at_feet(q + h * f, feet)
            predicted = self._filled(
                predicted, lambda rows: self._fill_from_inlets(rows, values, feet, inlets, f)
            ).profiles
            predicted_f = self._sources(predicted, values)

            # corrected = [q + h f/2](foot) + h f(predicted)/2
            feet = feet_for(q, predicted)
            corrected = self._at_feet(q + h / 2 * f, feet) + h / 2 * predicted_f
            state = self._filled(
                corrected,
                lambda rows: self._fill_from_inlets(rows, values, feet, inlets, f, predicted_f),
            )
            return state, state.profiles

        # A step in an inlet value is a jump that lies on the inlet node. Giving that node the mean
        # of both sides puts the jump there.
        inlets = self._inlet_values(profiles, values)
        is_inlet = self._nodes == self._paths.inlets[:, None]
        start = jnp.where(is_inlet, (profiles + inlets) / 2, profiles)
        return run_substeps(substep, _FlowState(start, inlets), profiles, self._substeps)


def stepper(discretisation: Discretisation[Paths], envelope: Envelope) -> JaxStepper:
    """Return the stepper of a transport plant."""
    return _CharacteristicsStepper(discretisation, envelope)
