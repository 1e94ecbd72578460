"""The array form of `discretise.spectral`: Chebyshev collocation in space, and ETDRK4 in time.

A field's boundary conditions B q = g fix its end nodes: q = P q + S g, where the lifting S inverts
B on those nodes and P = I - S B. Let A be the operator of the field's transport and diffusion.
With A, B and S taken at some frozen inputs and parameters,

    q_t = M q + N(q),    M = P A P,    N(q) = sources + A S B q + (true A - A) q.

The values are frozen at the nominal ones if the envelope stays near those, and otherwise at each
sample's own. Profiles `q` have the shape (fields, nodes).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.backends.jax import etdrk4
from dpsgym.backends.jax.equations import JaxEquations, Values
from dpsgym.backends.jax.stepper import Envelope, JaxStepper, run_substeps
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_GRADIENT, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.fourier import Propagators
from dpsgym.discretise.lowering import source_orders
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.spectral import Operators, frozen_difference

TAYLOR_DEGREE = 15  # of the series of φ0, which leaves degree 12 for φ3
# The largest change of a coefficient from its nominal value, as a fraction of that value:
NEAR = 0.5  # within an envelope, for the nominal propagators to serve it
FAR = 0.75  # within a sample, past which the state becomes NaN
NEGLIGIBLE = 1e-6  # of the largest coefficient: a change that is allowed where the nominal one is 0


class _BoundaryOperators(NamedTuple):
    """Each field's boundary conditions. An end without a condition has zeros in all three parts.

    Attributes:
        constraint: B, with the shape (fields, 2, nodes).
        lift: S, with the shape (fields, nodes, 2).
        data: g, with the shape (fields, 2).
    """

    constraint: jax.Array
    lift: jax.Array
    data: jax.Array

    def left_hand_sides(self, q: jax.Array) -> jax.Array:
        """Return B q, with the shape (fields, 2)."""
        return jnp.sum(self.constraint * q[:, None], axis=2)

    def impose(self, q: jax.Array) -> jax.Array:
        """Return q + S (g - B q), whose end nodes meet the conditions."""
        residuals = self.data - self.left_hand_sides(q)
        return q + jnp.sum(self.lift * residuals[:, None], axis=2)


class _FrozenOperators(NamedTuple):
    """All that depends on the frozen values.

    Attributes:
        coefficients: the speeds and the diffusivities, with the shape (2, fields, nodes).
        drive: A S, with the shape (fields, nodes, 2).
        propagators: those of M, each with the shape (fields, nodes, nodes).
    """

    coefficients: jax.Array
    boundary: _BoundaryOperators
    drive: jax.Array
    propagators: Propagators[jax.Array]


def _boundary_operators(operators: Operators, conditions: jax.Array) -> _BoundaryOperators:
    """Return B, S and g, from the numbers of the group `boundary`."""
    # The index -1, of an end without a condition, picks the row of zeros.
    by_condition = [*conditions.reshape(-1, CONDITION_SIZE), jnp.zeros(CONDITION_SIZE)]
    weights = jnp.array(
        [[by_condition[left], by_condition[right]] for left, right in operators.ends.tolist()]
    )
    # These rows read a profile's values and slopes at its two ends.
    end_values = jnp.eye(len(operators.differentiation))[np.array([0, -1])]
    end_gradients = operators.differentiation[[0, -1]]
    of_value = weights[..., OF_VALUE:OF_GRADIENT]
    of_gradient = weights[..., OF_GRADIENT:RIGHT_HAND_SIDE]
    constraint = of_value @ end_values + of_gradient @ end_gradients

    # S inverts B on the end nodes. An end without a condition takes its part from the identity.
    has_condition = operators.ends >= 0
    both_have_conditions = has_condition[:, :, None] & has_condition[:, None]
    on_end_nodes = jnp.where(both_have_conditions, constraint @ end_values.T, np.eye(2))
    (a, b), (c, d) = jnp.moveaxis(on_end_nodes, 0, -1)
    inverse = jnp.moveaxis(jnp.array([[d, -b], [-c, a]]) / (a * d - b * c), -1, 0)
    lift = end_values.T @ inverse * has_condition[:, None]
    return _BoundaryOperators(constraint, lift, weights[..., RIGHT_HAND_SIDE])


class _PhiFunctions(NamedTuple):
    """The functions φ0 to φ3 of a matrix Z. Leaving P out of φ0 keeps its small digits."""

    expm1: jax.Array  # φ0 - P
    phi1: jax.Array
    phi2: jax.Array
    phi3: jax.Array

    def doubled(self) -> "_PhiFunctions":
        """Return the functions of 2 Z, by 2^k φk(2 Z) = φ0 φk + Σ φj / (k - j)!, j = 1 … k."""
        expm1, phi1, phi2, phi3 = self
        return _PhiFunctions(
            expm1=expm1 @ expm1 + 2 * expm1,
            phi1=(expm1 @ phi1 + 2 * phi1) / 2,
            phi2=(expm1 @ phi2 + phi1 + 2 * phi2) / 4,
            phi3=(expm1 @ phi3 + phi1 / 2 + phi2 + 2 * phi3) / 8,
        )


def _taylor_series(z: jax.Array, projector: jax.Array) -> _PhiFunctions:
    """Return the functions of a small Z by Horner's rule. On Z's range, P is the identity."""
    series = projector
    for k in range(TAYLOR_DEGREE, 3, -1):
        series = projector + z @ series / k
    phi3 = series / 6
    phi2 = projector / 2 + z @ phi3
    phi1 = projector + z @ phi2
    return _PhiFunctions(z @ phi1, phi1, phi2, phi3)


def _propagators(
    operator: jax.Array, boundary: _BoundaryOperators, h: float, doublings: int
) -> Propagators[jax.Array]:
    """Return the propagators of M = P A P for the step h, by scaling and squaring."""
    projector = jnp.eye(operator.shape[1]) - boundary.lift @ boundary.constraint
    z = h / 2 ** (doublings + 1) * projector @ operator @ projector
    small = _taylor_series(z, projector)
    half = jax.lax.fori_loop(0, doublings, lambda _, functions: functions.doubled(), small)
    whole = half.doubled()
    return Propagators(
        half=projector + half.expm1,
        half_source=h / 2 * half.phi1,
        whole=projector + whole.expm1,
        first=h * (whole.phi1 - 3 * whole.phi2 + 4 * whole.phi3),
        middle=h * (2 * whole.phi2 - 4 * whole.phi3),
        last=h * (4 * whole.phi3 - whole.phi2),
    )


def _multiply_by_field(matrices: jax.Array, q: jax.Array) -> jax.Array:
    """Return each field's matrix times that field's profile."""
    return jnp.einsum("fij,fj->fi", matrices, q)


def stays_near(discretisation: Discretisation, envelope: Envelope) -> bool:
    """Return whether the propagators of the nominal values serve the whole envelope."""
    pointwise = Pointwise(discretisation.plant, discretisation.grid)
    return all(frozen_difference(pointwise, values) <= NEAR for values in envelope.values)


class _SpectralStepper:
    """The `JaxStepper` of the spectral scheme."""

    def __init__(self, discretisation: Discretisation[Operators], envelope: Envelope) -> None:
        plant = discretisation.plant
        pointwise = Pointwise(plant, discretisation.grid)
        self._operators = discretisation.constants
        self._equations = JaxEquations(discretisation.equations, discretisation.tables)
        self._step = discretisation.step
        self._substeps = discretisation.substeps
        self._sources_read_derivatives = source_orders(plant) > 0

        # Enough doublings that h A / 2^doublings has a norm under 1/4 throughout the envelope.
        speeds, diffusivities = pointwise.coefficients(envelope.profiles, envelope.values)
        largest = [np.abs(speeds).max(), np.abs(diffusivities).max()]
        norms = [
            np.linalg.norm(self._operators.differentiation),
            np.linalg.norm(self._operators.curvatures),
        ]
        operator_norm = self._step * np.dot(largest, norms)
        self._doublings = math.ceil(math.log2(4 * operator_norm + 1))
        self._negligible_change = NEGLIGIBLE * np.max(largest)

        self._nominal: _FrozenOperators | None = None
        self._corrects_speeds = False
        self._corrects_diffusivities = False
        if stays_near(discretisation, envelope):
            with jax.enable_x64(True):  # these are built only once, so in double precision
                nominal = jax.jit(self._freeze)(pointwise.typical(), list(plant.values()))
                self._nominal = jax.device_get(nominal)
            symbols = set(plant.value_symbols)
            self._corrects_speeds = any(term.speed.free_symbols & symbols for term in plant.terms)
            self._corrects_diffusivities = any(
                term.diffusivity.free_symbols & symbols for term in plant.terms
            )

    def _coefficients(self, q: jax.Array, values: Values) -> jax.Array:
        """Return the speeds and the diffusivities, with the shape (2, fields, nodes)."""
        return jnp.stack(self._equations.rows("coefficients", q, values)).reshape(2, len(q), -1)

    def _boundary(self, q: jax.Array, values: Values) -> _BoundaryOperators:
        return _boundary_operators(self._operators, self._equations.numbers("boundary", q, values))

    def _freeze(self, q: jax.Array, values: Values) -> _FrozenOperators:
        """Return the operators and the propagators for these values."""
        coefficients = self._coefficients(q, values)
        speeds, diffusivities = coefficients
        diffusion = diffusivities[..., None] * self._operators.curvatures
        transport = speeds[..., None] * self._operators.differentiation
        operator = diffusion - transport
        boundary = self._boundary(q, values)
        propagators = _propagators(operator, boundary, self._step, self._doublings)
        return _FrozenOperators(coefficients, boundary, operator @ boundary.lift, propagators)

    def __call__(self, profiles: jax.Array, values: Values) -> jax.Array:
        frozen = self._freeze(profiles, values) if self._nominal is None else self._nominal
        boundary = self._boundary(profiles, values)
        differences = self._coefficients(profiles, values) - frozen.coefficients
        allowed = FAR * jnp.abs(frozen.coefficients) + self._negligible_change
        is_far = (jnp.abs(differences) > allowed).any()
        extra_speeds, extra_diffusivities = jnp.where(is_far, jnp.nan, differences)

        def nonlinear_term(q: jax.Array) -> jax.Array:
            q = boundary.impose(q)
            slopes = q @ self._operators.differentiation.T
            curvatures = q @ self._operators.curvatures.T
            rows = [*q, *slopes, *curvatures] if self._sources_read_derivatives else q
            rates = jnp.stack(self._equations.rows("sources", rows, values))
            rates += jnp.sum(frozen.drive * frozen.boundary.left_hand_sides(q)[:, None], axis=2)
            if self._corrects_speeds:
                rates -= extra_speeds * slopes
            if self._corrects_diffusivities:
                rates += extra_diffusivities * curvatures
            return rates

        def substep(q: jax.Array) -> tuple[jax.Array, jax.Array]:
            q = etdrk4.step(q, frozen.propagators, _multiply_by_field, nonlinear_term)
            q = boundary.impose(q)
            return q, q

        return run_substeps(substep, profiles, profiles, self._substeps)


def stepper(discretisation: Discretisation[Operators], envelope: Envelope) -> JaxStepper:
    """Return the stepper of a plant with diffusion."""
    return _SpectralStepper(discretisation, envelope)
