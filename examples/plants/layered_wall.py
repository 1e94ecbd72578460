"""A wall of two layers. `ddx` keeps the heat flux continuous where the conductivity jumps."""

from sympy import Piecewise

from dpsgym import Eq, Field, Input, Parameter, Plant, ddx, x

T = Field("T", (0, 1))
face = Input("face", (0, 1))
k = Piecewise((Parameter("brick", 1.0), x < 0.5), (Parameter("wool", 0.1), True))

plant = Plant(
    equations={T: ddx(k * T.dx)},
    boundary=[Eq(T.at(0), face), Eq(T.at(1), 0)],
    outputs={"joint": T.at(0.5)},
)
