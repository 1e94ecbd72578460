"""A damped string, v_tt + damping v_t = v_xx + load, fixed at x = 0 and tilted at x = 1."""

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Profiles, Scenario
from dpsgym.tasks.sensors import evenly_spaced

v = Field("v", (-1.5, 1.5), about="displacement")
w1 = Field("w1", (-4, 4), about="v_t + v_x, which travels to the left")
w2 = Field("w2", (-4, 4), about="v_t - v_x, which travels to the right")
u = Input("u", (-2, 2), about="slope at x = 1")
damping = Parameter("damping", 0.5, spread=0.1)
load = Parameter("load", 0.0, about="uniform force", spread=0.3)

force = load - damping * (w1 + w2) / 2  # since v_t = (w1 + w2) / 2

plant = Plant(
    equations={
        v: -v.dx + w1,
        w1: w1.dx + force,
        w2: -w2.dx + force,
    },
    boundary=[
        Eq(v.at(0), 0),
        Eq(w2.at(0), -w1.at(0)),  # v_t = 0
        Eq(w1.at(1), w2.at(1) + 2 * u),  # v_x = u
    ],
    outputs={"v_mid": v.at(0.5)},
    worst_error=20.0,  # forcing at resonance swings the middle to about ±8
    resolution=Resolution(intervals=300, step=1 / 300),  # one cell a step carries jumps exactly
)

benchmark = Benchmark(
    "String",
    plant,
    sample_time=0.1,
    settling_time=4.0,
    sensors={"v": evenly_spaced(5)},
    setpoints={"v_mid": (-0.5, 0.5)},
    stepped=["load"],
    experiments={
        "paper": Scenario(
            duration=10.0, start=Profiles(), setpoints={"v_mid": [(0, 0.5)]}, about="Ours."
        )
    },
    about="A lightly damped string, v_tt + 0.5 v_t = v_xx, fixed at one end and tilted at the "
    "other. It is declared in characteristic variables, in which a step of the input is a jump.",
    published=f"{SHANG}, section 5.2.2: the second-order class and its characteristic form (5.32).",
    ours="The plant itself, its values and the `paper` scenario.",
)
