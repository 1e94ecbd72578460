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

FORMS = (
    "it needs one input at an end, and one of three forms: u_t = c(x) u_x + a(x) u + b(x) u(0), "
    "u_t = D u_xx + a(x) u, or a Stefan problem in x = z / s"
)


class _Symbols:
    """A plant's equations at its nominal values, with a plain symbol for each value at an end."""

    def __init__(self, plant: Plant, field: int) -> None:
        self.length = plant.length
        self.input = plant.inputs[0].symbol
        quantity = plant.fields[field]
        self.profile = [quantity.derivative(order) for order in range(3)]
        # By order and then by side.
        self.ends = [[sympy.Dummy(real=True) for _ in (LEFT, RIGHT)] for _ in range(2)]
        self._nominal = {entry.symbol: entry.value for entry in plant.parameters}
        self.rates = [*map(self._plain, plant.rates)]
        self.conditions = [self._plain(entry.lhs - entry.rhs) for entry in plant.boundary]

    def _plain(self, expression: sympy.Expr) -> sympy.Expr:
        def stand_in(symbol: sympy.Symbol, position: sympy.Float) -> sympy.Expr:
            if symbol not in self.profile:
                return symbol  # a lumped state
            side = side_of(point(symbol, position), self.length)
            return (
                point(symbol, position)
                if side is None
                else self.ends[self.profile.index(symbol)][side]
            )

        return expression.replace(point, stand_in).subs(self._nominal)

    def condition_on(self, end: sympy.Symbol) -> sympy.Expr | None:
        """What a value at an end is set to, if one condition is linear in it."""
        for condition in self.conditions:
            if (factor := condition.diff(end)) != 0 and not factor.has(end):
                return sympy.cancel(-condition.subs(end, 0) / factor)
        return None


def _holds_only(expression: sympy.Expr | None, *symbols: sympy.Symbol) -> bool:
    if expression is None or expression.has(Nonlocal, ddx):
        return False
    return bool(expression.free_symbols <= {*symbols})


def _linear(plant: Plant) -> Form | None:
    named = _Symbols(plant, 0)
    rate = named.rates[0]
    (values, slopes) = named.ends
    side = next(
        (
            s
            for s in (LEFT, RIGHT)
            if (set_to := named.condition_on(values[s])) is not None and set_to.has(named.input)
        ),
        None,
    )
    if side is None or set_to is None or not _holds_only(set_to, named.input):
        return None
    reaction, speed, diffusivity, feedback = factors = [
        rate.diff(symbol) for symbol in (*named.profile, values[1 - side])
    ]
    gain = set_to.diff(named.input)
    is_linear = all(_holds_only(factor, x) for factor in factors) and gain.is_number
    if not is_linear or not _holds_only(rate, x, *named.profile, values[1 - side]):
        return None
    shared = plant.length, side, float(gain), reaction
    if diffusivity == 0:
        return Transport(*shared, speed, feedback) if plant.terms[0].direction else None
    is_held, is_insulated = (_holds_only(named.condition_on(e[1 - side])) for e in (values, slopes))
    if diffusivity.is_number and speed == feedback == 0 and (is_held or is_insulated):
        return ReactionDiffusion(*shared, float(diffusivity), is_insulated)
    return None


def _stefan(plant: Plant) -> Form | None:
    field, front = np.argsort([entry.is_lumped for entry in plant.fields[:2]]).tolist()
    named = _Symbols(plant, field)
    s = plant.fields[front].symbol
    (_, slope, curvature) = named.profile
    (values, slopes) = named.ends
    at_wall = named.condition_on(slopes[LEFT])
    melting_point = named.condition_on(values[RIGHT])
    if plant.length != 1 or not plant.fields[front].is_lumped or at_wall is None:
        return None
    rate = named.rates[field]
    melting = named.rates[front]
    alpha, beta, resistance = numbers = [
        sympy.cancel(factor)
        for factor in (
            rate.diff(curvature) * s**2,
            -melting.diff(slopes[RIGHT]) * s,
            -at_wall.diff(named.input) / s,
        )
    ]
    if melting_point is None or 0 in numbers:
        return None
    if not all(map(_holds_only, [*numbers, melting_point])):
        return None
    # What is left may be a source, or the rounding of the coefficients.
    rest = sympy.expand((rate - x * melting * slope / s).subs(curvature, 0))
    carried = [float(abs(c)) for term, c in rest.as_coefficients_dict().items() if term.has(slope)]
    if max(carried, default=0.0) > 1e-9 * abs(beta):
        return None
    return Stefan(
        field, front, float(alpha), float(beta), 1 / float(resistance), float(melting_point)
    )


@functools.lru_cache(maxsize=64)
def form_of(plant: Plant) -> Form | None:
    if len(plant.inputs) > 1 or plant.periodic:
        return None
    return (
        _linear(plant)
        if plant.state_count == 1
        else _stefan(plant)
        if plant.state_count == 2
        else None
    )
