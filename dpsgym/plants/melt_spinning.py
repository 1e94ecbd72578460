"""A molten fibre that is drawn from a die by a wheel, above the onset of draw resonance."""

from sympy import sqrt

from dpsgym.model import (
    Eq,
    Field,
    Input,
    Parameter,
    Plant,
    Resolution,
    State,
    ddx,
    integral,
    running_integral,
)
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

A = Field("A", (0.02, 0.6), about="cross-section of the fibre")
w = State("w", (10, 45), about="speed of the wheel")
u = Input("u", (10, 45), about="take-up speed that is asked for")
A0 = Parameter("A0", 1.0, about="cross-section at the die", spread=0.02)
v0 = Parameter("v0", 1.0, about="speed at the die", spread=0.02)
tau = Parameter("tau", 0.03, about="time constant of the wheel")

force = (w - v0) / integral(1 / A)  # the same all along the fibre
speed = v0 + force * running_integral(1 / A)

plant = Plant(
    equations={
        A: -ddx(A * speed),
        w: (u - w) / tau,
    },
    boundary=[Eq(A.at(0), A0)],
    outputs={"radius": sqrt(A.at(1))},
    measurements={"F": (force, (2, 4.5))},
    limits=[A >= 0.002],  # a thinner fibre breaks
    worst_error=0.5,
    resolution=Resolution(intervals=79, step=0.01, stretch=6),
)

benchmark = Benchmark(
    "MeltSpinning",
    plant,
    sample_time=0.02,
    settling_time=0.8,
    margins=0.25,  # The draw resonance leaves little room for dead time.
    sensors={"A": evenly_spaced(5), "w": True, "F": True},
    setpoints={"radius": (0.185, 0.21)},
    experiments={
        "paper": Scenario(
            duration=3.2,
            start=Steady(inputs={"u": 25}),
            setpoints={"radius": [(0, 0.19)]},
            about="Ours.",
        )
    },
    about="A fibre is drawn from a die to a wheel. Above a draw ratio of 20.218 its thickness "
    "oscillates, so every setpoint is unstable, and the radius first moves the wrong way.",
    published=f"{SHANG}, equation 1.7: the model.",
    ours="The wheel's lag, the limit at which the fibre breaks, the bounds, the sample time, the "
    "sensors, the setpoints, the spreads and every scenario.",
    departures="Equation 1.7 as printed is not dimensionally consistent. This is its isothermal, "
    "Newtonian case with no inertia.",
)
