"""The array form of `discretise.characteristics`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.equations import Equations, Values
from dpsgym.backends.jax.stepper import MARGIN, Envelope, Stepper, trace
from dpsgym.discretise.characteristics import SNAP, Paths, cubic
from dpsgym.discretise.conditions import CONDITION_SIZE, RIGHT_HAND_SIDE
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation


def _snapped(cells: jax.Array) -> jax.Array:
    """A little less, so that a whole number of cells has the gradient of a slower flow."""
    return cells - jnp.maximum(SNAP, 8 * jnp.finfo(cells.dtype).eps * cells)


class _Feet(NamedTuple):
    """Where the paths that end at the nodes began.

    Attributes:
        cells: how far back, for each node or for all.
        weights: for a uniform speed, of each shift of a row, from the longest to the shortest.
    """

    cells: jax.Array
    weights: jax.Array | None = None


@dataclass(frozen=True)
class _Family:
    """Fields that move at one speed. Its methods take their rows, in order from the inlet.

    Attributes:
        reach: the least and the most whole cells that a foot lies back, if its speed is uniform.
    """

    fields: list[int]
    direction: int
    extrapolation: Array
    reach: tuple[int, int] | None

    def rows(self, q: jax.Array) -> jax.Array:
        return jnp.stack([q[k] for k in self.fields])[:, :: self.direction]

    def feet(self, courant: jax.Array, later: jax.Array) -> _Feet:
        """From the Courant numbers at the start of a step, and at its end."""
        nodes = np.arange(float(len(courant)))
        if not self.reach:
            return _Feet((jnp.interp(nodes - courant, nodes, courant) + later) / 2)
        (least, most) = self.reach
        whole = jnp.clip(jnp.ceil(_snapped(courant[0])), 1, len(nodes))
        fraction = jnp.where((least <= whole) & (whole <= most), whole - courant[0], jnp.nan)
        places = np.arange(most - least + 4) - most + whole  # in the cubic's four nodes
        weights = sum(w * (places == k) for k, w in enumerate(cubic(fraction)))
        return _Feet(courant[0], jnp.asarray(weights))

    def at(self, feet: _Feet, rows: jax.Array) -> jax.Array:
        nodes = rows.shape[1]
        count = len(self.extrapolation)
        before = jnp.sum(self.extrapolation * rows[:, :count], axis=1, keepdims=True)
        after = jnp.sum(self.extrapolation[::-1] * rows[:, -count:], axis=1, keepdims=True)
        ghosted = jnp.hstack([before, rows, after])
        if self.reach and feet.weights is not None:
            # A sum over fixed shifts, most with a weight of 0, is quicker than a gather.
            padded = jnp.pad(ghosted, [(0, 0), (self.reach[1], 0)])
            terms = [w * padded[:, k : k + nodes] for k, w in enumerate(feet.weights)]
        else:
            places = jnp.clip(np.arange(nodes) - feet.cells, 0, nodes - 1)
            first = jnp.minimum(places.astype(int), nodes - 2)
            terms = [w * ghosted[:, first + k] for k, w in enumerate(cubic(places - first))]
        return sum(terms[1:], terms[0])


def _families(discretisation: Discretisation[Paths], envelope: Envelope) -> list[_Family]:
    terms = discretisation.plant.terms
    paths = discretisation.constants
    families = []
    speeds = Pointwise(discretisation.plant, discretisation.grid).coefficients(*envelope)[0]
    for speed in dict.fromkeys(term.speed for term in terms if term.direction):
        fields = [k for k, term in enumerate(terms) if term.speed == speed]
        courant = np.abs(speeds[:, fields]) * discretisation.step / paths.spacing
        ends = np.clip([courant.min() / MARGIN, courant.max() * MARGIN], 1, speeds.shape[-1])
        reach = None if paths.curved else (math.ceil(ends[0]), math.ceil(ends[1]))
        families.append(_Family(fields, terms[fields[0]].direction, paths.extrapolation, reach))
    return families


def stepper(discretisation: Discretisation[Paths], envelope: Envelope) -> Stepper:
    plant = discretisation.plant
    h = discretisation.step
    paths = discretisation.constants
    equations = Equations(discretisation.equations, discretisation.tables)
    families = _families(discretisation, envelope)
    distances = np.arange(discretisation.grid.intervals + 1.0)  # from the inlet, in cells

    def replaced(q: jax.Array, by_family: list[jax.Array]) -> jax.Array:
        new = dict(enumerate(q))
        for family, rows in zip(families, by_family, strict=True):
            new.update(zip(family.fields, rows[:, :: family.direction], strict=True))
        return jnp.stack([*new.values()])

    def advance(profiles: jax.Array, values: Values) -> jax.Array:
        def sources(q: jax.Array) -> jax.Array:
            return jnp.stack(equations.rows("sources", q, values))

        def inlet_values(q: jax.Array) -> jax.Array:
            """A column, by field."""
            levels = equations.evaluate("boundary", q, values)[RIGHT_HAND_SIDE::CONDITION_SIZE]
            known = {condition.field: levels[k] for k, condition in enumerate(plant.conditions)}
            return jnp.array([[known.get(k, 0.0)] for k in range(len(q))], float)

        def find_feet(q: jax.Array, later: jax.Array) -> list[_Feet]:
            both = [equations.rows("coefficients", one, values) for one in (q, later)]
            return [
                family.feet(
                    *(
                        family.direction
                        * h
                        / paths.spacing
                        * s[family.fields[0]][:: family.direction]
                        for s in both
                    )
                )
                for family in families
            ]

        def carried(q: jax.Array, feet: list[_Feet]) -> jax.Array:
            return replaced(q, [f.at(at, f.rows(q)) for f, at in zip(families, feet, strict=True)])

        def entered(
            q: jax.Array,
            feet: list[_Feet],
            before: jax.Array,
            f: jax.Array,
            f_new: jax.Array | None,
        ) -> tuple[jax.Array, jax.Array]:
            """With the paths that came in during the step. Also gives the inlets' new values."""
            after = inlet_values(q)
            rows = []
            for family, (cells, _) in zip(families, feet, strict=True):
                inside = distances / jnp.maximum(cells, 1)  # the fraction of the step since then
                source = family.rows(f)[:, :1]
                new = family.rows(after)
                old = family.rows(before)
                if f_new is not None:
                    at_inlet = family.rows(f_new)[:, :1]
                    source = (at_inlet + inside * (source - at_inlet) + family.rows(f_new)) / 2
                has_entered = (distances < _snapped(cells)) | (distances == 0)
                rows.append(
                    jnp.where(has_entered, new + inside * (old - new + h * source), family.rows(q))
                )
            return replaced(q, rows), after

        uniform = None if paths.curved else find_feet(profiles, profiles)

        def substep(
            carry: tuple[jax.Array, jax.Array],
        ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            q, inlets = carry
            f = sources(q)
            feet = uniform or find_feet(q, q)
            predicted, _ = entered(carried(q + h * f, feet), feet, inlets, f, None)
            f_new = sources(predicted)
            feet = uniform or find_feet(q, predicted)
            q, inlets = entered(
                carried(q + h / 2 * f, feet) + h / 2 * f_new, feet, inlets, f, f_new
            )
            return (q, inlets), q

        # A step at the inlet is a jump on its node. The mean of both sides puts it there.
        inlets = inlet_values(profiles)
        is_inlet = distances == paths.inlets[:, None]
        first = jnp.where(is_inlet, (profiles + inlets) / 2, profiles)
        return trace(substep, (first, inlets), profiles, discretisation.substeps)

    return advance
