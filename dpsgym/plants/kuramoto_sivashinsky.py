"""The Kuramoto-Sivashinsky equation on a periodic domain of length 22, where it is chaotic."""

from sympy import Expr, Piecewise, exp, pi, sin, sqrt

from dpsgym.model import Field, Parameter, Plant, Resolution, actuator_array, ddx, norm, x
from dpsgym.tasks import Attractor, Benchmark, Scenario

LENGTH = 22


def sine_series(amplitudes: dict[int, float]) -> Expr:
    """Return the sum of amplitude * sin(2π n x / LENGTH), for amplitudes by mode number n."""
    return sum(amplitude * sin(2 * pi * n * x / LENGTH) for n, amplitude in amplitudes.items())


# The three unstable equilibria that can be aimed at.
E1 = sine_series(
    {
        1: -0.82488,
        2: -0.18421,
        3: -0.42448,
        4: -0.36598,
        5: -0.11581,
        6: -0.03567,
        7: -0.01665,
        8: -0.00696,
        9: -0.00228,
        10: -0.00073,
        11: -0.00025,
        12: -0.00009,
    }
)
E2 = sine_series({2: 1.11975, 4: -0.69671, 6: 0.11408, 8: -0.01906, 10: 0.00246, 12: -0.00031})
E3 = sine_series({3: -2.47944, 6: -0.44866, 9: -0.03836, 12: -0.00265, 15: -0.00016})

u = Field("u", (-3, 3), about="velocity")
nu = Parameter("nu", 1.0, about="coefficient of the fourth derivative", spread=0.03)
target = Parameter("target", 3, about="which equilibrium is aimed at", bounds=(1, 3))

bump = exp(-(x**2) / (2 * 0.4**2))  # each actuator is a Gaussian of width 0.4
forcing = actuator_array("a", (-0.5, 0.5), [0, 5.5, 11, 16.5], bump, period=LENGTH)
equilibrium = Piecewise((E1, target < 1.5), (E2, target < 2.5), (E3, True))

plant = Plant(
    equations={u: -ddx(u**2 / 2) - u.dxx - nu * u.dxxxx + forcing},
    outputs={"distance": norm((u - equilibrium) / sqrt(LENGTH))},  # the RMS distance
    length=LENGTH,
    periodic=True,
    resolution=Resolution(intervals=39, step=0.25),
)

start = Attractor(settle=100.0)

benchmark = Benchmark(
    "KuramotoSivashinsky",
    plant,
    sample_time=0.5,
    settling_time=15.0,
    margins=0.5,  # At half the gain, the waves outgrow nmpc.
    sensors={"u": [1.375 + 2.75 * j for j in range(8)]},  # the middle of each eighth
    setpoints={"distance": 0.0},
    output_ranges={"distance": (-2, 2)},
    unmeasured=["distance"],
    start=start,
    noise=0.02 / 6,
    operate={"preview": 0.0},
    variants={"E1": {"target": 1}, "E2": {"target": 2}},
    experiments={
        "paper": Scenario(
            duration=60.0,
            start=start,
            setpoints={"distance": [(0, 0.0)]},
            about="Ideal actuators and sensors.",
        )
    },
    about="A chaotic flow on a ring. Four actuators must bring it to an unstable equilibrium and "
    "hold it there, and no sensor reads the RMS distance from that. They cannot steady u = 0, "
    "since one of its unstable waves vanishes at all four.",
    published="Bucci and others, *Control of chaotic systems by deep reinforcement learning*: the "
    "ring, the actuators, the sensors and the targets. Cvitanović, Davidchack and Siminos, *On the "
    "state space geometry of the Kuramoto-Sivashinsky flow in a periodic domain*: the equilibria. "
    "We could not open either paper, so their figures are second-hand, and recomputed.",
    ours="The sample time, the start, the spread and every scenario.",
)
