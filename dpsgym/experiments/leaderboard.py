"""The leaderboard: a folder of result files, and bringing it up to date."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dpsgym._support import checks, files, loading
from dpsgym._support.files import Json
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import agent_names, find_agent
from dpsgym.agents.settings import in_effect
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.folders import (
    changing,
    distinct,
    make_room,
    published,
    published_folder,
    result_path,
    side_path,
)
from dpsgym.experiments.provenance import changed_files
from dpsgym.experiments.reference_losses import levels_for, run_levels
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.plants.catalogue import MODULES, PLANTS, short_id
from dpsgym.reports.pages import write_pages
from dpsgym.reports.pages.content import SCENARIOS, Shown
from dpsgym.results import legacy
from dpsgym.results.budgets import EPISODES
from dpsgym.results.result import Result
from dpsgym.results.standings import first_episodes


@dataclass
class Board:
    """The results that hold, what was run for them, and a line on each file that was left out.

    `others` have keywords or wrappers, and so are shown apart and not ranked. `published` are the
    package's rows that the pages show beside the folder's.
    """

    results: list[Result] = field(default_factory=list)
    ran: list[Result] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    others: list[Result] = field(default_factory=list)
    published: list[Result] = field(default_factory=list)


def _entry(
    env: str,
    scenario: str,
    agent: str,
    episodes: int,
    settings: Json | None = None,
    label: str | None = None,
) -> Evaluation:
    chosen = seeds("test", episodes)
    keywords = {"scenario": scenario}
    return plan_evaluation(
        env, keywords, agent, chosen, label=label, settings=settings, every_variant=True
    )


def _why_not_shown(result: Result, envs: Sequence[str], episodes: int) -> str | None:
    """For a result that this run did not ask for. No code that the file names is loaded."""
    if result.env not in (*MODULES, *map(short_id, envs)):
        return "it is of a plant that this run was not given"
    try:
        setup = setup_of(result.env, {**result.keywords, "scenario": result.scenario})
        if not result.departures and result.reference == result.agent in agent_names():
            if _entry(result.env, result.scenario, result.agent, episodes).is_done_in(result):
                return None
            return "it is stale: the task, the agent, its settings or the episodes have changed"
    except (ValueError, TypeError) as error:
        return str(error)
    if changed := changed_files(result):
        return f"it is stale: {changed[0]} has changed"
    if result.env_fingerprint not in legacy.fingerprints(setup, *result.wrappers):
        return "it is stale: the plant or the scenario differs from today's"
    if not result.departures and result.seeds != list(
        seeds("test", episodes if setup.scenario.is_random else 1)
    ):
        return f"it is not of the first {episodes} test episodes"
    return None


def _read_all(folder: Path, notes: list[str]) -> tuple[dict[Path, Result], set[Path]]:
    """The files that open, and those that do not."""
    results = {}
    unreadable = set()
    for path in sorted(folder.glob("results/*/*/[!.]*.json")):
        try:
            results[path] = Result.load(path)
        except ValueError as error:
            notes.append(f"{error} It is left as it is; remove it to have it run again.")
            unreadable.add(path)
    return results, unreadable


def _refuse_to_shorten(saved: dict[Path, Result], episodes: int) -> None:
    for path, result in saved.items():
        if len(result.seeds) > episodes and not result.departures:
            raise ValueError(
                f"{path} has more than {episodes} episodes, and would be lost. "
                "Ask for as many, or choose another folder with --out."
            )


def _tasks(envs: Sequence[str], scenarios: Sequence[str]) -> list[tuple[str, str]]:
    """Each plant with each of these scenarios that it has."""
    known = {env: setup_of(env, {}).benchmark.scenarios for env in envs}
    if len({loading.name_of(env).casefold() for env in known}) < len(known):
        raise ValueError("Two of these plants have one name, and so would one folder. Rename one.")
    for scenario in scenarios:
        if scenario not in SCENARIOS:
            checks.choice(
                "scenario", scenario, {name for names in known.values() for name in names}
            )
    return [(env, scenario) for scenario in scenarios for env in envs if scenario in known[env]]


def _wanted(
    folder: Path,
    tasks: Sequence[tuple[str, str]],
    agents: Sequence[str],
    episodes: int,
    saved: dict[Path, Result],
) -> dict[Path, Evaluation]:
    """Each row that was asked for, by its file."""
    wanted: dict[Path, Evaluation] = {}
    for env, scenario in tasks:
        problem = setup_of(env, {"scenario": scenario}).problem
        for agent in (agent for agent in agents if unsupported_reason(agent, problem) is None):
            entry = _entry(env, scenario, agent, episodes)
            named = entry.empty_result
            if agent not in agent_names():
                planned = {path: other.empty_result for path, other in wanted.items()}
                named = distinct(folder, named, saved | planned)
            path = make_room(folder, named, saved)
            if agent not in agent_names():  # it keeps its submitted settings
                settings = (
                    in_effect(agent, problem, saved[path].settings) if path in saved else None
                )
                entry = _entry(env, scenario, agent, episodes, settings, named.agent)
            wanted[path] = entry
    return wanted


def _acting_otherwise(done: Mapping[Path, tuple[Evaluation, Result]], pool: Pool) -> Iterator[Path]:
    """Users' agents that no longer repeat their first episode, for a cause that no file shows."""
    paths = [path for path, (_, result) in done.items() if result.reference not in agent_names()]
    entries = [done[path][0].on_seeds(done[path][1].seeds[:1]) for path in paths]
    for k, again in run_evaluations(entries, pool):
        then = done[paths[k]][1].column("loss")[:, :1]
        if len(again.runs) != len(then) or not np.allclose(again.column("loss"), then, 1e-6, 0):
            yield paths[k]


