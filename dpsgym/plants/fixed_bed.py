"""The counter-flow reactor with a packing that slows its temperature wave."""

from dataclasses import replace

from dpsgym.model import Parameter, Plant, Resolution
from dpsgym.plants import counter_flow_pfr as counter_flow
from dpsgym.plants.pfr import CB, Tr
from dpsgym.plants.sources import MUNUSAMY

Le = Parameter("Le", 4.0, about="Lewis number: the bed's heat capacity over the fluid's")

# The packing stores heat, which divides the whole rate of the temperature by Le.
plant = Plant(
    equations={**counter_flow.equations, Tr: counter_flow.equations[Tr] / Le},
    boundary=counter_flow.boundary,
    outputs={"CB_out": CB.at(1)},
    resolution=Resolution(intervals=39, step=0.025),
    time_unit="min",
)

benchmark = replace(
    counter_flow.benchmark,
    name="FixedBed",
    plant=plant,
    sample_time=0.25,
    settling_time=7.5,
    experiments={
        "paper": replace(counter_flow.benchmark.scenarios["paper"], duration=30.0, about="Ours.")
    },
    about="The counter-flow reactor with a packing that stores heat, so that concentration, "
    "temperature and jacket travel at three speeds. Its steady states are CounterFlowPFR's.",
    published=f"{MUNUSAMY}: the case of a fixed bed with three characteristic speeds.",
    ours="The model and all its values, since we could read only the paper's first pages.",
    departures="",
)
