"""Declaring a plant as equations."""

from sympy import Eq

from dpsgym.model.boundary import danckwerts
from dpsgym.model.plant import Plant, Resolution
from dpsgym.model.symbols import Field, Input, Parameter, integral, norm, x

__all__ = [
    "Eq",
    "Field",
    "Input",
    "Parameter",
    "Plant",
    "Resolution",
    "danckwerts",
    "integral",
    "norm",
    "x",
]
