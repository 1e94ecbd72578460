"""Exporting a controller: `dpsgym export`."""

from collections.abc import Mapping
from pathlib import Path

from dpsgym._support import checks, files, output_files
from dpsgym._support.arrays import Interval
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import find_agent, label_of
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.agents.protocol import AgentLike
from dpsgym.deploy.c_laws import not_exportable
from dpsgym.deploy.c_source import c_files
from dpsgym.deploy.controller import Controller
from dpsgym.experiments.environments import EnvLike, setup_of
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.feedback.pi import PI
from dpsgym_baselines.feedback.pid import PID
from dpsgym_baselines.mpc.dmc import DMC


def export(
    env: EnvLike,
    agent: AgentLike,
    out: str | Path,
    format: str = "c",
    *,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    ranges: Mapping[str, Interval] | None = None,
    jumps: Mapping[str, float] | None = None,
    **keywords: object,
) -> list[Path]:
    """Write a controller into the folder `out`, and return its files.

    The format "c" is for `pi`, `pid`, `dmc` and learned policies. It gives controller.h,
    controller.c and selftest.c, with the guards of `Controller`. The format "onnx" is for policies,
    and gives controller.onnx, which has no guards. The other arguments are those of `Controller`.
    """
    checks.choice("format", format, ["c", "onnx"])
    agent_class = find_agent(agent)
    is_baseline = isinstance(agent_class, type) and issubclass(agent_class, Baseline)
    if is_baseline and agent_class not in (PI, PID, DMC):
        raise not_exportable(label_of(agent))  # before the time that building it takes
    folder = Path(out)

    if format == "c":
        controller = Controller(
            env, agent, preset=preset, settings=settings, ranges=ranges, jumps=jumps, **keywords
        )
        sources = {folder / name: code for name, code in c_files(controller).items()}
        files.write_generated(sources, "//")
        return list(sources)

    checks.installed("Exporting to ONNX", ".[onnx]", "onnx")
    from dpsgym.deploy.onnx_graph import policy_model

    problem = setup_of(env, keywords).problem
    built = make_agent(agent, problem, preset, **(settings or {}))
    if not isinstance(built, PolicyAgent) or ranges or jumps:
        raise ValueError("ONNX is for a learned policy, without the guards. Choose the format c.")
    path = folder / "controller.onnx"
    with output_files.replacing(path) as draft:
        draft.write_bytes(policy_model(problem, built.policy).SerializeToString())
    return [path]
