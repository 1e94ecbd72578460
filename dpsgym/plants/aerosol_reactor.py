"""A heated tube in which a vapour forms, nucleates, condenses and coagulates into particles."""

from sympy import Rational, exp

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Scenario, Steady
from dpsgym.tasks.operation import DRIFT_TIME
from dpsgym.tasks.sensors import evenly_spaced

T = Field("T", (0.9, 1.3), about="temperature")
C = Field("C", (0, 1), about="precursor")
S = Field("S", (0, 0.5), about="vapour")
N = Field("N", (0, 1), about="number of particles")
V = Field("V", (0, 1), about="volume of particles")
u = Input("u", (0.95, 1.3), about="wall temperature")
C0 = Parameter("C0", 1.0, about="precursor in the feed", spread=0.08)
T0 = Parameter("T0", 0.9, about="temperature of the feed", spread=0.03)
k_n = Parameter("k_n", 400.0, about="nucleation constant", spread=200.0)

reaction = 4 * exp(12 * (1 - 1 / T)) * C
nucleation = k_n * S**6
growth = 20 * S * N  # condensation of the vapour on the particles
coagulation = 0.1 * N**2

plant = Plant(
    equations={
        T: -T.dx + 4 * (u - T) + 0.05 * reaction,
        C: -C.dx - reaction,
        S: -S.dx + reaction - 0.01 * nucleation - growth,
        N: -N.dx + nucleation - coagulation,
        V: -V.dx + 0.01 * nucleation + growth,
    },
    boundary=[Eq(T.at(0), T0), Eq(C.at(0), C0), Eq(S.at(0), 0), Eq(N.at(0), 0), Eq(V.at(0), 0)],
    outputs={"diameter": (V.at(1) / N.at(1)) ** Rational(1, 3)},
    worst_error=1.0,
    resolution=Resolution(intervals=200, step=1 / 200),
)

SETTLING_TIME = 1.5

# Each parameter drifts by its spread, except for k_n. The scenario `shift` can take k_n down to
# 100, and the drift must leave it positive.
drift_sizes = {parameter.name: parameter.spread for parameter in plant.parameters} | {"k_n": 80.0}
drift = {
    name: {"size": size, "time": SETTLING_TIME * DRIFT_TIME} for name, size in drift_sizes.items()
}

benchmark = Benchmark(
    "AerosolReactor",
    plant,
    sample_time=0.05,
    settling_time=SETTLING_TIME,
    sensors={"T": evenly_spaced(5)},
    setpoints={"diameter": (1.13, 1.3)},
    stepped=["C0", "T0"],  # the tube's delay would leave no time to answer a step of k_n
    operate={"drift": drift},
    analysers=["diameter"],
    experiments={
        "paper": Scenario(
            duration=4.0,
            start=Steady(inputs={"u": 1.05}),
            setpoints={"diameter": [(0, 1.15)]},
            about="Ours.",
        )
    },
    about="A precursor reacts to a vapour, which nucleates and condenses into particles. A hotter "
    "wall makes more of them, and so smaller ones. All is dimensionless.",
    published=f"{SHANG}, equation 1.6: the population balance.",
    ours="All values, since the thesis gives none; the bounds, the sample time, the sensors, the "
    "setpoints and every scenario.",
    departures="With a constant coagulation kernel, and growth that does not depend on size, the "
    "particles' number and volume close exactly. They stand in for the distribution.",
)
