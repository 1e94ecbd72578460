"""Refusing coefficients that jump where no solver could balance the fluxes."""

from collections.abc import Mapping

import numpy as np
import sympy

from dpsgym.model.balances import Balances
from dpsgym.model.boundary import written
from dpsgym.model.breaks import breaks, switches
from dpsgym.model.symbols import local_symbols, locally, x


def _jumps(profile: sympy.Expr, constants: Mapping[sympy.Symbol, float], length: float) -> bool:
    """Whether it does more than bend at its breaks."""
    shape = profile.subs(constants)
    shape = shape.xreplace(dict.fromkeys(shape.free_symbols - {x}, sympy.Float(0.83)))
    for place in breaks([shape], {}, length):
        close, far = (
            abs(shape.subs(x, place + gap * length) - shape.subs(x, place - gap * length))
            for gap in (1e-9, 1e-6)
        )
        if close.is_number and close.is_finite and close > 0.1 * far:
            return True
    return False


def _stops_diffusing(balances: Balances, row: int) -> bool:
    field = balances.fields[row]
    diffusivity = balances.terms[row].diffusivity
    if not diffusivity.has(sympy.Heaviside, sympy.Piecewise) or not diffusivity.has(field.symbol):
        return False
    shape = balances.ranges.middling(diffusivity, [x, field.symbol]).subs(
        x, balances.ranges.length / 2
    )
    values = np.array(
        [shape.subs(field.symbol, v) for v in np.linspace(*field.range, 102)[1:-1]], float
    )
    is_edge = np.diff(values == 0)
    return bool((np.abs(np.diff(values))[is_edge] > 0.1 * np.abs(values).max()).any())


def check_jumps(balances: Balances, constants: Mapping[sympy.Symbol, float]) -> None:
    """`constants` are the parameters' values."""
    fields = balances.fields
    length = balances.ranges.length
    empty = {field.derivative(order): 0 for field in fields for order in (0, 1)}
    for row, (field, rate) in enumerate(zip(fields, balances.rates, strict=True)):
        # SymPy differentiates a Piecewise piece by piece, which drops the balance at a jump.
        if switches(diffusivity := rate.diff(field.derivative(2))):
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
        for flux, divergence in zip(balances.fluxes, balances.divergences, strict=True):
            factor = rate.diff(divergence)
            if factor == 0 or not _jumps(locally(flux, empty), constants, length):
                continue
            if len(balances.families[row]) > 1 or local_symbols(factor) & empty.keys():
                raise ValueError(
                    f"In the equation of {field.name}, ddx({written(flux)}) is the slope of a "
                    "step, which would set a wave moving where all should rest. Smooth the step, "
                    "as in (1 + tanh((x - place) / width)) / 2."
                )
