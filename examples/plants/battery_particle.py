"""The single-particle model of a lithium-ion electrode, in SI units.

The plant integrates its current, and its voltage responds to that at once. The values are typical
of a metal oxide, and the open-circuit curve is an ideal solution's.
"""

from sympy import asinh, log, sqrt

from dpsgym import Eq, Field, Input, Parameter, Plant, ddx, x

RADIUS = 1e-5  # m
FULL = 5e4  # mol/m³, the concentration in a full particle
FARADAY = 96485.0  # C/mol
THERMAL = 0.0257  # V, the thermal voltage RT/F at 25 °C

c = Field("c", (0.1 * FULL, 0.9 * FULL), "mol/m³")
current = Input("current", (-3, 3), "A/m²", "charging, through the particle's surface")
D = Parameter("D", 1e-14, "m²/s")
exchange = Parameter("exchange", 20.0, "A/m²")

filled = c.at(RADIUS) / FULL
open_circuit = 3.9 - 0.4 * (filled - 0.5) + THERMAL * log((1 - filled) / filled)
overpotential = 2 * THERMAL * asinh(current / (2 * exchange * sqrt(filled * (1 - filled))))

plant = Plant(
    equations={c: ddx(x**2 * D * c.dx) / x**2},
    boundary=[Eq(c.dx.at(0), 0), Eq(-D * c.dx.at(RADIUS), current / FARADAY)],
    outputs={"voltage": open_circuit + overpotential},
    length=RADIUS,
    time_unit="s",
)
