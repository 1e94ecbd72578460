"""Exporting a controller: `dpsgym export`."""

from collections.abc import Mapping
from pathlib import Path

from dpsgym._support import checks, files, output_files, status
from dpsgym._support.arrays import Interval
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import find_agent, label_of
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import Agent, AgentLike
from dpsgym.analysis.named_values import Named
from dpsgym.deploy import c_names
from dpsgym.deploy.c_laws import law_of, not_exportable
from dpsgym.deploy.c_source import c_files
from dpsgym.deploy.commissioning.report import loop_failure
from dpsgym.deploy.controller import Controller
from dpsgym.deploy.fmu import write_fmu
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym.tasks import Problem
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.feedback.pi import PI
from dpsgym_baselines.feedback.pid import PID
from dpsgym_baselines.mpc.dmc import DMC


def _refuse_if_unsound(problem: Problem, agent: Agent, label: str) -> None:
    """Refuse an agent that fails the loop check, and say how to mend it."""
    with status.waiting_for("checking the loop", once=False):
        failure = loop_failure(problem, agent)
    if failure is None:
        return
    if isinstance(agent, PolicyAgent):
        remedy = "Train dpc for this very task, which designs for these errors"
    else:
        remedy = "Leave out any settings of your own, or search for better ones with `dpsgym tune`"
    raise ValueError(
        f"{label} fails the loop check on {problem.name}: it {failure}. {remedy}. If your plant is "
        "closer to its model than that, state smaller spreads, or margins such as 0.5. To export "
        "it as it is, give check=False, or --unchecked."
    )


def export(
    env: EnvLike,
    agent: AgentLike,
    out: str | Path,
    format: str = "c",
    *,
    name: str = c_names.DEFAULT_NAME,
    check: bool = True,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    ranges: Mapping[str, Interval] | None = None,
    jumps: Mapping[str, float] | None = None,
    safe_inputs: Named | None = None,
    **keywords: object,
) -> list[Path]:
    """Write a controller into the folder `out`, and return its files.

    Args:
        format: "c" gives a header, a source and a self-test, with the guards of `Controller`. "fmu"
            gives the same code as an FMI 2.0 unit. Both take `pi`, `pid`, `dmc` and learned
            policies. "onnx" is for policies, and has no guards.
        name: that of the files, and in C the start of every public name.
        check: whether to refuse a controller that fails the loop check.
        preset, settings, ranges, jumps, safe_inputs, keywords: as for `Controller`.
    """
    checks.choice("format", format, ["c", "fmu", "onnx"])
    c_names.check_name(name)
    label = label_of(agent)
    agent_class = find_agent(agent)
    is_baseline = isinstance(agent_class, type) and issubclass(agent_class, Baseline)
    if is_baseline and agent_class not in (PI, PID, DMC):
        raise not_exportable(label)  # before the time that building it takes
    path = Path(out, f"{name}.{format}")

    if format == "onnx":
        checks.installed("Exporting to ONNX", ".[onnx]", "onnx")
        from dpsgym.deploy.onnx_graph import policy_model

        problem = setup_of(env, keywords).problem
        built = make_agent(agent, problem, preset, **(settings or {}))
        if not isinstance(built, PolicyAgent) or ranges or jumps or safe_inputs is not None:
            raise ValueError("ONNX is for a learned policy, without guards. Choose the format c.")
        if check:
            _refuse_if_unsound(problem, built, label)
        with output_files.replacing(path) as draft:
            draft.write_bytes(policy_model(problem, built.policy).SerializeToString())
        return [path]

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
    law_of(controller.agent)  # This refuses what C lacks, before the time that the check takes.
    if check:
        _refuse_if_unsound(controller.problem, controller.agent, label)
    if format == "fmu":
        write_fmu(controller, path)
        return [path]
    sources = {Path(out, file): code for file, code in c_files(controller, name).items()}
    files.write_generated(sources, "//")
    return list(sources)
