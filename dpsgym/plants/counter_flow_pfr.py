"""The plug-flow reactor with a jacket that flows the other way."""

from dpsgym.model import Eq, Field, Input, Parameter, Plant, Resolution
from dpsgym.plants.pfr import CB, Tr, Uw, inlet, reactor
from dpsgym.plants.sources import SHANG
from dpsgym.tasks import Benchmark, Scenario, Steady
from dpsgym.tasks.sensors import evenly_spaced

Tj = Field("Tj", (330, 375), "K", "jacket temperature")
u = Input("u", (0.1, 4), "m/min", "jacket velocity")
cpj = Parameter("cpj", 0.8, "kcal/(kg K)", "heat capacity in the jacket")
Vj = Parameter("Vj", 8.0, "l", "jacket volume")
rhoj = Parameter("rhoj", 0.1, "kg/l", "density in the jacket")
Tj0 = Parameter("Tj0", 375.0, "K", "jacket temperature at its inlet")

# The jacket enters at x = 1 and flows toward x = 0.
equations = {
    **reactor(Tj),
    Tj: u * Tj.dx + Uw / (rhoj * cpj * Vj) * (Tr - Tj),
}
boundary = [*inlet, Eq(Tj.at(1), Tj0)]

plant = Plant(
    equations,
    boundary,
    outputs={"CB_out": CB.at(1)},
    resolution=Resolution(intervals=31, step=0.025),
    time_unit="min",
)

benchmark = Benchmark(
    "CounterFlowPFR",
    plant,
    sample_time=0.1,
    settling_time=3.0,
    sensors={"Tr": evenly_spaced(5), "Tj": evenly_spaced(5, backward=True)},
    setpoints={"CB_out": (0.6, 1.0)},
    robust_setpoints={"CB_out": (0.6, 0.85)},
    analysers=["CA", "CB"],
    experiments={
        "paper": Scenario(
            duration=6.0,
            start=Steady(inputs={"u": 0.5}),
            setpoints={"CB_out": [(0, 1.0)]},
            about="Figure 5.7.",
        )
    },
    about="The plug-flow reactor, heated by a jacket that flows the other way. The input is the "
    "jacket's velocity, whose gain falls a hundredfold across its range.",
    published=f"{SHANG}, equation 5.37: the model, its values and the setpoint step.",
    ours="The bounds, the sample time, the sensors and the length of the experiment.",
    departures="The thesis gives no value for the jacket's own coefficient Uwj. We take Uw, as its "
    "equation 5.42 does, which gives the published start of 0.83.",
)
