"""Oil through 2 m of packing, at the flow where a valve and Ergun's drop take the pump's head."""

from sympy import exp, sqrt

from dpsgym import Eq, Field, Input, Parameter, Plant, Resolution, State, integral


def ergun_bed(*, by_hand):
    T = Field("T", (290, 380), "K")
    c = Field("c", (0, 1000), "mol/m³")
    z = Input("z", (0.1, 1.0))
    head = Parameter("head", 2e5, "Pa", spread=1e4)
    viscous = 150 * 0.6**2 / (0.4**3 * 1e-6) * integral(0.02 * exp(2500 * (1 / T - 1 / 300)))
    inertial = 1.75 * 900 * 0.6 / (0.4**3 * 1e-3) * 2 + 4e8 / z**2
    if by_hand:
        u = 2 * head / (viscous + sqrt(viscous**2 + 4 * inertial * head))
        algebra = {}
    else:
        u = State("u", (0.002, 0.02), "m/s")
        algebra = {u: Eq(head, viscous * u + inertial * u**2)}
    equations = {
        T: -u / 0.4 * T.dx + 0.02 * (370 - T),
        c: -u / 0.4 * c.dx - 0.02 * exp(-5000 * (1 / T - 1 / 350)) * c,
    }
    boundary = [Eq(T.at(0), 300), Eq(c.at(0), 1000)]
    return Plant(
        equations | algebra, boundary, {"c_out": c.at(2)}, length=2.0, resolution=Resolution(47)
    )