def _replace(
    folder: Path, path: Path, result: Result, saved: dict[Path, Result], notes: list[str]
) -> None:
    """Save a row, unless another command has put one in its place meanwhile."""
    with changing(folder):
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


def _published_beside(
    local: Sequence[Result], tasks: Sequence[tuple[str, str]], episodes: int
) -> list[Result]:
    """The published rows that `local` lacks, of its tasks and these, on the same episodes."""
    taken = {(r.env, r.scenario, r.agent) for r in local}
    found = []
    named = [(short_id(env), scenario) for env, scenario in tasks]
    for env, scenario in dict.fromkeys([*named, *((r.env, r.scenario) for r in local)]):
        if env in MODULES:
            count = episodes if setup_of(env, {"scenario": scenario}).scenario.is_random else 1
            found += [
                first_episodes(result, count)
                for result in published(env, scenario)
                if len(result.seeds) >= count and (env, scenario, result.agent) not in taken
            ]
    return found


def _named(results: Sequence[Result]) -> list[Result]:
    return [dataclasses.replace(result, env=loading.name_of(result.env)) for result in results]


def _is_package(folder: Path) -> bool:
    return (folder / "results").resolve() == published_folder().resolve()


def _write(folder: Path, board: Board) -> None:
    ranked = [*board.results, *board.published]
    setups = {loading.name_of(env): setup_of(env, {}) for env in {r.env for r in ranked}}
    levels = _named(levels_for(folder, ranked))
    board.results, board.others = _named(board.results), _named(board.others)
    own = [*board.results, *board.others]
    write_pages(folder, Shown(own, board.published, levels, setups, _is_package(folder)))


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

    Each row is saved as it finishes, so a run that is killed goes on where it stopped. `agents`
    are by default all that are installed; an empty list only writes the pages. The pages also
    show the published rows that the folder lacks.

    Args:
        envs, scenarios: by default every built-in plant, on `operate`, `shift`, `economise` and
            `paper`.
        episodes, jobs, cluster, timeout, progress: as in `evaluate`.
    """
    folder = Path(folder)
    board = Board()
    agents = agent_names() if agents is None else agents
    for agent in agents:
        find_agent(agent)
    tasks = _tasks(envs, scenarios)
    folder.mkdir(parents=True, exist_ok=True)
    with files.locked(folder, "writing the leaderboard in"), Pool(jobs, cluster, timeout) as pool:
        with changing(folder):
            saved, unreadable = _read_all(folder, board.notes)
            _refuse_to_shorten(saved, episodes)
            wanted = _wanted(folder, tasks, agents, episodes, saved)
        done = {
            path: (wanted[path], result)
            for path, result in saved.items()
            if path in wanted and result.runs and wanted[path].is_done_in(result)
        }
        kept = done.keys() - {*_acting_otherwise(done, pool)} | unreadable
        missing = [path for path in wanted if path not in kept]
        for k, result in run_evaluations([wanted[path] for path in missing], pool, progress):
            _replace(folder, missing[k], result, saved, board.notes)
            board.ran.append(result)
        for path, result in sorted(saved.items()):
            reason = None if path in wanted else _why_not_shown(result, envs, episodes)
            if path not in (result_path(folder, result), side_path(folder, result)):
                reason = f"its name should be {result_path(folder, result)}"
            if reason:
                board.notes.append(f"{path} is left out, since {reason}.")
            else:
                (board.others if result.departures else board.results).append(result)
        rerun = {path.parent for path in wanted}
        asked = [r for r in board.results if result_path(folder, r).parent in rerun]
        board.ran += run_levels(folder, asked, agents, pool, progress)
        if not _is_package(folder):
            board.published = _published_beside(board.results, tasks, episodes)
        _write(folder, board)
    return board
