"""A plug-flow reactor for A → B → C, heated by a uniform jacket."""

from dataclasses import replace

from sympy import Expr, exp

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Profiles, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

CA = Field("CA", (2.5, 4), "mol/l", "reactant")
CB = Field("CB", (0, 1.5), "mol/l", "product")
Tr = Field("Tr", (315, 340), "K", "reactor temperature")
Tj = Input("Tj", (320, 400), "K", "jacket temperature")

v = Parameter("v", 1.0, "m/min", "velocity", spread=0.05)
Vr = Parameter("Vr", 10.0, "l", "reactor volume")
E1 = Parameter("E1", 20_000.0, "kcal/kmol", "activation energy of A → B")
E2 = Parameter("E2", 50_000.0, "kcal/kmol", "activation energy of B → C")
k10 = Parameter("k10", 5e12, "1/min", "rate constant of A → B")
k20 = Parameter("k20", 5e2, "1/min", "rate constant of B → C")
Hr1 = Parameter("Hr1", 0.548, "kcal/kmol", "heat taken up by A → B")
Hr2 = Parameter("Hr2", 0.986, "kcal/kmol", "heat taken up by B → C")
R = Parameter("R", 1.987, "kcal/(kmol K)", "gas constant")
rho = Parameter("rho", 0.09, "kg/l", "density")
cp = Parameter("cp", 0.231, "kcal/(kg K)", "heat capacity")
Uw = Parameter("Uw", 0.2, "kcal/(min K)", "heat transfer coefficient", spread=0.02)
CA0 = Parameter("CA0", 4.0, "mol/l", "reactant at the inlet")
CB0 = Parameter("CB0", 0.0, "mol/l", "product at the inlet")
Tr0 = Parameter("Tr0", 320.0, "K", "temperature at the inlet", spread=1.5)

r1 = k10 * exp(-E1 / (R * Tr)) * CA
r2 = k20 * exp(-E2 / (R * Tr)) * CB
inlet = [Eq(CA.at(0), CA0), Eq(CB.at(0), CB0), Eq(Tr.at(0), Tr0)]


def reactor(jacket: Expr) -> dict[Field, Expr]:
    """Return the mass and heat balances inside the tube, for any jacket temperature."""
    heat = -Hr1 * r1 - Hr2 * r2 + Uw / Vr * (jacket - Tr)
    return {
        CA: -v * CA.dx - r1,
        CB: -v * CB.dx + r1 - r2,
        Tr: -v * Tr.dx + heat / (rho * cp),
    }


plant = Plant(
    equations=reactor(Tj),
    boundary=inlet,
    outputs={"CB_out": CB.at(1)},
    resolution=Resolution(intervals=60, step=1 / 60),
    time_unit="min",
)

at_setpoint = Scenario(
    duration=13.0, start=Steady(setpoints={"CB_out": 1.0}), setpoints={"CB_out": [(0, 1.0)]}
)


def _disturbed(
    figure: str, parameter: str, first: float, second: float, *, measured: bool
) -> Scenario:
    """Return `at_setpoint` with a parameter that steps to `first` at t = 1 and `second` at 7."""
    return replace(
        at_setpoint,
        disturbances={parameter: [(1, first), (7, second)]},
        measured=[parameter] if measured else [],
        about=f"Figure {figure}.",
    )


benchmark = Benchmark(
    "PFR",
    plant,
    sample_time=0.1,
    settling_time=2.0,
    sensors={"Tr": evenly_spaced(5)},
    setpoints={"CB_out": (0.6, 1.2)},
    analysers=["CA", "CB"],
    experiments={
        "paper": replace(
            at_setpoint,
            duration=2.2,
            start=Steady(inputs={"Tj": 359.5}),
            about="Figure 4.10, Table 4.3.",
        ),
        "velocity": _disturbed("3.12", "v", 1.2, 0.8, measured=True),
        "velocity-mild": _disturbed("4.12", "v", 1.2, 0.9, measured=True),
        "transfer": _disturbed("3.13", "Uw", 0.22, 0.18, measured=False),
        "inlet-temperature": _disturbed("4.13", "Tr0", 340.0, 300.0, measured=True),
        "observer": replace(
            at_setpoint,
            duration=8.0,
            start=Profiles({"CA": 4, "Tr": 330}, inputs=359.5),
            about="Figure 3.14.",
        ),
    },
    about="A plug-flow reactor with two endothermic reactions in series, heated by a uniform "
    "jacket. Only temperatures and the outlet's product are measured.",
    published=f"{SHANG}, equation 3.61 and Table 3.1: the model, its values, and the experiments.",
    ours="The bounds, the sample time, and the length of the disturbance experiments.",
    departures="Table 3.1 is taken at face value, with no conversion of units. With its values "
    "the second reaction is in effect dead; it stays for those who change parameters.",
)
