"""Recognising the plants that backstepping is known for, and reading their coefficients."""

import functools

import numpy as np
import sympy

from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT, side_of
from dpsgym.model.symbols import Nonlocal, ddx, point, x
from dpsgym_baselines.feedback.backstepping_kernels import (
    Form,
    ReactionDiffusion,
    Stefan,
    Transport,
)

NEEDS_KNOWN_FORM = (
    "it needs one input at an end, and one of three forms: u_t = c(x) u_x + a(x) u + b(x) u(0), "
    "u_t = D u_xx + a(x) u, or a Stefan problem in x = z / s"
)
ROUNDING = 1e-9  # the relative size under which a coefficient is only the rounding of others


@functools.lru_cache(maxsize=64)
def form_of(plant: Plant) -> Form | None:
    """Return the plant's form with its nominal coefficients, or None if it has no known form."""
    if len(plant.inputs) > 1 or plant.periodic:
        return None
    if plant.state_count == 1:
        return _linear_form(plant)
    if plant.state_count == 2:
        return _stefan_form(plant)
    return None


class _NominalEquations:
    """A plant's equations at its nominal values, with plain symbols for one field at the ends.

    Attributes:
        profile: the symbols of the field u, of u_x and of u_xx.
        end_values, end_gradients: the symbols that stand for u and u_x at an end, by side.
        rates: the right-hand side of each state's equation.
        conditions: the boundary conditions, each as an expression that must be 0.
    """

    def __init__(self, plant: Plant, field: int) -> None:
        self.length = plant.length
        self.input = plant.inputs[0].symbol
        self.profile = [plant.fields[field].derivative(order) for order in range(3)]
        self.end_values = [sympy.Dummy(real=True) for _ in (LEFT, RIGHT)]
        self.end_gradients = [sympy.Dummy(real=True) for _ in (LEFT, RIGHT)]
        self._nominal = {parameter.symbol: parameter.value for parameter in plant.parameters}
        self.rates = [self._substituted(rate) for rate in plant.rates]
        self.conditions = [self._substituted(entry.lhs - entry.rhs) for entry in plant.boundary]

    def _substituted(self, expression: sympy.Expr) -> sympy.Expr:
        return expression.replace(point, self._point_value).subs(self._nominal)

    def _point_value(self, symbol: sympy.Symbol, position: sympy.Float) -> sympy.Expr:
        """Return what stands for the value of a symbol at a position."""
        if symbol not in self.profile:
            return symbol  # A lumped state is the same everywhere.
        side = side_of(point(symbol, position), self.length)
        if side is None:
            return point(symbol, position)
        ends_by_order = self.end_values, self.end_gradients
        return ends_by_order[self.profile.index(symbol)][side]

    def solved_for(self, end: sympy.Symbol) -> sympy.Expr | None:
        """Return what a value or slope at an end is set to, if a condition is linear in it."""
        for condition in self.conditions:
            factor = condition.diff(end)
            if factor != 0 and not factor.has(end):
                return sympy.cancel(-condition.subs(end, 0) / factor)
        return None


def _depends_only_on(expression: sympy.Expr | None, *symbols: sympy.Symbol) -> bool:
    """Return whether an expression is a pointwise function of these symbols and no others."""
    if expression is None or expression.has(Nonlocal, ddx):
        return False
    return bool(expression.free_symbols <= set(symbols))


def _is_constant(expression: sympy.Expr | None) -> bool:
    return _depends_only_on(expression)


def _actuated_end(equations: _NominalEquations) -> tuple[int, sympy.Expr] | None:
    """Return the first side at which the input sets the field's value, and that value."""
    for side in (LEFT, RIGHT):
        value = equations.solved_for(equations.end_values[side])
        if value is not None and value.has(equations.input):
            return side, value
    return None


def _linear_form(plant: Plant) -> Form | None:
    """Match u_t = D u_xx + c(x) u_x + a(x) u + b(x) u(free end), with the input at the other end.

    It is a flow if D is 0, and a rod if c and b are.
    """
    equations = _NominalEquations(plant, 0)
    actuated = _actuated_end(equations)
    if actuated is None:
        return None
    side, actuated_value = actuated
    if not _depends_only_on(actuated_value, equations.input):
        return None
    gain = actuated_value.diff(equations.input)

    rate = equations.rates[0]
    free_value = equations.end_values[1 - side]
    free_slope = equations.end_gradients[1 - side]
    variables = [*equations.profile, free_value]
    coefficients = [rate.diff(variable) for variable in variables]
    is_linear = all(_depends_only_on(entry, x) for entry in coefficients) and gain.is_number
    if not is_linear or not _depends_only_on(rate, x, *variables):
        return None
    reaction, speed, diffusivity, feedback = coefficients

    if diffusivity == 0:
        if not plant.terms[0].direction:
            return None
        return Transport(plant.length, side, float(gain), reaction, speed, feedback)
    is_held = _is_constant(equations.solved_for(free_value))
    is_insulated = _is_constant(equations.solved_for(free_slope))
    if diffusivity.is_number and speed == feedback == 0 and (is_held or is_insulated):
        return ReactionDiffusion(
            plant.length, side, float(gain), reaction, float(diffusivity), is_insulated
        )
    return None


def _stefan_form(plant: Plant) -> Form | None:
    """Match a melt with the temperature T and the front s, in the coordinate x = z / s:

    T_t = α T_xx / s² + x (ds/dt) T_x / s,    ds/dt = -β T_x(1) / s,
    T_x(0) = -s U / k,                        T(1) = T_m.
    """
    field, front = np.argsort([entry.is_lumped for entry in plant.fields[:2]]).tolist()
    equations = _NominalEquations(plant, field)
    s = plant.fields[front].symbol
    _, slope, curvature = equations.profile
    wall_slope = equations.solved_for(equations.end_gradients[LEFT])
    melting_point = equations.solved_for(equations.end_values[RIGHT])
    if plant.length != 1 or not plant.fields[front].is_lumped or wall_slope is None:
        return None

    rate = equations.rates[field]
    front_speed = equations.rates[front]
    alpha = sympy.cancel(rate.diff(curvature) * s**2)
    beta = sympy.cancel(-front_speed.diff(equations.end_gradients[RIGHT]) * s)
    resistance = sympy.cancel(-wall_slope.diff(equations.input) / s)  # 1 / k
    if melting_point is None or 0 in (alpha, beta, resistance):
        return None
    if not all(map(_is_constant, [alpha, beta, resistance, melting_point])):
        return None

    # Besides diffusion and the grid's motion, the rate may hold a source, but no other transport.
    remainder = sympy.expand((rate - x * front_speed * slope / s).subs(curvature, 0))
    for term, coefficient in remainder.as_coefficients_dict().items():
        if term.has(slope) and float(abs(coefficient)) > ROUNDING * abs(beta):
            return None
    return Stefan(
        field=field,
        front=front,
        diffusivity=float(alpha),
        melting=float(beta),
        conductivity=1 / float(resistance),
        melting_point=float(melting_point),
    )
