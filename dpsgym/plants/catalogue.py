"""The built-in environments' names, kept apart so that registering them loads no solver."""

import gymnasium as gym

# The module of each plant, by short id. A later version gets its own entry: "PFR-v1": "pfr_v1".
MODULES = {
    "HeatExchanger": "heat_exchanger",
    "PFR": "pfr",
    "CounterFlowPFR": "counter_flow_pfr",
    "FixedBed": "fixed_bed",
    "DoublePipe": "double_pipe",
    "String": "string",
    "Slab": "slab",
    "Bleaching": "bleaching",
    "BleachingMIMO": "bleaching_mimo",
    "CatalyticRod": "catalytic_rod",
    "TubularReactor": "tubular_reactor",
    "RecycleReactor": "recycle_reactor",
    "MeltSpinning": "melt_spinning",
    "AerosolReactor": "aerosol_reactor",
    "HeatedBar": "heated_bar",
    "HotSpotReactor": "hot_spot_reactor",
    "SolarField": "solar_field",
    "Crystalliser": "crystalliser",
    "Canal": "canal",
    "HotWaterPipe": "hot_water_pipe",
    "KuramotoSivashinsky": "kuramoto_sivashinsky",
    "UnstableTransport": "unstable_transport",
    "ReactionDiffusion": "reaction_diffusion",
    "Traffic": "traffic",
    "Stefan": "stefan",
    "PreheatedReactor": "preheated_reactor",
    "DistrictHeating": "district_heating",
    "PelletBed": "pellet_bed",
}
# The built-in plants' names, without the later versions.
PLANTS = tuple(name for name in MODULES if "-" not in name)


def short_id(env_id: str) -> str:
    """Return the key of presets, policies and results: "PFR" for dps/PFR-v0, "PFR-v1" for -v1."""
    return env_id.removeprefix("dps/").removesuffix("-v0")


def full_id(short: str) -> str:
    """Return the Gymnasium id for a short id, such as "dps/PFR-v0" for "PFR"."""
    return f"dps/{short}" if "-" in short else f"dps/{short}-v0"


def register_id(env_id: str, benchmark: object) -> None:
    # No max_episode_steps: the environment owns its time limit, which `duration` can change.
    """Register an id with Gymnasium. `benchmark` is a `Benchmark`, or a name that finds one."""
    gym.register(
        env_id,
        entry_point="dpsgym.envs.env:PlantEnv",
        vector_entry_point="dpsgym.envs.vector:PlantVectorEnv",
        kwargs={"benchmark": benchmark},
    )
