"""An exothermic plug-flow reactor with three jackets, whose hot spot must stay under 390 K."""

from sympy import Piecewise, Rational, exp

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution, x
from dpsgym.tasks import Benchmark, Scenario, Steady

C = Field("C", (0, 0.02), "mol/l", "reactant")
T = Field("T", (280, 400), "K", "reactor temperature")
Tw1 = Input("Tw1", (280, 400), "K", "jacket on third 1")
Tw2 = Input("Tw2", (280, 400), "K", "jacket on third 2")
Tw3 = Input("Tw3", (280, 400), "K", "jacket on third 3")
v = Parameter("v", 0.1, "m/s", "velocity")
k0 = Parameter("k0", 1e6, "1/s", "rate constant", spread=1e5)
E = Parameter("E", 11_250.0, "cal/mol", "activation energy")
R = Parameter("R", 1.986, "cal/(mol K)", "gas constant")
heat = Parameter("heat", 4250.0, "K l/mol", "adiabatic rise for each mol/l")
beta = Parameter("beta", 0.2, "1/s", "heat transfer to the jacket")
Cin = Parameter("Cin", 0.02, "mol/l", "reactant in the feed", spread=0.001)
Tin = Parameter("Tin", 340.0, "K", "temperature of the feed", spread=2.0)

rate = k0 * C * exp(-E / (R * T))
Tw = Piecewise((Tw1, x < Rational(1, 3)), (Tw2, x < Rational(2, 3)), (Tw3, True))

plant = Plant(
    equations={
        C: -v * C.dx - rate,
        T: -v * T.dx + heat * rate + beta * (Tw - T),
    },
    boundary=[Eq(C.at(0), Cin), Eq(T.at(0), Tin)],
    outputs={"conversion": 1 - C.at(1) / Cin},
    constraints={"hot": T <= 390},
    costs={"reactant": C.at(1) / Cin},  # the fraction of the feed that is lost
    worst_error=1.0,
    resolution=Resolution(intervals=120, step=1 / 12),
    time_unit="s",
)

benchmark = Benchmark(
    "HotSpotReactor",
    plant,
    sample_time=0.5,
    settling_time=15.0,
    sensors={"T": [1 / 6, 1 / 2, 5 / 6, 1.0]},
    setpoints={"conversion": (0.85, 0.96)},
    analysers=["C", "conversion"],
    experiments={
        "paper": Scenario(
            duration=40.0,
            start=Steady(inputs=dict.fromkeys(plant.input_names, 340)),
            setpoints={"conversion": [(0, 0.96)]},
            about="Ours.",
        )
    },
    about="An exothermic reactor with three jackets. Equal jackets reach 390 K at a conversion of "
    "0.952, so the highest setpoints need a shaped jacket. The sensors miss the hot spot.",
    published="The jacketed tubular reactor of F. Logist, I. Smets, A. Vande Wouwer and J. Van "
    "Impe, with the values of the MatMOL toolbox's example. We could not open either; the "
    "equations and values are second-hand.",
    ours="The three zones, the constraint, the bounds, the sample time, the sensors, the "
    "setpoints, the spreads and every scenario. Their optimal control also weighs the reactant "
    "that is left at the outlet, as `economise` does.",
)
