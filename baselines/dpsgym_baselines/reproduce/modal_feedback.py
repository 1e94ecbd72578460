"""Tawai and Panjapornpon, and Pourkargar and Armaou: feedback on a few modes."""

from typing import cast

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.loop import closed_loop
from dpsgym_baselines.reduced.adaptive_pod import AdaptivePOD
from dpsgym_baselines.reproduce.findings import Claim, Finding, line_plot
from dpsgym_baselines.reproduce.paper_runs import (
    DEFAULT_SENSORS,
    overlay,
    published_run,
)


def rod() -> Finding:
    """Run the modal law on the catalytic rod, with the right and with a wrong heat of reaction."""
    idle = published_run("CatalyticRod", "hold", preset="default")
    runs = {
        f"beta_T = {heat}": published_run(
            "CatalyticRod", "modal", env=DEFAULT_SENSORS | {"mismatch": {"beta_T": heat}}
        )
        for heat in (50, 45, 55)
    }
    nominal = runs["beta_T = 50"].trajectory
    before_step = nominal.times < 5  # when the setpoint steps from 0 to 0.1
    last_outside = np.flatnonzero(np.abs(nominal.outputs[before_step, 0]) > 0.02)[-1]
    settled = nominal.times[last_outside + 1]
    ends = [float(run.trajectory.outputs[-1, 0]) for run in runs.values()]
    nominal_end, weaker_end, stronger_end = ends
    claims = [
        Claim(
            "Left alone, the rod runs away.",
            published="to a hot steady state",
            ours=f"past y = 3 at t = {idle.trajectory.times[-1]:.3g}",
            holds=idle.trajectory.metrics.runaway,
        ),
        Claim(
            "The law brings it to y = 0.",
            published="plots only",
            ours=f"within 0.02 from t = {settled:.3g}",
            holds=settled < 2,
        ),
        Claim(
            "It follows a step to 0.1.",
            published="plots only",
            ours=f"y = {nominal_end:.5f}",
            holds=abs(nominal_end - 0.1) < 1e-3,
        ),
        Claim(
            "The compensator removes the offset of a wrong model.",
            published="not tried",
            ours=f"y = {weaker_end:.5f} and {stronger_end:.5f}",
            holds=np.allclose(ends, 0.1, atol=1e-3),
            is_ours=True,
        ),
    ]
    method = "ε1 is the sample time. The published 0.001 needs a sample under 0.002."
    return Finding(
        "Tawai and Panjapornpon: the catalytic rod", claims, overlay(runs), method=method
    )


def _adaptation(env: PlantEnv, agent: AdaptivePOD) -> Array:
    """Run an episode, and return the time, the output and both estimates before each move."""

    def row(info: Json) -> tuple[float, float, float, float]:
        return info["time"], info["outputs"][0], agent.diffusivity, agent.reaction

    obs, info = env.reset(seed=0)
    rows = [row(info)]
    for step in closed_loop(env, agent.act, obs):
        rows.append(row(step.info))
    return np.array(rows[:-1])  # no move follows the last row


def tubular_reactor() -> Finding:
    """Run the adaptive law on the tubular reactor, and follow its two estimates."""
    idle = published_run("TubularReactor", "hold", preset="default")
    env = PlantEnv("TubularReactor", scenario="paper", duration=12.0)
    agent = cast(AdaptivePOD, make_agent("adaptive-pod", env, "paper"))
    times, norms, diffusivities, reactions = _adaptation(env, agent).T
    energy = np.asarray(agent.basis.energies)[0]
    at_six = np.interp(6.0, times, norms)
    # A drift is an estimate's swing in the last 20 samples, as a fraction of its whole swing.
    drifts = [np.ptp(column[-20:]) / np.ptp(column) for column in (diffusivities, reactions)]
    claims = [
        Claim(
            "The open loop settles.",
            published="plots only",
            ours=f"it passes T = 1.5 at t = {1.5 + idle.trajectory.times[-1]:.3g}",
            holds=not idle.trajectory.metrics.runaway,
            why="A cool steady state exists only for θ under 0.2225, and the paper's θ is 0.25.",
        ),
        Claim(
            "One mode is enough (99 % of the energy).",
            published="one mode",
            ours=f"{energy:.2%}",
            holds=energy > 0.99,
        ),
        Claim(
            "The law regulates the profile to 0.",
            published="plots only",
            ours=f"a norm of {at_six:.2g} at t = 6",
            holds=at_six < 0.02,
        ),
        Claim(
            "The estimates settle. They need not reach the true 0.18 and 0.25.",
            published="0.485 and 0.09",
            ours=f"{diffusivities[-1]:.3g} and {reactions[-1]:.3g}",
            holds=max(drifts) < 0.05,
        ),
    ]
    series = {
        "norm of T": (times, norms),
        "estimate of ϑ": (times, diffusivities),
        "estimate of θ": (times, reactions),
    }
    return Finding(
        "Pourkargar and Armaou: the tubular reactor", claims, line_plot(series, "time", "")
    )
