"""The array form of `discretise.spectral`.

A field's conditions B q = g fix its end nodes: q = P q + S g, where S inverts B on those nodes and
P = I - S B. With A its transport and diffusion, and all three taken at some frozen values,

    q_t = M q + N(q),    M = P A P,    N(q) = sources + A S B q + (true A - A) q.

The values are frozen at the nominal ones if they stay near those, and else at each sample's own.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.backends.jax.equations import Equations, Values
from dpsgym.backends.jax.stepper import Envelope, Stepper, trace
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_SLOPE, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.lowering import source_orders
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.spectral import Operators, frozen_difference

TAYLOR_TERMS = 12
# Of a coefficient from its nominal value, as fractions: what an envelope may have, and a sample.
NEAR = 0.5
FAR = 0.75


def _times(matrices: jax.Array, rows: jax.Array) -> jax.Array:
    """Field by field."""
    return jnp.einsum("fij,fj->fi", matrices, rows)


class _Ends(NamedTuple):
    """B, S and g, by field. An end with no condition has zeros in each."""

    constraint: jax.Array
    lift: jax.Array
    data: jax.Array

    def read(self, q: jax.Array) -> jax.Array:
        return jnp.sum(self.constraint * q[:, None], axis=2)

    def met(self, q: jax.Array) -> jax.Array:
        return q + jnp.sum(self.lift * (self.data - self.read(q))[:, None], axis=2)


class _Propagators(NamedTuple):
    """With φk of h M, and ψk of h M / 2."""

    drive: jax.Array  # A S
    half: jax.Array  # ψ0
    half_source: jax.Array  # h ψ1 / 2
    whole: jax.Array  # φ0
    first: jax.Array  # h (φ1 - 3 φ2 + 4 φ3)
    middle: jax.Array  # h (2 φ2 - 4 φ3)
    last: jax.Array  # h (4 φ3 - φ2)


def _ends(operators: Operators, conditions: jax.Array) -> _Ends:
    is_set = operators.ends >= 0
    by_end = [jnp.zeros(CONDITION_SIZE), *conditions.reshape(-1, CONDITION_SIZE)]
    weights = jnp.array([[by_end[1 + k] for k in pair] for pair in operators.ends.tolist()])
    units = jnp.eye(len(operators.slopes))[np.array([0, -1])]
    slopes = operators.slopes[[0, -1]]
    of_value = weights[..., OF_VALUE:OF_SLOPE]
    of_slope = weights[..., OF_SLOPE:RIGHT_HAND_SIDE]
    constraint = of_value @ units + of_slope @ slopes
    square = jnp.where(is_set[:, :, None] & is_set[:, None], constraint @ units.T, np.eye(2))
    (a, b), (c, d) = jnp.moveaxis(square, 0, -1)
    inverse = jnp.moveaxis(jnp.array([[d, -b], [-c, a]]) / (a * d - b * c), -1, 0)
    return _Ends(constraint, units.T @ inverse * is_set[:, None], weights[..., RIGHT_HAND_SIDE])


def _doubled(phi: list[jax.Array]) -> list[jax.Array]:
    """From φ0 - P, φ1, φ2 and φ3 of Z to those of 2 Z. Leaving out P keeps the small digits."""
    e, one, two, three = phi
    return [
        e @ e + 2 * e,
        (e @ one + 2 * one) / 2,
        (e @ two + one + 2 * two) / 4,
        (e @ three + one / 2 + two + 2 * three) / 8,
    ]


def _propagators(operator: jax.Array, ends: _Ends, h: float, doublings: int) -> _Propagators:
    projector = jnp.eye(operator.shape[1]) - ends.lift @ ends.constraint
    z = h / 2 ** (doublings + 1) * projector @ operator @ projector
    three = projector
    for k in range(TAYLOR_TERMS + 3, 3, -1):  # Horner's rule
        three = projector + z @ three / k
    three /= 6
    two = projector / 2 + z @ three
    one = projector + z @ two
    psi = jax.lax.fori_loop(0, doublings, lambda _, phi: _doubled(phi), [z @ one, one, two, three])
    e, one, two, three = _doubled(psi)
    return _Propagators(
        drive=operator @ ends.lift,
        half=projector + psi[0],
        half_source=h / 2 * psi[1],
        whole=projector + e,
        first=h * (one - 3 * two + 4 * three),
        middle=h * (2 * two - 4 * three),
        last=h * (4 * three - two),
    )


def stays_near(discretisation: Discretisation, envelope: Envelope) -> bool:
    """Whether one set of exponentials serves the whole envelope."""
    pointwise = Pointwise(discretisation.plant, discretisation.grid)
    return all(frozen_difference(pointwise, values) <= NEAR for values in envelope.values)


def stepper(discretisation: Discretisation[Operators], envelope: Envelope) -> Stepper:
    plant = discretisation.plant
    operators = discretisation.constants
    h = discretisation.step
    equations = Equations(discretisation.equations, discretisation.tables)
    fields = len(plant.fields)
    pointwise = Pointwise(plant, discretisation.grid)
    orders = source_orders(plant)
    largest = [np.abs(part).max() for part in pointwise.coefficients(*envelope)]
    size = h * np.dot(largest, [*map(np.linalg.norm, (operators.slopes, operators.curvatures))])
    doublings = math.ceil(math.log2(4 * size + 1))

    def coefficients(q: jax.Array, values: Values) -> jax.Array:
        """The speeds, and the diffusivities."""
        return jnp.stack(equations.rows("coefficients", q, values)).reshape(2, fields, -1)

    def ends_of(q: jax.Array, values: Values) -> _Ends:
        return _ends(operators, equations.numbers("boundary", q, values))

    def frozen_at(q: jax.Array, values: Values) -> tuple[jax.Array, _Ends, _Propagators]:
        speeds, diffusivities = both = coefficients(q, values)
        operator = (
            diffusivities[..., None] * operators.curvatures - speeds[..., None] * operators.slopes
        )
        ends = ends_of(q, values)
        return both, ends, _propagators(operator, ends, h, doublings)

    nominal = None
    if stays_near(discretisation, envelope):
        with jax.enable_x64(True):
            nominal = jax.device_get(jax.jit(frozen_at)(pointwise.typical(), [*plant.values()]))
    varies = [
        any(part.free_symbols & {*plant.value_symbols} for part in parts)
        for parts in ([t.speed for t in plant.terms], [t.diffusivity for t in plant.terms])
    ]

    def advance(profiles: jax.Array, values: Values) -> jax.Array:
        frozen, frozen_ends, phi = nominal or frozen_at(profiles, values)
        ends = ends_of(profiles, values)
        differences = coefficients(profiles, values) - frozen
        is_far = (jnp.abs(differences) > FAR * jnp.abs(frozen) + 1e-6 * np.max(largest)).any()
        differences = jnp.where(is_far, jnp.nan, differences)

        def N(q: jax.Array) -> jax.Array:
            q = ends.met(q)
            slopes = q @ operators.slopes.T
            curvatures = q @ operators.curvatures.T
            rows = [*q, *slopes, *curvatures] if orders else q
            rates = jnp.stack(equations.rows("sources", rows, values))
            rates += jnp.sum(phi.drive * frozen_ends.read(q)[:, None], axis=2)
            if nominal and varies[0]:
                rates -= differences[0] * slopes
            if nominal and varies[1]:
                rates += differences[1] * curvatures
            return rates

        def substep(q: jax.Array) -> tuple[jax.Array, jax.Array]:
            n_q = N(q)
            half = _times(phi.half, q)
            n_a = N(a := half + _times(phi.half_source, n_q))
            n_b = N(half + _times(phi.half_source, n_a))
            n_c = N(_times(phi.half, a) + _times(phi.half_source, 2 * n_b - n_q))
            forced = _times(phi.first, n_q) + _times(phi.middle, n_a + n_b) + _times(phi.last, n_c)
            q = ends.met(_times(phi.whole, q) + forced)
            return q, q

        return trace(substep, profiles, profiles, discretisation.substeps)

    return advance
