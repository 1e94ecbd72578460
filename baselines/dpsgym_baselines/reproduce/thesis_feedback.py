"""Shang, chapter 3: feedback along the characteristics."""

from typing import cast

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.building import make_agent
from dpsgym.discretise.grids import grid_change
from dpsgym.envs.env import PlantEnv
from dpsgym_baselines.feedback.characteristic import CharacteristicFeedback
from dpsgym_baselines.reproduce.findings import (
    Claim,
    Finding,
    lines,
    listed,
    overlay,
    published_run,
    recovers,
)

LAW = "characteristic-feedback"


def exchanger_setpoint() -> Finding:
    law = published_run("HeatExchanger", LAW)
    bare = published_run("HeatExchanger", "pi")
    biased = published_run("HeatExchanger", "pi", bias="steady")
    wound = published_run("HeatExchanger", "pi", anti_windup=False)
    runs = {"law": law, "PI": bare, "PI from the steady input": biased}
    claims = [
        Claim(
            "The law tracks with less error and overshoot than PI of the same gains.",
            "plots only",
            f"ISM: law {law.ism:.3g}; PI {bare.ism:.3g}. "
            f"Overshoot: {law.overshoot:.0%}; {bare.overshoot:.0%}",
            law.ism < bare.ism and law.overshoot < bare.overshoot,
        ),
        Claim(
            "That lasts when PI starts from the steady input.",
            "not tried",
            f"ISM: law {law.ism:.3g}; PI {biased.ism:.3g}",
            law.ism < biased.ism,
            "The law's lead is its feedforward term. A PI that is given a bias has one too.",
            is_ours=True,
        ),
    ]
    method = (
        "The PI without a bias starts at the lowest velocity, where our anti-windup stops its "
        f"integral. Without that (`anti_windup=False`) its ISM is {wound.ism:.3g}."
    )
    return Finding(
        "Figures 3.1 and 3.2: a setpoint step on HeatExchanger",
        claims,
        overlay(runs),
        method=method,
    )


def exchanger_disturbances() -> Finding:
    names = "jacket-up", "jacket-down", "transfer-up", "transfer-down"
    laws = {name: published_run("HeatExchanger", LAW, name) for name in names}
    claims = [recovers("The law rejects each disturbance.", laws)]
    for name, law in laws.items():
        runs = law, published_run("HeatExchanger", "pi", name)
        by_law, other = (run.ism - np.interp(1.0, run.path.times, run.path.isms) for run in runs)
        ours = f"ISM from t = 1: law {by_law:.3g}; PI {other:.3g}"
        claims.append(
            Claim(f"It does so better than PI in {name}.", "plots only", ours, by_law < other)
        )
    return Finding("Figures 3.3 to 3.6: disturbances on HeatExchanger", claims, overlay(laws))


def reactor_feedback() -> Finding:
    step = published_run("PFR", LAW, env={"duration": 8.0})
    disturbed = {name: published_run("PFR", LAW, name) for name in ("velocity", "transfer")}
    claims = [
        recovers(
            f"The law of degree 2 reaches the setpoint (ISM {step.ism:.3g} over 8 minutes).",
            {"step": step},
        ),
        recovers(
            "It rejects steps in the velocity and in the heat transfer.",
            disturbed,
        ),
    ]
    method = "The law is 3.65 in full. The printed 3.68 drops one of its terms, and 3.66 lacks k2."
    return Finding(
        "Figures 3.11 to 3.13: feedback on PFR", claims, overlay(disturbed), method=method
    )


def _estimate_errors(plant: str) -> tuple[Array, Array]:
    """The times, and the estimate's largest error in half-ranges of the fields."""
    env = PlantEnv(plant, scenario="observer")
    agent = cast(CharacteristicFeedback, make_agent(LAW, env, "paper"))
    (obs, info) = env.reset(seed=0)
    rows = []
    ended = False
    spreads = env.problem.plant.field_spreads
    while not ended:
        action = agent.act(obs)
        truth = env.truth()
        true = truth.profiles @ grid_change(truth.grid, agent.observer.model.grid)
        gaps = np.asarray(agent.observer.state).reshape(true.shape) - true
        rows.append((info["time"], np.abs(gaps / spreads).max()))
        obs, _, _, ended, info = env.step(action)
    return np.array(rows)[:, 0], np.array(rows)[:, 1]


def observers() -> Finding:
    claims = []
    series = {}
    for plant in ("HeatExchanger", "PFR"):
        _, errors = series[plant] = _estimate_errors(plant)
        ours = f"error {errors[0]:.2g} at first, {errors[-1]:.1g} at the end"
        claims.append(
            Claim(
                f"The observer converges on {plant}.",
                "plots only",
                ours,
                errors[-1] < 0.02 * errors[0],
            )
        )
        runs = {
            "state": published_run(plant, LAW, "observer"),
            "sensors": published_run(plant, LAW, "observer", {"sensors": None}),
        }
        holds = runs["sensors"].offset < runs["state"].offset + 0.01
        ours = f"ISM: {listed(runs, 'ism')}. Last error: {listed(runs, 'offset', '.2%')}"
        claims.append(
            Claim(
                f"Output feedback ends as state feedback does on {plant}.",
                "plots only",
                ours,
                holds,
            )
        )
    figure = lines(series, "time", "largest error, in half-ranges", log=True)
    return Finding("Figures 3.7, 3.8 and 3.14: observers", claims, figure)
