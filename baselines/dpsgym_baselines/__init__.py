"""The baseline agents by family, with their presets, training and reproduction."""

from dpsgym import moved

_HERE = __name__
moved.keep_importable(
    {
        f"{_HERE}.predictive": [],
        f"{_HERE}.predictive.cbmpc": [f"{_HERE}.mpc.cbmpc"],
        f"{_HERE}.predictive.fd_mpc": [f"{_HERE}.mpc.fd_mpc"],
        f"{_HERE}.predictive.mpc": [f"{_HERE}.mpc.agent"],
        f"{_HERE}.predictive.observed": [f"ObservedMPC={_HERE}.mpc.agent:MPC"],
        f"{_HERE}.optimal": [],
        f"{_HERE}.optimal.nmpc": [f"{_HERE}.mpc.nmpc"],
        f"{_HERE}.optimal.oracle": [f"{_HERE}.mpc.oracle"],
        f"{_HERE}.optimal.planning": [f"PlanningMPC={_HERE}.mpc.agent:MPC"],
        f"{_HERE}.shared.observer": [f"Observing={_HERE}.shared.baseline:Baseline"],
        f"{_HERE}.learned.agent": ["dpsgym.agents.policy_agent"],
        f"{_HERE}.learned.policy": ["dpsgym.agents.policy"],
        f"{_HERE}.tuning": ["dpsgym.scoring.tuning"],
    }
)
