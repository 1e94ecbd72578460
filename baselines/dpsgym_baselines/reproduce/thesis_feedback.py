"""Shang, chapter 3: feedback along the characteristics."""

from typing import cast

import numpy as np

from dpsgym._support.arrays import Array, Signal
from dpsgym.agents.building import make_agent
from dpsgym.discretise.grids import grid_change
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.loop import closed_loop
from dpsgym_baselines.feedback.characteristic import CharacteristicFeedback
from dpsgym_baselines.reproduce.findings import Claim, Finding, line_plot
from dpsgym_baselines.reproduce.paper_runs import (
    DEFAULT_SENSORS,
    PaperRun,
    listed,
    overlay,
    published_run,
    recovers,
)

LAW = "characteristic-feedback"


def exchanger_setpoint() -> Finding:
    """Compare the law with PI of the same gains, on a step of the setpoint."""
    law = published_run("HeatExchanger", LAW)
    plain_pi = published_run("HeatExchanger", "pi")
    biased_pi = published_run("HeatExchanger", "pi", bias="steady")
    wound_up = published_run("HeatExchanger", "pi", anti_windup=False)
    runs = {"law": law, "PI": plain_pi, "PI from the steady input": biased_pi}
    claims = [
        Claim(
            "The law tracks with less error and overshoot than PI of the same gains.",
            published="plots only",
            ours=f"ISM: law {law.ism:.3g}; PI {plain_pi.ism:.3g}. "
            f"Overshoot: {law.overshoot:.0%}; {plain_pi.overshoot:.0%}",
            holds=law.ism < plain_pi.ism and law.overshoot < plain_pi.overshoot,
        ),
        Claim(
            "That lasts when PI starts from the steady input.",
            published="not tried",
            ours=f"ISM: law {law.ism:.3g}; PI {biased_pi.ism:.3g}",
            holds=law.ism < biased_pi.ism,
            why="The law's lead is its feedforward term. A PI that is given a bias has one too.",
            is_ours=True,
        ),
    ]
    method = (
        "The PI without a bias starts at the lowest velocity, where our anti-windup stops its "
        f"integral. Without that (`anti_windup=False`) its ISM is {wound_up.ism:.3g}."
    )
    return Finding(
        "Figures 3.1 and 3.2: a setpoint step on HeatExchanger",
        claims,
        overlay(runs),
        method=method,
    )


def _ism_after(run: PaperRun, time: float) -> float:
    """Return the part of a run's ISM that comes after the `time`."""
    return run.ism - np.interp(time, run.trajectory.times, run.trajectory.isms)


def exchanger_disturbances() -> Finding:
    """Compare the law with PI, on steps of the jacket's temperature and of the heat transfer."""
    scenarios = ("jacket-up", "jacket-down", "transfer-up", "transfer-down")
    laws = {scenario: published_run("HeatExchanger", LAW, scenario) for scenario in scenarios}
    claims = [recovers("The law rejects each disturbance.", laws)]
    for scenario, law in laws.items():
        law_ism = _ism_after(law, 1.0)
        pi_ism = _ism_after(published_run("HeatExchanger", "pi", scenario), 1.0)
        claims.append(
            Claim(
                f"It does so better than PI in {scenario}.",
                published="plots only",
                ours=f"ISM from t = 1: law {law_ism:.3g}; PI {pi_ism:.3g}",
                holds=law_ism < pi_ism,
            )
        )
    return Finding("Figures 3.3 to 3.6: disturbances on HeatExchanger", claims, overlay(laws))


def reactor_feedback() -> Finding:
    """Run the law on the plug-flow reactor, for a step of the setpoint and two disturbances."""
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
    """Return the time of each move, and the estimate's largest error then, in half-ranges."""
    env = PlantEnv(plant, scenario="observer")
    agent = cast(CharacteristicFeedback, make_agent(LAW, env, "paper"))
    spreads = env.problem.plant.field_spreads
    errors = []

    def act_and_compare(obs: Signal) -> Signal:
        # The estimate is for the present once the agent has acted, and until the plant steps.
        action = agent.act(obs)
        truth = env.truth()
        true_profiles = truth.profiles @ grid_change(truth.grid, agent.observer.model.grid)
        gaps = np.asarray(agent.observer.state).reshape(true_profiles.shape) - true_profiles
        errors.append(np.abs(gaps / spreads).max())
        return action

    obs, info = env.reset(seed=0)
    times = [info["time"]]
    for step in closed_loop(env, act_and_compare, obs):
        times.append(step.info["time"])
    return np.array(times[:-1]), np.array(errors)


def observers() -> Finding:
    """Check that the observers converge, and compare output feedback with state feedback."""
    claims = []
    series = {}
    for plant in ("HeatExchanger", "PFR"):
        times, errors = _estimate_errors(plant)
        series[plant] = (times, errors)
        ours = f"error {errors[0]:.2g} at first, {errors[-1]:.1g} at the end"
        claims.append(
            Claim(
                f"The observer converges on {plant}.",
                published="plots only",
                ours=ours,
                holds=errors[-1] < 0.02 * errors[0],
            )
        )
        runs = {
            "state": published_run(plant, LAW, "observer"),
            "sensors": published_run(plant, LAW, "observer", env=DEFAULT_SENSORS),
        }
        holds = runs["sensors"].offset < runs["state"].offset + 0.01
        ours = f"ISM: {listed(runs, 'ism')}. Last error: {listed(runs, 'offset', '.2%')}"
        claims.append(
            Claim(
                f"Output feedback ends as state feedback does on {plant}.",
                published="plots only",
                ours=ours,
                holds=holds,
            )
        )
    figure = line_plot(series, "time", "largest error, in half-ranges", log=True)
    return Finding("Figures 3.7, 3.8 and 3.14: observers", claims, figure)
