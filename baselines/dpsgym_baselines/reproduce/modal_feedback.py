"""Tawai and Panjapornpon, and Pourkargar and Armaou: feedback on a few modes."""

from typing import cast

import numpy as np

from dpsgym.agents.building import make_agent
from dpsgym.envs.env import PlantEnv
from dpsgym_baselines.reduced.adaptive_pod import AdaptivePOD
from dpsgym_baselines.reproduce.findings import (
    DEFAULT_SENSORS,
    Claim,
    Finding,
    lines,
    overlay,
    published_run,
)


def rod() -> Finding:
    idle = published_run("CatalyticRod", "hold", preset="default")
    runs = {
        f"beta_T = {heat}": published_run(
            "CatalyticRod", "modal", env=DEFAULT_SENSORS | {"mismatch": {"beta_T": heat}}
        )
        for heat in (50, 45, 55)
    }
    nominal = runs["beta_T = 50"].path
    before = nominal.times < 5
    settled = nominal.times[np.flatnonzero(np.abs(nominal.outputs[before, 0]) > 0.02)[-1] + 1]
    ends = [float(run.path.outputs[-1, 0]) for run in runs.values()]
    claims = [
        Claim(
            "Left alone, the rod runs away.",
            "to a hot steady state",
            f"past y = 3 at t = {idle.path.times[-1]:.3g}",
            idle.path.metrics.runaway,
        ),
        Claim(
            "The law brings it to y = 0.",
            "plots only",
            f"within 0.02 from t = {settled:.3g}",
            settled < 2,
        ),
        Claim(
            "It follows a step to 0.1.",
            "plots only",
            f"y = {ends[0]:.5f}",
            abs(ends[0] - 0.1) < 1e-3,
        ),
        Claim(
            "The compensator removes the offset of a wrong model.",
            "not tried",
            "y = {:.5f} and {:.5f}".format(*ends[1:]),
            np.allclose(ends, 0.1, atol=1e-3),
            is_ours=True,
        ),
    ]
    method = "ε1 is the sample time. The published 0.001 needs a sample under 0.002."
    return Finding(
        "Tawai and Panjapornpon: the catalytic rod", claims, overlay(runs), method=method
    )


def tubular_reactor() -> Finding:
    idle = published_run("TubularReactor", "hold", preset="default")
    env = PlantEnv("TubularReactor", scenario="paper", duration=12.0)
    agent = cast(AdaptivePOD, make_agent("adaptive-pod", env, "paper"))
    obs, info = env.reset(seed=0)
    rows = []
    ended = False
    while not ended:
        rows.append((info["time"], info["outputs"][0], agent.diffusivity, agent.reaction))
        obs, _, terminated, truncated, info = env.step(agent.act(obs))
        ended = terminated or truncated
    times, norms, diffusivities, reactions = np.array(rows).T
    energy = np.asarray(agent.basis.energies)[0]
    at_six = np.interp(6.0, times, norms)
    drifts = [np.ptp(column[-20:]) / np.ptp(column) for column in (diffusivities, reactions)]
    claims = [
        Claim(
            "The open loop settles.",
            "plots only",
            f"it passes T = 1.5 at t = {1.5 + idle.path.times[-1]:.3g}",
            not idle.path.metrics.runaway,
            "A cool steady state exists only for θ under 0.2225, and the paper's θ is 0.25.",
        ),
        Claim(
            "One mode is enough (99 % of the energy).", "one mode", f"{energy:.2%}", energy > 0.99
        ),
        Claim(
            "The law regulates the profile to 0.",
            "plots only",
            f"a norm of {at_six:.2g} at t = 6",
            at_six < 0.02,
        ),
        Claim(
            "The estimates settle. They need not reach the true 0.18 and 0.25.",
            "0.485 and 0.09",
            f"{diffusivities[-1]:.3g} and {reactions[-1]:.3g}",
            max(drifts) < 0.05,
        ),
    ]
    series = {
        "norm of T": (times, norms),
        "estimate of ϑ": (times, diffusivities),
        "estimate of θ": (times, reactions),
    }
    return Finding("Pourkargar and Armaou: the tubular reactor", claims, lines(series, "time", ""))
