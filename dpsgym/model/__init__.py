"""Declaring a plant as equations."""

from sympy import Eq

from dpsgym.model.actuators import actuator_array
from dpsgym.model.boundary import danckwerts
from dpsgym.model.plant import Plant
from dpsgym.model.resolution import Resolution
from dpsgym.model.symbols import (
    Field,
    Input,
    Parameter,
    State,
    ddx,
    integral,
    norm,
    running_integral,
    x,
)

__all__ = [
    "Eq",
    "Field",
    "Input",
    "Parameter",
    "Plant",
    "Resolution",
    "State",
    "actuator_array",
    "danckwerts",
    "ddx",
    "integral",
    "norm",
    "running_integral",
    "x",
]
