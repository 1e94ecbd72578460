"""Episodes under a paper's settings, and the figures that claims are tested on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym._support.files import Json
from dpsgym.agents.building import make_agent
from dpsgym.agents.protocol import Agent
from dpsgym.envs import plots
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.episodes import Trajectory, run_episode
from dpsgym_baselines.mpc.agent import MPC
from dpsgym_baselines.reproduce.findings import Claim

OFFSET_TOLERANCE = 0.02  # an error counts as gone within this fraction of the setpoint
SETTLING_BAND = 0.02  # an error has settled within this fraction of its first size
DEFAULT_SENSORS: Json = {"sensors": None}  # the plant's own sensors, in place of the whole state


class PaperRun(NamedTuple):
    """One episode, with the environment and the agent as they were at its end."""

    env: PlantEnv
    agent: Agent
    trajectory: Trajectory

    @property
    def ism(self) -> float:
        """The integral of the squared error."""
        return self.trajectory.metrics.ism

    @property
    def errors(self) -> Array:
        """The outputs' errors as fractions of the setpoints, with the shape (samples, outputs)."""
        return self.trajectory.outputs / self.trajectory.setpoints - 1

    @property
    def offset(self) -> float:
        """The largest relative error of any output at the end."""
        return float(np.abs(self.errors[-1]).max())

    @property
    def overshoot(self) -> float:
        """How far the first output goes past its setpoint, as a fraction of its first error."""
        errors = self.errors[:, 0]
        return max(0.0, float((errors / -errors[0]).max()))

    @property
    def settling_time(self) -> float:
        """The time from which the first output's error stays settled, or else infinity."""
        errors = self.errors[:, 0]
        first_settled = np.flatnonzero(np.abs(errors / errors[0]) > SETTLING_BAND)[-1] + 1
        if first_settled == len(errors):
            return np.inf
        return float(self.trajectory.times[first_settled])

    @property
    def operations(self) -> float:
        """An MPC's operations per move, less the estimator's, which the thesis does not count."""
        estimator = cast(MPC, self.agent).loop.estimator
        return (self.trajectory.metrics.operations or 0.0) - estimator.cost


def published_run(
    plant: str,
    agent: str,
    scenario: str = "paper",
    env: Json | None = None,
    start: Mapping[str, Array] | None = None,
    preset: str = "paper",
    **settings: object,
) -> PaperRun:
    """Run one episode of an agent, by default with its published settings and the whole state.

    Args:
        env: further keywords of the environment, which may choose other sensors.
        start: each field's first profile, in place of the scenario's.
        settings: settings of the agent, which override its `preset`.
    """
    keywords: Json = {"scenario": scenario, "sensors": "full", **(env or {})}
    plant_env = PlantEnv(plant, **keywords)
    built = make_agent(agent, plant_env, preset, **settings)
    return PaperRun(plant_env, built, run_episode(plant_env, built, options={"state": start}))


def overlay(runs: Mapping[str, PaperRun]) -> Figure:
    """Return a plot of the outputs and inputs of some runs on one plant."""
    problem = next(iter(runs.values())).env.problem
    trajectories = {name: run.trajectory for name, run in runs.items()}
    return plots.history_figure(problem, trajectories, problem.name)


def listed(runs: Mapping[str, PaperRun], attribute: str, spec: str = ".3g") -> str:
    """Return one `attribute` of each run in the format `spec`, as in "law 0.12; PI 0.3"."""
    return "; ".join(f"{name} {getattr(run, attribute):{spec}}" for name, run in runs.items())


def recovers(statement: str, runs: Mapping[str, PaperRun], why: str = "") -> Claim:
    """Return the claim that every run ends at its setpoints."""
    return Claim(
        statement,
        published="back at the setpoint",
        ours=f"last error: {listed(runs, 'offset', '.2%')}",
        holds=all(run.offset < OFFSET_TOLERANCE for run in runs.values()),
        why=why,
    )


def growth(sizes: Sequence[float], costs: Sequence[float]) -> float:
    """Return the exponent p in cost ∝ size^p, from the last two sizes."""
    return float(np.log(costs[-1] / costs[-2]) / np.log(sizes[-1] / sizes[-2]))
