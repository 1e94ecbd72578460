"""The built-in environments' names, kept apart so that registering them loads no solver."""

import gymnasium as gym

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
}
PLANTS = tuple(MODULES)


def register_id(env_id: str, benchmark: object) -> None:
    # No max_episode_steps: the environment owns its time limit, which `duration` can change.
    gym.register(
        env_id,
        entry_point="dpsgym.envs.env:PlantEnv",
        vector_entry_point="dpsgym.envs.vector:PlantVectorEnv",
        kwargs={"benchmark": benchmark},
    )
