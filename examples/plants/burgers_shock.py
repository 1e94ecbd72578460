"""The inviscid Burgers equation. A rise at the inlet steepens into a shock."""

from dpsgym import Eq, Field, Input, Plant, ddx

q = Field("q", (0.5, 2))
inlet = Input("inlet", (0.5, 2))

plant = Plant(
    equations={q: -ddx(q**2 / 2)},
    boundary=[Eq(q.at(0), inlet)],
    outputs={"outlet": q.at(1)},
)
