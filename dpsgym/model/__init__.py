"""Declaring a plant as equations."""

from sympy import Eq

from dpsgym.model.actuators import actuator_array
from dpsgym.model.boundary import danckwerts
from dpsgym.model.cross_sections import Cylinder, Sheet, Sphere
from dpsgym.model.plant import Plant
from dpsgym.model.resolution import Resolution
from dpsgym.model.symbols import (
    Field,
    Input,
    Parameter,
    State,
    ddx,
    integral,
    mean_across,
    norm,
    running_integral,
    x,
)

__all__ = [
    "Cylinder",
    "Eq",
    "Field",
    "Input",
    "Parameter",
    "Plant",
    "Resolution",
    "Sheet",
    "Sphere",
    "State",
    "actuator_array",
    "danckwerts",
    "ddx",
    "integral",
    "mean_across",
    "norm",
    "running_integral",
    "x",
]
