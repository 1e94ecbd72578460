"""Running one episode under each of some agents, for pictures and a table: `dpsgym run`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image

from dpsgym._support import checks, output_files
from dpsgym.agents.building import make_agent
from dpsgym.agents.finding import Agents, labelled
from dpsgym.backends.numba.episodes.batch import Batch, TrueState
from dpsgym.envs import plots
from dpsgym.envs.rendering import Viewer
from dpsgym.experiments.environments import EnvLike, environment, unwrapped
from dpsgym.experiments.episodes import Trajectory, run_episode
from dpsgym.reports.formats import csv_text
from dpsgym.tasks import Problem

MAX_FRAMES = 60  # of an animation
FRAMES_PER_SECOND = 10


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
        seed: the episode's seed.
        plot, space_time, csv, gif: the paths to write.
        preset, settings, keywords: as in `evaluate`.
    """
    made_env = environment(env, keywords)
    seed = checks.whole("seed", seed, 0, 2**64 - 1)
    plant_env = unwrapped(made_env)
    problem = plant_env.problem
    built_agents = {
        label: make_agent(agent, made_env, preset, **(settings or {}))
        for label, agent in labelled(agents).items()
    }
    needs_profiles = bool(space_time or gif)
    trajectories = {
        label: run_episode(made_env, agent, seed, profiles=needs_profiles)
        for label, agent in built_agents.items()
    }

    last = list(trajectories.values())[-1]
    if csv:
        output_files.write_text(Path(csv), _as_csv(problem, trajectories))
    title = f"{problem.name}, {plant_env.batch.setup.name}"
    if plot:
        plots.save(plots.history_figure(problem, trajectories, title), plot)
    if space_time:
        figure = plots.space_time_figure(problem, last.times, last.x, last.fields, title)
        plots.save(figure, space_time)
    if gif:
        _save_animation(plant_env.batch, last, Path(gif))
    return trajectories


def _as_csv(problem: Problem, trajectories: Mapping[str, Trajectory]) -> str:
    """Return a table with a row for each agent and sample."""
    outputs = problem.plant.output_names
    inputs = problem.plant.input_names
    measured = list(problem.sensors.measured_outputs)
    header = [
        "agent",
        "time",
        *outputs,
        *(f"setpoint:{name}" for name in outputs),
        *inputs,
        "ism",
        "cost",
        "loss",
        *(f"command:{name}" for name in inputs),
        *(f"reading:{outputs[index]}" for index in measured),
        *(f"excess:{constraint.name}" for constraint in problem.plant.constraints),
    ]
    rows = []
    for label, trajectory in trajectories.items():
        columns = [
            trajectory.times,
            trajectory.outputs,
            trajectory.setpoints,
            trajectory.inputs,
            trajectory.isms,
            trajectory.costs,
            trajectory.losses,
            trajectory.commands,
            trajectory.readings[:, measured],
            trajectory.excesses,
        ]
        rows += [[label, *row] for row in np.column_stack(columns).tolist()]
    return csv_text([header, *rows])


def _save_animation(batch: Batch, trajectory: Trajectory, path: Path) -> None:
    """Write a looping GIF of evenly spaced steps."""
    viewer = Viewer(batch, 0, "rgb_array", FRAMES_PER_SECOND)
    last_step = len(trajectory.times) - 1
    steps = np.unique(np.linspace(0, last_step, MAX_FRAMES).round().astype(int))
    frames = []
    for step in steps:
        profiles = {name: rows[step] for name, rows in trajectory.fields.items()}
        picture = viewer.frame(trajectory.until(step), TrueState(trajectory.x, profiles))
        frames.append(Image.fromarray(picture))
    milliseconds = 1000 // FRAMES_PER_SECOND
    with output_files.replacing(path) as draft:
        frames[0].save(
            draft, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0
        )
