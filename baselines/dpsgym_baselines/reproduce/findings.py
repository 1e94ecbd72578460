"""Claims and findings, and the runs that they are worked out from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym.agents.building import make_agent
from dpsgym.envs import plots
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.episodes import Trajectory, run_episode
from dpsgym.reports.formats import Table

SETTLED = 0.02  # of the setpoint, for an error that counts as gone
DEFAULT_SENSORS: dict[str, Any] = {"sensors": None}


class Claim(NamedTuple):
    """`why` is shown only if the claim does not hold. With `is_ours`, no source makes it."""

    statement: str
    published: str
    ours: str
    holds: bool | np.bool_
    why: str = ""
    is_ours: bool = False

    @property
    def verdict(self) -> str:
        return ("holds" if self.holds else "does not hold") + (" (our own)" if self.is_ours else "")


@dataclass(frozen=True)
class Finding:
    title: str
    claims: Sequence[Claim]
    figure: Figure
    table: Table = ()
    method: str = ""


class PaperRun(NamedTuple):
    env: PlantEnv
    agent: Any
    path: Trajectory

    @property
    def ism(self) -> float:
        return self.path.metrics.ism

    @property
    def errors(self) -> Array:
        """The outputs less their setpoints, as fractions of the setpoints."""
        return self.path.outputs / self.path.setpoints - 1

    @property
    def offset(self) -> float:
        return float(np.abs(self.errors[-1]).max())

    @property
    def overshoot(self) -> float:
        """Past the setpoint, as a fraction of the first error."""
        return max(0.0, float((self.errors[:, 0] / -self.errors[0, 0]).max()))

    @property
    def settling_time(self) -> float:
        """From when the error stays under 2 % of its first size."""
        outside = np.flatnonzero(np.abs(self.errors[:, 0] / self.errors[0, 0]) > 0.02)[-1] + 1
        return float(self.path.times[outside]) if outside < len(self.errors) else np.inf

    @property
    def operations(self) -> float:
        """A move's, less the state estimate's, which the thesis does not count."""
        return (self.path.metrics.operations or 0.0) - self.agent.loop.estimator.cost


def published_run(
    plant: str,
    agent: str,
    scenario: str = "paper",
    env: Mapping[str, Any] | None = None,
    start: Any = None,
    **settings: Any,
) -> PaperRun:
    """An agent with its published settings and, unless `env` says otherwise, the whole state."""
    made = PlantEnv(plant, **{"scenario": scenario, "sensors": "full", **(env or {})})
    built = make_agent(agent, made, settings.pop("preset", "paper"), **settings)
    return PaperRun(made, built, run_episode(made, built, options={"state": start}))


def overlay(runs: Mapping[str, PaperRun]) -> Figure:
    problem = next(iter(runs.values())).env.problem
    return plots.history_figure(
        problem, {name: run.path for name, run in runs.items()}, problem.name
    )


@plots.styled()
def lines(series: Mapping[str, Any], x_label: str, y_label: str, *, log: bool = False) -> Figure:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axis = figure.subplots()
    for name, (x, y) in series.items():
        axis.plot(x, y, "o-" if len(x) < 12 else "-", label=name)
    axis.set(xlabel=x_label, ylabel=y_label, yscale="log" if log else "linear")
    if log:
        axis.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axis.yaxis.set_minor_formatter(lambda *_: "")
    axis.legend()
    return figure


def listed(runs: Mapping[str, PaperRun], figure: str, form: str = ".3g") -> str:
    """One figure of each run, as text."""
    return "; ".join(f"{name} {getattr(run, figure):{form}}" for name, run in runs.items())


def recovers(statement: str, runs: Mapping[str, PaperRun], why: str = "") -> Claim:
    holds = all(run.offset < SETTLED for run in runs.values())
    return Claim(
        statement,
        "back at the setpoint",
        f"last error: {listed(runs, 'offset', '.2%')}",
        holds,
        why,
    )


def growth(sizes: Sequence[float], costs: Sequence[float]) -> float:
    """The power of the size that the cost grows as, between the last two."""
    return float(np.log(costs[-1] / costs[-2]) / np.log(sizes[-1] / sizes[-2]))
