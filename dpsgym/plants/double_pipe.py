"""A counter-flow double-pipe heat exchanger."""

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

T1 = Field("T1", (0, 1), about="temperature in the tube")
T2 = Field("T2", (0, 1), about="temperature in the shell")
u1 = Input("u1", (0.2, 4), about="velocity in the tube")
u2 = Parameter("u2", 1.0, about="velocity in the shell", spread=0.1)
h1 = Parameter("h1", 2.0, about="the tube's heat transfer coefficient")
h2 = Parameter("h2", 2.0, about="the shell's heat transfer coefficient", spread=0.2)
T1_in = Parameter("T1_in", 1.0, about="temperature at the tube's inlet", spread=0.05)
T2_in = Parameter("T2_in", 0.0, about="temperature at the shell's inlet")

plant = Plant(
    equations={
        T1: -u1 * T1.dx - h1 * (T1 - T2),
        T2: u2 * T2.dx + h2 * (T1 - T2),
    },
    boundary=[Eq(T1.at(0), T1_in), Eq(T2.at(1), T2_in)],
    outputs={"T2_out": T2.at(0)},
    resolution=Resolution(intervals=63, step=0.0125),
)

benchmark = Benchmark(
    "DoublePipe",
    plant,
    sample_time=0.1,
    settling_time=3.0,
    sensors={"T1": evenly_spaced(5), "T2": evenly_spaced(5, backward=True)},
    setpoints={"T2_out": (0.35, 0.75)},
    robust_setpoints={"T2_out": (0.35, 0.7)},
    stepped=["T1_in", "u2"],
    experiments={
        "paper": Scenario(
            duration=8.0,
            start=Steady(inputs={"u1": 0.5}),
            setpoints={"T2_out": [(0, 0.7)]},
            about="Ours.",
        )
    },
    about="Two streams that exchange heat in counter-flow. The tube's velocity sets the "
    "temperature at which the shell's stream leaves.",
    published=f"{SHANG}, equation 3.76: the model.",
    ours="All values and the `paper` scenario.",
)
