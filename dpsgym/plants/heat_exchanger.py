"""A steam-jacketed tube, controlled by the velocity of the fluid in it."""

from dataclasses import replace

from sympy import exp

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, x
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Profiles, Scenario
from dpsgym.tasks.sensors import evenly_spaced

T = Field("T", range=(0, 8), about="temperature in the tube")
u = Input("u", bounds=(0.5, 8), about="velocity")
H = Parameter("H", 1.0, about="heat transfer coefficient", spread=0.15)
Tj = Parameter("Tj", 10.0, about="jacket temperature", spread=1.5)

plant = Plant(
    equations={T: -u * T.dx - H * (T - Tj)},
    boundary=[Eq(T.at(0), 0)],
    outputs={"T_out": T.at(1)},
    resolution=Resolution(intervals=255, step=0.01),  # a change of velocity leaves a kink
)

paper = Scenario(
    duration=3.0,
    start=Profiles({"T": 2 * x}, inputs=2.803673),
    setpoints={"T_out": [(0, 3.0)]},
    about="Figures 3.1, 3.2 and 4.5.",
)


def _disturbed(figure: str, parameter: str, *steps: tuple[float, float]) -> Scenario:
    """Return `paper` with measured steps of one parameter, each given as (time, value)."""
    return replace(
        paper, disturbances={parameter: steps}, measured=[parameter], about=f"Figure {figure}."
    )


benchmark = Benchmark(
    "HeatExchanger",
    plant,
    sample_time=0.02,
    settling_time=0.75,
    sensors={"T": evenly_spaced(5)},
    setpoints={"T_out": (2, 5)},
    experiments={
        "paper": paper,
        "jacket-up": _disturbed("3.3", "Tj", (1, 15.0)),
        "jacket-down": _disturbed("3.4", "Tj", (1, 8.0)),
        "transfer-up": _disturbed("3.5", "H", (1, 1.2)),
        "transfer-down": _disturbed("3.6", "H", (1, 0.8)),
        "jacket-up-down": _disturbed("4.9", "Tj", (1, 15.0), (2, 8.0)),
        "observer": replace(
            paper,
            start=Profiles({"T": 1 - exp(-5 * x)}, inputs=2.803673),
            about="Figures 3.7 and 3.8.",
        ),
    },
    about="A steam-jacketed tube. The input is the velocity, so it sets the delay too.",
    published=f"{SHANG}, equation 3.54: the model, its values, and the named experiments.",
    ours="The bounds, the sample time, the first input and the sensors' positions.",
    departures="The thesis's sensors run from x = 0 to 0.8; ours end at the outlet. Its feedback "
    "law reads Tj and H, so the disturbance experiments measure them.",
)
