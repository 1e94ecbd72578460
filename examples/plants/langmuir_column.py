"""An adsorption column with a Langmuir isotherm, whose front sharpens until it breaks through."""

from dpsgym import Field, Input, Plant, danckwerts

c = Field("c", (0, 1), about="in the fluid")
q = Field("q", (0, 5), about="on the solid")
feed = Input("feed", (0, 1))
uptake = 5 * (50 * c / (1 + 10 * c) - q)

plant = Plant(
    equations={c: c.dxx / 200 - c.dx - 1.5 * uptake, q: uptake},
    boundary=danckwerts(c, feed, 1, 1 / 200),
    outputs={"outlet": c.at(1)},
)
