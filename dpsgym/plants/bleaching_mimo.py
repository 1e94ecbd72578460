"""The bleaching tower with linear kinetics, two feeds and two outputs."""

from dataclasses import replace

from dpsgym.model import Field, Input, Parameter, Plant, Resolution, danckwerts
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

L = Field("L", (3, 19), "g/l", "lignin")
C = Field("C", (0, 8), "g/l", "chlorine dioxide")
L_in = Input("L_in", (10, 22), "g/l", "lignin in the feed")
C_in = Input("C_in", (3, 10), "g/l", "chlorine dioxide in the feed")
k1 = Parameter("k1", 0.03, "1/s", "loss of C by C", spread=0.001)
k2 = Parameter("k2", 0.02, "1/s", "loss of C by L")
k3 = Parameter("k3", 0.05, "1/s", "loss of L by C")
k4 = Parameter("k4", 0.04, "1/s", "loss of L by L", spread=0.001)
v = Parameter("v", 0.05, "m/s", "velocity", spread=0.002)
D = Parameter("D", 0.0005, "m²/s", "dispersion coefficient")

plant = Plant(
    equations={
        L: -v * L.dx + D * L.dxx - k4 * L - k3 * C,
        C: -v * C.dx + D * C.dxx - k2 * L - k1 * C,
    },
    boundary=[*danckwerts(L, L_in, v, D), *danckwerts(C, C_in, v, D)],
    outputs={"L_out": L.at(1), "C_out": C.at(1)},
    inputs=[L_in, C_in],
    resolution=Resolution(intervals=31, step=1.0),
    time_unit="s",
)

paper = Scenario(
    duration=200.0,
    start=Steady(setpoints={"L_out": 5.0, "C_out": 0.5}),
    setpoints={"L_out": [(0, 6.0)], "C_out": [(0, 0.6)]},
    about="Figure 6.8.",
)
velocity_steps = replace(
    paper,
    duration=400.0,
    start=Steady(setpoints={"L_out": 6.0, "C_out": 0.6}),
    disturbances={"v": [(20, 0.055), (200, 0.047)]},
    about="Figure 6.10.",
)

benchmark = Benchmark(
    "BleachingMIMO",
    plant,
    sample_time=2.0,
    settling_time=50.0,
    sensors={"L": evenly_spaced(5), "C": evenly_spaced(5)},
    setpoints={"L_out": (4.5, 6.5), "C_out": (0.4, 0.9)},
    robust_setpoints={"L_out": (5.2, 5.8), "C_out": (0.55, 0.75)},
    noise=0.002,
    stepped=["v"],
    analysers=["L", "C"],
    weights={"L_out": 1, "C_out": 1},
    experiments={
        "paper": paper,
        "velocity-measured": replace(velocity_steps, measured=["v"], about="Figure 6.9."),
        "velocity-unmeasured": velocity_steps,
    },
    about="The bleaching tower with linear kinetics. Both feeds are inputs and both outlet "
    "concentrations are outputs. The model is linear, so C can go negative; it is not clipped.",
    published=f"{SHANG}, equations 6.25 and 6.26: the model, its values and the setpoints.",
    ours="The bounds, the sensors, the start, and the sizes and times of the disturbances.",
    departures="Equations 6.25 and 6.26 disagree on which rate goes where. We follow 6.26.",
)
