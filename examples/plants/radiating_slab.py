"""A steel plate that is heated on one face and radiates from the other, in SI units."""

from dpsgym import Eq, Field, Input, Parameter, Plant

T = Field("T", (600, 1400), "K")
flux = Input("flux", (1e4, 1.2e5), "W/m²")
k = Parameter("k", 25.0, "W/m/K")
capacity = Parameter("capacity", 4e6, "J/m³/K")
emissivity = Parameter("emissivity", 0.8)
SIGMA = 5.67e-8
AMBIENT = 300
THICKNESS = 0.05

plant = Plant(
    equations={T: k / capacity * T.dxx},
    boundary=[
        Eq(-k * T.dx.at(0), flux),
        Eq(-k * T.dx.at(THICKNESS), emissivity * SIGMA * (T.at(THICKNESS) ** 4 - AMBIENT**4)),
    ],
    outputs={"back": T.at(THICKNESS)},
    length=THICKNESS,
    time_unit="s",
)
