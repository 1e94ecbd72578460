"""Congested traffic on a stretch of motorway, by the Aw-Rascle-Zhang model."""

from sympy import Expr, Min, pi, sin, sqrt

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, ddx, norm, x
from dpsgym.plants.sources import BHAN
from dpsgym.tasks import Benchmark, Profiles, Scenario

LENGTH = 500.0  # m
FREE_SPEED = 40.0  # m/s, on an empty road
JAM_DENSITY = 0.16  # vehicles/m, at which traffic stands still
TARGET_DENSITY = 0.12  # vehicles/m
TARGET_SPEED = 10.0  # m/s
TARGET_FLUX = TARGET_DENSITY * TARGET_SPEED  # vehicles/s

rho = Field("rho", (0.09, 0.15), "1/m", "density of vehicles")
y = Field("y", (-0.5, 0.5), "1/s", "flux over that which drivers aim for")
outflow = Input("outflow", (0.96, 1.44), "1/s", "flux that is let out")
inflow = Parameter("inflow", 1.2, "1/s", "flux that comes in", spread=0.06)
tau = Parameter("tau", 60.0, "s", "time in which drivers adapt their speed")


def equilibrium_flux(density: Expr) -> Expr:
    """Return the flux that drivers aim for at this density, by Greenshields's law."""
    return density * FREE_SPEED * (1 - density / JAM_DENSITY)


def wavy_profiles(amplitude: float) -> dict[str, Expr]:
    """Return a density wave of this relative amplitude, with the target flux everywhere."""
    density = TARGET_DENSITY * (1 + amplitude * sin(3 * pi * x / LENGTH))
    return {"rho": density, "y": TARGET_FLUX - equilibrium_flux(density)}


flux = y + equilibrium_flux(rho)
v = flux / rho  # the speed of the vehicles
# The largest flux that the road can carry at its exit.
capacity = (y.at(LENGTH) / rho.at(LENGTH) + FREE_SPEED) ** 2 * JAM_DENSITY / (4 * FREE_SPEED)
density_error = rho / TARGET_DENSITY - 1
speed_error = v / TARGET_SPEED - 1

plant = Plant(
    equations={
        rho: -ddx(flux),
        y: -ddx(y * v) - y / tau,
    },
    boundary=[
        Eq(y.at(0) + equilibrium_flux(rho.at(0)), inflow),
        Eq(y.at(LENGTH) + equilibrium_flux(rho.at(LENGTH)), Min(outflow, 0.98 * capacity)),
    ],
    outputs={"deviation": norm(sqrt(density_error**2 + speed_error**2))},
    length=LENGTH,
    limits=[
        rho <= JAM_DENSITY,  # the road is not jammed
        v <= rho * FREE_SPEED / JAM_DENSITY - 1,  # nor does it flow freely
    ],
    worst_error=20.0,
    resolution=Resolution(intervals=127, step=0.25),
    time_unit="s",
)

start_inputs = {"outflow": TARGET_FLUX}
uniform = wavy_profiles(0)
stop_and_go = wavy_profiles(0.1)
# A random start is the uniform flow, plus a half to all of this wave.
wave = {name: stop_and_go[name] - uniform[name] for name in uniform}

benchmark = Benchmark(
    "Traffic",
    plant,
    sample_time=2.0,
    settling_time=100.0,
    sensors={"rho": [50.0, 150.0, 250.0, 350.0, 450.0]},
    setpoints={"deviation": 0.0},
    output_ranges={"deviation": (-3, 3)},
    unmeasured=["deviation"],
    start=Profiles(uniform, variations=[(wave, (0.5, 1.0))], inputs=start_inputs),
    operate={"preview": 0.0},
    experiments={
        "paper": Scenario(
            duration=240.0,
            start=Profiles(stop_and_go, inputs=start_inputs),
            setpoints={"deviation": [(0, 0.0)]},
            about="Stop-and-go waves of 10 %.",
        )
    },
    about="Stop-and-go waves run up and down a congested road, and metering its exit must calm "
    "them. They travel at 10 m/s with the traffic and 20 m/s against it, so that takes at least "
    "75 s. The road integrates the vehicles that come and go.",
    published="H. Yu and M. Krstic, *Traffic congestion control for Aw-Rascle-Zhang model*: the "
    f"model. {BHAN}: its values and the start. We could open neither, so both are second-hand.",
    ours="The output, the sensors, the sample time, the spread and all scenarios but `paper`. "
    "Each move sends a jump along the road, which the cells smear. So under large steps the output "
    "is 0.4 % off that of a finer grid, which is over our usual limit.",
    departures="The exit lets out at most 98 % of what the road can carry there. An episode ends "
    "if the road jams or flows freely, since the two boundary conditions hold only in between.",
)
