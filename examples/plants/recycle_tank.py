"""A plug-flow reactor whose recycle passes through a stirred tank: a PDE coupled to an ODE."""

from dpsgym import Eq, Field, Input, Parameter, Plant, State, integral

c = Field("c", (0, 2))
tank = State("tank", (0, 1))
feed = Input("feed", (0.2, 2))
k = Parameter("k", 1.0)
residence = Parameter("residence", 2.0)

plant = Plant(
    equations={c: -c.dx - k * c**2, tank: (c.at(1) - tank) / residence},
    boundary=[Eq(c.at(0), (feed + tank) / 2)],
    outputs={"product": c.at(1)},
    measurements={"holdup": integral(c)},
)
