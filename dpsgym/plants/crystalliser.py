"""A stirred crystalliser that oscillates. Here x is the size of a crystal."""

from sympy import exp

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, State, integral, x
from dpsgym.tasks import Benchmark, Scenario, Steady

n = Field("n", (0, 0.5), about="number of crystals of each size")
y = State("y", (0.5, 0.8), about="supersaturation of the solute")
u = Input("u", (-0.5, 3), about="extra solute in the feed")
Da = Parameter("Da", 200.0, about="nucleation constant", spread=20.0)
feed = Parameter("feed", 1.0, about="solute in the feed", spread=0.1)

# The moments of the size distribution: m_j is the integral of x**j / j! times n.
m0 = integral(n)  # the number of crystals
m2 = integral(x**2 / 2 * n)  # their surface
m3 = integral(x**3 / 6 * n)  # the fraction of the volume that they fill

births = Da * (1 - m3) * exp(-3 / y**2)

plant = Plant(
    equations={
        n: -y * n.dx - n,
        y: (feed + u - y - (40 - y) * y * m2) / (1 - m3),
    },
    boundary=[Eq(y * n.at(0), births)],
    outputs={"count": m0},
    length=12,
    worst_error=1.5,
    resolution=Resolution(intervals=95, step=0.1, stretch=10),
)

benchmark = Benchmark(
    "Crystalliser",
    plant,
    sample_time=0.2,
    settling_time=5.0,
    sensors={"n": [0.5, 1.0, 2.0], "y": True},
    setpoints={"count": (0.05, 0.2)},
    analysers=["n", "count"],
    experiments={
        "paper": Scenario(
            duration=20.0,
            start=Steady(inputs={"u": 0}),
            setpoints={"count": [(0, 0.15)]},
            about="Ours.",
        )
    },
    about="Crystals are born at size 0 and grow at a speed that the solute sets. Births depend so "
    "steeply on the solute that every steady state oscillates. All is dimensionless.",
    published="The kind of model that G. R. Jerauld, Y. Vasatis and M. F. Doherty studied. We "
    "could not open their paper.",
    ours="All values, the bounds, the sample time, the sensors, the setpoints and every scenario.",
)
