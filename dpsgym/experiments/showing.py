"""One episode under some agents, as pictures and as a table: `dpsgym run`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image

from dpsgym._support import checks, files
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import Agents, labelled
from dpsgym.backends.numba.episodes.batch import Batch, TrueState
from dpsgym.envs import plots
from dpsgym.envs.rendering import Viewer
from dpsgym.experiments.environments import EnvLike, environment, unwrapped
from dpsgym.experiments.episodes import Trajectory, run_episode
from dpsgym.reports.formats import csv_text
from dpsgym.tasks import Problem

MAX_FRAMES = 60


def run(
    env: EnvLike,
    agents: Agents,
    *,
    seed: int = 0,
    plot: str | Path | None = None,
    space_time: str | Path | None = None,
    csv: str | Path | None = None,
    gif: str | Path | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    **keywords: object,
) -> dict[str, Trajectory]:
    """Run the same episode under each agent, and save the files that are named.

    `space_time` and `gif` show the last agent. `env` and `agents` are as in `evaluate`.

    Args:
        seed: of the episode.
        plot, space_time, csv, gif: the paths to write.
        preset, settings, keywords: as in `evaluate`.
    """
    made = environment(env, keywords)
    seed = checks.whole("seed", seed, 0, 2**64 - 1)
    problem = unwrapped(made).problem
    profiles = bool(space_time or gif)
    built = {
        label: make_agent(a, made, preset, **settings or {})
        for label, a in labelled(agents).items()
    }
    runs = {
        label: run_episode(made, agent, seed, profiles=profiles) for label, agent in built.items()
    }
    last = list(runs.values())[-1]
    if csv:
        files.write_text(Path(csv), _as_csv(problem, runs))
    if plot:
        plots.save(plots.history_figure(problem, runs), plot)
    if space_time:
        plots.save(plots.space_time_figure(problem, last.times, last.x, last.fields), space_time)
    if gif:
        _animate(unwrapped(made).batch, last, Path(gif))
    return runs


def _as_csv(problem: Problem, runs: Mapping[str, Trajectory]) -> str:
    outputs = problem.plant.output_names
    inputs = problem.plant.input_names
    header = ["agent", "time", *outputs, *(f"setpoint:{name}" for name in outputs), *inputs, "ism"]
    header += ["cost", "loss", *(f"command:{name}" for name in inputs)]
    measured = list(problem.sensors.measured_outputs)
    header += [f"reading:{outputs[k]}" for k in measured]
    header += [f"excess:{constraint.name}" for constraint in problem.plant.constraints]
    rows = []
    for label, t in runs.items():
        columns = [t.times, t.outputs, t.setpoints, t.inputs, t.isms, t.costs, t.losses]
        columns += [t.commands, t.readings[:, measured], t.excesses]
        rows += [[label, *row] for row in np.column_stack(columns).tolist()]
    return csv_text([header, *rows])


def _animate(batch: Batch, run: Trajectory, path: Path) -> None:
    viewer = Viewer(batch, 0, "rgb_array", 10)
    frames = []
    for step in np.unique(np.linspace(0, len(run.times) - 1, MAX_FRAMES).round().astype(int)):
        state = TrueState(run.x, {name: rows[step] for name, rows in run.fields.items()})
        frames.append(Image.fromarray(viewer.frame(run.until(step), state)))
    with files.replacing(path) as draft:
        frames[0].save(draft, "GIF", save_all=True, append_images=frames[1:], duration=100, loop=0)
