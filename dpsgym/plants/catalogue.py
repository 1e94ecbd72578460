"""The built-in environments' names, kept apart so that registering them loads no solver."""

import gymnasium as gym

# By short id. A later version stands beside the first, as in "PFR-v1": "pfr_v1".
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
}
PLANTS = tuple(name for name in MODULES if "-" not in name)


def short_id(env_id: str) -> str:
    """What presets, policies and results are keyed by: PFR for dps/PFR-v0, and PFR-v1 for -v1."""
    return env_id.removeprefix("dps/").removesuffix("-v0")


def full_id(short: str) -> str:
    return f"dps/{short}" if "-" in short else f"dps/{short}-v0"


def register_id(env_id: str, benchmark: object) -> None:
    # No max_episode_steps: the environment owns its time limit, which `duration` can change.
    gym.register(
        env_id,
        entry_point="dpsgym.envs.env:PlantEnv",
        vector_entry_point="dpsgym.envs.vector:PlantVectorEnv",
        kwargs={"benchmark": benchmark},
    )
