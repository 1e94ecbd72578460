"""Refusing coefficients that jump in a way that lets no solver balance the fluxes."""

from collections.abc import Mapping

import numpy as np
import sympy

from dpsgym.model.balances import Balances
from dpsgym.model.boundary import written
from dpsgym.model.breaks import breaks, switches
from dpsgym.model.sampling import ARBITRARY_VALUE
from dpsgym.model.symbols import local_symbols, locally, x
from dpsgym.model.transport import derivatives


def check_jumps(balances: Balances, constants: Mapping[sympy.Symbol, float]) -> None:
    """Raise a ValueError for a jump that cannot be solved. `constants` are the parameters."""
    for row, (field, rate) in enumerate(zip(balances.fields, balances.rates, strict=True)):
        # SymPy differentiates a Piecewise piece by piece, which drops the balance at a jump.
        diffusivity = rate.diff(field.derivative(2))
        if switches(diffusivity):
            raise ValueError(
                f"The diffusivity of {field.name}, {written(diffusivity)}, jumps outside ddx, so "
                f"the flux would not be continuous there. Write ddx(k * {field.name}.dx). If a "
                f"heat capacity C jumps, write ddx(k * {field.name}.dx) / C, even if k does not."
            )
        if _stops_diffusing(balances, row):
            raise ValueError(
                f"The diffusivity of {field.name} drops to 0 over a part of its range, as at a "
                "freezing front in enthalpy form, and no grid could place that front. Make the "
                "temperature the field, and spread the latent heat L over a few degrees w: "
                "ddx(k * T.dx) / (C + L * exp(-(T / w)**2) / (w * sqrt(pi)))."
            )
        _check_flux_steps(balances, row, constants)


def _stops_diffusing(balances: Balances, row: int) -> bool:
    """Return whether a field's diffusivity drops abruptly to 0 at some value of that field."""
    field = balances.fields[row]
    ranges = balances.ranges
    diffusivity = balances.terms[row].diffusivity
    if not diffusivity.has(sympy.Heaviside, sympy.Piecewise) or not diffusivity.has(field.symbol):
        return False
    curve = ranges.middling(diffusivity, [x, field.symbol]).subs(x, ranges.length / 2)
    levels = np.linspace(*field.range, 102)[1:-1]  # a hundred, inside the range
    values = np.array([curve.subs(field.symbol, level) for level in levels], float)
    is_edge_of_zero = np.diff(values == 0)
    drops = np.abs(np.diff(values))[is_edge_of_zero]
    # One that fades to 0 changes by about a hundredth of its largest value between two levels.
    return bool((drops > 0.1 * np.abs(values).max()).any())


def _check_flux_steps(
    balances: Balances, row: int, constants: Mapping[sympy.Symbol, float]
) -> None:
    """Refuse a flux that has a step in x even with all fields at 0, as a stepped bed has.

    Such a step is allowed only for a lone field, and with a coefficient that holds no field.
    """
    field = balances.fields[row]
    at_zero = dict.fromkeys(derivatives(balances.fields, 0, 1), 0)
    for flux, divergence in zip(balances.fluxes, balances.divergences, strict=True):
        coefficient = balances.rates[row].diff(divergence)
        if coefficient == 0:
            continue
        if not _is_discontinuous(locally(flux, at_zero), constants, balances.ranges.length):
            continue
        if len(balances.families[row]) > 1 or local_symbols(coefficient) & at_zero.keys():
            raise ValueError(
                f"In the equation of {field.name}, ddx({written(flux)}) is the slope of a "
                "step, which would set a wave moving where all should rest. Smooth the step, "
                "as in (1 + tanh((x - place) / width)) / 2."
            )


def _is_discontinuous(
    expression: sympy.Expr, constants: Mapping[sympy.Symbol, float], length: float
) -> bool:
    """Return whether the expression jumps at one of its breaks, and does not just bend there."""
    profile = expression.subs(constants)
    profile = profile.xreplace(dict.fromkeys(profile.free_symbols - {x}, ARBITRARY_VALUE))

    def change_across(position: float, gap: float) -> sympy.Expr:
        return abs(profile.subs(x, position + gap) - profile.subs(x, position - gap))

    for position in breaks([profile], {}, length):
        # Across a bend the change shrinks with the gap, and across a jump it stays.
        narrow = change_across(position, 1e-9 * length)
        wide = change_across(position, 1e-6 * length)
        if narrow.is_number and narrow.is_finite and narrow > 0.1 * wide:
            return True
    return False
