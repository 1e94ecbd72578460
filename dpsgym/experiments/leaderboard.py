"""Bringing a leaderboard up to date: running the rows that it lacks, and writing its pages."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dpsgym._support import files, loading
from dpsgym.agents.finding import find_agent
from dpsgym.agents.installed import agent_names
from dpsgym.experiments import folders
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, run_evaluations
from dpsgym.experiments.leaderboard_rows import (
    published_beside,
    tasks_of,
    wanted_rows,
    why_not_shown,
)
from dpsgym.experiments.reference_losses import levels_for, run_levels
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.plants.catalogue import PLANTS
from dpsgym.reports.pages import write_pages
from dpsgym.reports.pages.content import SCENARIOS, LeaderboardContent
from dpsgym.results.budgets import EPISODES
from dpsgym.results.result import Result

REPLAY_TOLERANCE = 1e-6  # the relative change of a replayed loss at which its row is run again


@dataclass
class Board:
    """The outcome of `leaderboard`.

    Attributes:
        results: the folder's rows of official tasks, which the pages rank.
        ran: the results that were run just now.
        notes: a line on each file that was left out, or was not replaced.
        others: the folder's rows with keywords or wrappers, which are shown apart and not ranked.
        published: the package's rows that the pages show beside the folder's.
    """

    results: list[Result] = field(default_factory=list)
    ran: list[Result] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    others: list[Result] = field(default_factory=list)
    published: list[Result] = field(default_factory=list)


def leaderboard(
    folder: str | Path = "leaderboards",
    *,
    envs: Sequence[str] = PLANTS,
    scenarios: Sequence[str] = SCENARIOS,
    agents: Sequence[str] | None = None,
    episodes: int = EPISODES,
    jobs: int | None = 1,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
) -> Board:
    """Run the rows that are missing, stale or failed, and write the pages for the whole folder.

    Each row is saved as it finishes, so a run that is killed goes on where it stopped. The pages
    also show the published rows that the folder lacks.

    Args:
        envs, scenarios: by default every built-in plant, on `operate`, `shift`, `economise` and
            `paper`.
        agents: by default all that are installed. An empty list only writes the pages.
        episodes, jobs, cluster, timeout, progress: as in `evaluate`.
    """
    folder = Path(folder)
    if agents is None:
        agents = agent_names()
    for agent in agents:
        find_agent(agent)  # This refuses an unknown agent before anything is written.
    tasks = tasks_of(envs, scenarios)

    board = Board()
    folder.mkdir(parents=True, exist_ok=True)
    with files.locked(folder, "writing the leaderboard in"), Pool(jobs, cluster, timeout) as pool:
        with folders.locked_results(folder):
            saved, unreadable = _read_rows(folder, board.notes)
            _refuse_to_shorten(saved, episodes)
            wanted = wanted_rows(folder, tasks, agents, episodes, saved)

        kept = _current_rows(wanted, saved, pool) | unreadable
        missing = [path for path in wanted if path not in kept]
        for index, result in run_evaluations([wanted[path] for path in missing], pool, progress):
            _save_row(folder, missing[index], result, saved, board.notes)
            board.ran.append(result)
        _sort_into(board, folder, saved, wanted, envs, episodes)

        wanted_task_folders = {path.parent for path in wanted}
        of_wanted_tasks = [
            result
            for result in board.results
            if folders.result_path(folder, result).parent in wanted_task_folders
        ]
        board.ran += run_levels(folder, of_wanted_tasks, agents, pool, progress)
        if not _is_package(folder):
            board.published = published_beside(board.results, tasks, episodes)
        _write_pages(folder, board)
    return board


def _read_rows(folder: Path, notes: list[str]) -> tuple[dict[Path, Result], set[Path]]:
    """Return the results by path, and the paths of the files that cannot be read."""
    results = {}
    unreadable = set()
    for path in sorted(folder.glob(f"results/*/*/{folders.RESULT_FILES}")):
        try:
            results[path] = Result.load(path)
        except ValueError as error:
            notes.append(f"{error} It is left as it is; remove it to have it run again.")
            unreadable.add(path)
    return results, unreadable


def _refuse_to_shorten(saved: Mapping[Path, Result], episodes: int) -> None:
    for path, result in saved.items():
        if len(result.seeds) > episodes and not result.departures:
            raise ValueError(
                f"{path} has more than {episodes} episodes, and would be lost. "
                "Ask for as many, or choose another folder with --out."
            )


def _current_rows(
    wanted: Mapping[Path, Evaluation], saved: Mapping[Path, Result], pool: Pool
) -> set[Path]:
    """Return the paths of the wanted rows that are saved, and need not be run again.

    A user's agent may have changed for a cause that no recorded file shows, so it must also repeat
    its first episode.
    """
    done = [
        path
        for path, result in saved.items()
        if path in wanted and result.runs and wanted[path].is_done_in(result)
    ]
    to_replay = [path for path in done if saved[path].reference not in agent_names()]
    replays = [wanted[path].on_seeds(saved[path].seeds[:1]) for path in to_replay]
    current = set(done)
    for index, replayed in run_evaluations(replays, pool):
        path = to_replay[index]
        if not _repeats_first_episode(saved[path], replayed):
            current.remove(path)
    return current


def _repeats_first_episode(saved: Result, replayed: Result) -> bool:
    if len(replayed.runs) != len(saved.runs):
        return False
    first_losses = saved.column("loss")[:, :1]
    return np.allclose(replayed.column("loss"), first_losses, rtol=REPLAY_TOLERANCE, atol=0)


def _save_row(
    folder: Path, path: Path, result: Result, saved: dict[Path, Result], notes: list[str]
) -> None:
    """Save a row, and put what the pages should show for it into `saved`.

    The file is kept if another command has written it meanwhile, or if it has scores and the new
    result is a failure.
    """
    with folders.locked_results(folder):
        holder = Result.load(path) if path.exists() else None
        if holder and holder != saved.get(path):
            notes.append(f"{path} was saved by another command meanwhile, and is kept.")
            saved[path] = holder
        elif holder and holder.runs and not result.runs:
            notes.append(f"{path} is stale, and is kept since its rerun failed.")
            saved[path] = result
        else:
            result.save(path)
            saved[path] = result


def _sort_into(
    board: Board,
    folder: Path,
    saved: Mapping[Path, Result],
    wanted: Collection[Path],
    envs: Sequence[str],
    episodes: int,
) -> None:
    """Add each saved row to the board's results or its others, or note why it is left out."""
    for path, result in sorted(saved.items()):
        usual_path = folders.result_path(folder, result)
        if path not in (usual_path, folders.side_path(folder, result)):
            reason: str | None = f"its name should be {usual_path}"
        elif path in wanted:
            reason = None
        else:
            reason = why_not_shown(result, envs, episodes)

        if reason:
            board.notes.append(f"{path} is left out, since {reason}.")
        elif result.departures:
            board.others.append(result)
        else:
            board.results.append(result)


def _is_package(folder: Path) -> bool:
    """Return whether this is the leaderboard whose results come with the package."""
    return (folder / "results").resolve() == folders.published_folder().resolve()


def _with_plant_names(results: Sequence[Result]) -> list[Result]:
    """Return the results with a reference such as `my_file.py:pipe` cut down to its name."""
    return [dataclasses.replace(result, env=loading.name_of(result.env)) for result in results]


def _write_pages(folder: Path, board: Board) -> None:
    """Write the pages, and give the board's own rows the plants' names that the pages use."""
    ranked = [*board.results, *board.published]
    envs = {result.env for result in ranked}
    setups = {loading.name_of(env): setup_of(env, {}) for env in envs}
    levels = _with_plant_names(levels_for(folder, ranked))
    board.results = _with_plant_names(board.results)
    board.others = _with_plant_names(board.others)
    own = [*board.results, *board.others]
    write_pages(
        folder, LeaderboardContent(own, board.published, levels, setups, _is_package(folder))
    )
