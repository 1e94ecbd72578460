"""`commission`, and the report that it gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpsgym._support import output_files, status
from dpsgym._support.arrays import Array, Interval
from dpsgym.agents.protocol import Agent, AgentLike
from dpsgym.analysis.named_values import Named
from dpsgym.deploy.commissioning import responses
from dpsgym.deploy.commissioning.margins import Margins, margins_of
from dpsgym.deploy.commissioning.responses import Response, SensorLoss
from dpsgym.deploy.controller import Controller
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym.experiments.episodes import run_episode
from dpsgym.experiments.seeds import seeds
from dpsgym.loop_check.check import LoopCheck, Stage
from dpsgym.loop_check.failures import LoopFailure
from dpsgym.tasks import Problem
from dpsgym.tasks.batch_process import batch_scenario

EPISODES = 10  # in which the constraints' peaks are looked for


@dataclass(frozen=True)
class CommissioningReport:
    """What a controller does on its plant's model.

    Attributes:
        failure: the first trial of the loop check that it fails, or None.
        margins: its "gain", "delay" and "load" margins.
        setpoint_response: None if the setpoints are fixed.
        constraint_peaks: each constraint's largest excess in some validation episodes, by name. It
            is negative if the constraint is kept.
        has_backup: whether a checked `pid` stands by.
    """

    problem: Problem
    agent: str
    failure: LoopFailure | None
    margins: Margins
    setpoint_response: Response | None
    load_response: Response
    constraint_peaks: dict[str, float]
    sensor_losses: list[SensorLoss]
    has_backup: bool

    @property
    def passed(self) -> bool:
        """Whether the controller passes the loop check, at the task's whole margins."""
        return self.failure is None

    def save(self, path: str | Path) -> None:
        """Write the report as one page of HTML, which needs no other file."""
        from dpsgym.deploy.commissioning.page import html_of  # which loads Matplotlib

        output_files.write_text(Path(path), html_of(self))


def loop_failure(problem: Problem, agent: Agent) -> LoopFailure | None:
    """Return an agent's first failure in the loop check, at the task's whole margins."""
    return LoopCheck(problem).failure(agent, Stage(1.0, is_patient=True))


def _constraint_peaks(controller: Controller) -> dict[str, float]:
    constraints = controller.problem.plant.constraints
    if not constraints:
        return {}
    excesses: list[Array] = [
        run_episode(controller.env, controller.agent, seed).excesses
        for seed in seeds("validation", EPISODES)
    ]
    peaks = np.nanmax(np.vstack(excesses), axis=0)
    return {one.name: float(peak) for one, peak in zip(constraints, peaks, strict=True)}


def commission(
    env: EnvLike,
    agent: AgentLike,
    *,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    ranges: Mapping[str, Interval] | None = None,
    jumps: Mapping[str, float] | None = None,
    safe_inputs: Named | None = None,
    **keywords: object,
) -> CommissioningReport:
    """Measure a controller's margins and responses on the model, as before it is put to work.

    The arguments are those of `Controller`.
    """
    if batch_scenario(setup_of(env, keywords).problem):
        raise ValueError(
            "commission measures margins about a steady state, and the plant has none. Use "
            "dpsgym.sweep to see what a wrong gain or a dead time does to the batch."
        )
    controller = Controller(
        env,
        agent,
        preset=preset,
        settings=settings,
        ranges=ranges,
        jumps=jumps,
        safe_inputs=safe_inputs,
        **keywords,
    )
    problem = controller.problem
    built = controller.agent
    with status.waiting_for("measuring the loop's margins and responses", once=False):
        return CommissioningReport(
            problem=problem,
            agent=controller.label,
            failure=loop_failure(problem, built),
            margins=margins_of(problem, built),
            setpoint_response=responses.setpoint_response(problem, built),
            load_response=responses.load_response(problem, built),
            constraint_peaks=_constraint_peaks(controller),
            sensor_losses=responses.sensor_losses(controller),
            has_backup=controller.supervisor.backup is not None,
        )
