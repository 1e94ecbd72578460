"""A rod in velocity and strain, pushed at one end and with a dashpot at the other."""

from dpsgym import Eq, Field, Input, Parameter, Plant

v = Field("v", (-1, 1))
s = Field("s", (-1, 1))
force = Input("force", (-1, 1))
stiffness = Parameter("stiffness", 4.0)
dashpot = Parameter("dashpot", 1.0)

plant = Plant(
    equations={v: stiffness * s.dx, s: v.dx},
    boundary=[Eq(stiffness * s.at(0), dashpot * v.at(0)), Eq(stiffness * s.at(1), force)],
    outputs={"speed": v.at(0)},
)
