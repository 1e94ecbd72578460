"""`dpsgym run`, `evaluate`, `leaderboard` and `verify`."""

import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dpsgym._support import checks
from dpsgym._support.files import Json
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.finding import agent_names, labelled
from dpsgym.cli import terminal
from dpsgym.experiments import evaluation, folders, verification
from dpsgym.experiments.environments import plants_of, setup_of
from dpsgym.plants.catalogue import MODULES
from dpsgym.plants.registry import find_benchmark
from dpsgym.reports import comparison, tables
from dpsgym.results.result import Result
from dpsgym.results.standings import Row, standings
from dpsgym.results.statistics import FEW_EPISODES


def _request(arguments: Namespace, env: str) -> dict[str, Any]:
    keywords = terminal.keywords_of(arguments, arguments.scenario)
    setup_of(env, keywords)  # so that no keyword is taken for an argument
    return {"preset": arguments.preset, "settings": dict(arguments.settings), **keywords}


def _report_failures(results: Sequence[Result]) -> int:
    failed = [result for result in results if result.error]
    for result in failed:
        terminal.warn(f"{result.agent} failed on {result.env}, {result.scenario}: {result.error}")
    return int(bool(failed))


def run(arguments: Namespace) -> None:
    from dpsgym.experiments import showing

    request = _request(arguments, arguments.env)
    paths = {name: getattr(arguments, name) for name in ("plot", "space_time", "csv", "gif")}
    scenario = request.get("scenario", DEFAULT_SCENARIO)
    paths["plot"] = paths["plot"] or f"{find_benchmark(arguments.env).name}-{scenario}.png"
    runs = showing.run(arguments.env, arguments.agent, seed=arguments.seed, **paths, **request)
    terminal.say(f"One episode, with the seed {arguments.seed}:")
    for label, trajectory in runs.items():
        figures = trajectory.metrics
        loss = f"loss {figures.loss:.4g}, " if figures.loss != figures.ism else ""
        ending = ", and the plant ran away" * figures.runaway
        terminal.say(
            f"{label}: {loss}ISM {figures.ism:.4g}, "
            f"{tables.seconds(figures.median_seconds)} per step{ending}"
        )
    terminal.say(f"Saved {', '.join(filter(None, paths.values()))}")


def _save(arguments: Namespace, result: Result) -> bool:
    """Gives whether it could be saved. If not, the others still are, and all are shown."""
    is_custom = arguments.settings or arguments.preset not in (None, "tuned")
    if is_custom and result.reference in agent_names():  # its plain name is the official row's
        result = folders.with_settings(result)
    try:
        terminal.warn(f"Saved {folders.submit(arguments.save, result)}")
    except (ValueError, OSError) as error:
        terminal.warn(f"error: {error}")
        return False
    return True


def _footnotes(first: Result, rows: Sequence[Row], others: list[Result] | None) -> Iterator[str]:
    if others:
        yield "* Run now. The other rows are published, and timed on another machine."
    elif others is not None and first.env in MODULES:
        yield "No published rows are of these keywords and these episodes."
    if any(row.rank.endswith("=") for row in rows):
        yield "= marks a shared rank: the difference is not significant."
    if any(row.runs == 1 and row.training and not row.rank for row in rows):
        yield "A learner with one training seed has no rank."
    if first.loss_floor and any(row.over_oracle for row in rows):
        yield f"Over oracle adds a floor of {first.loss_floor:.2g} to both losses."
    if 1 < len(first.seeds) < FEW_EPISODES:
        yield f"Fewer than {FEW_EPISODES} episodes may miss the rare bad ones."


def _show(arguments: Namespace, results: list[Result], others: list[Result] | None) -> Json:
    """One plant's table, beside the published `others` if they were asked for."""
    labels = [result.agent for result in results]
    first = results[0]
    rows = standings([*results, *(others or [])])
    if not arguments.json:
        count = len(first.seeds)
        episodes = f"{count} {arguments.seeds} episodes" if count > 1 else "one episode"
        task = " with ".join(filter(None, [first.scenario, first.departures]))
        terminal.say(f"{first.env}, {task}, {episodes}\n")
        marks = ["", *("*" if others and row.agent in labels else "" for row in rows)]
        for k, half in enumerate(tables.halves(rows)):
            lines = zip(marks, tables.table(rows, half), strict=True)
            if k:
                terminal.say("")
            terminal.show_table([[mark, *line] for mark, line in lines])
        if notes := [*_footnotes(first, rows, others)]:
            terminal.say("\n" + "\n".join(notes))
    listed = [vars(row) | {"published": row.agent not in labels} for row in rows]
    return {
        "env": first.env,
        "scenario": first.scenario,
        "keywords": first.keywords,
        "rows": listed,
    }


def _beside(arguments: Namespace, results: list[Result]) -> list[Result] | None:
    """The published rows to show with one plant's results, or None if none were asked for."""
    labels = [result.agent for result in results]
    is_own = any(agent not in agent_names() for agent in arguments.agent)
    is_placed = is_own if arguments.published is None else arguments.published
    if not is_placed and arguments.against in (None, *labels):
        return None
    return [
        result
        for result in folders.published_like(results[0])
        if result.agent not in labels and (is_placed or result.agent == arguments.against)
    ]


def _check_comparison(arguments: Namespace, envs: Sequence[str], scenario: str) -> None:
    """Before anything is run."""
    if arguments.table:
        comparison.check_suffix(arguments.table)
    labels = list(labelled(arguments.agent))
    if arguments.against not in (None, *labels):
        known = [*labels, *(result.agent for result in folders.published(envs, scenario))]
        checks.choice("agent for --against", arguments.against, list(dict.fromkeys(known)))


def evaluate(arguments: Namespace) -> int:
    envs = plants_of([arguments.env, *arguments.more], arguments.scenario)
    request = _request(arguments, envs[0]) | terminal.workers_of(arguments)
    request |= {"episodes": arguments.episodes, "seeds": arguments.seeds}
    _check_comparison(arguments, envs, request.get("scenario", DEFAULT_SCENARIO))
    saves: list[bool] = []
    if arguments.save:
        request["on_result"] = lambda result: saves.append(_save(arguments, result))
    with terminal.progress_bar("Scoring") as progress:
        results = evaluation.evaluate(envs, arguments.agent, progress=progress, **request)
    if any(saves):
        terminal.warn("`dpsgym leaderboard --pages-only --out FOLDER` puts them on the pages.")
    compared = []
    shown = []
    for _, group in itertools.groupby(results, lambda result: result.env):
        scored = list(group)
        others = _beside(arguments, scored)
        shown.append(_show(arguments, scored, others))
        compared += [*scored, *(others or [])]
        if len(envs) > 1 and not arguments.json:
            terminal.say("")
    content: Json = shown[0] if len(envs) == 1 else {"plants": shown}
    if arguments.against or arguments.table or len(envs) > 1:
        table = comparison.compare(compared, arguments.against)
        content["comparison"] = dataclasses.asdict(table)
        if not arguments.json:
            terminal.say(f"\n{table}" if len(envs) == 1 else str(table))
        if arguments.table:
            table.save(arguments.table)
    if arguments.json:
        terminal.show_json(content)
    return max(_report_failures(results), 0 if all(saves) else 2)


def leaderboard(arguments: Namespace) -> int:
    from dpsgym.experiments import leaderboard as board

    with terminal.progress_bar("Scoring") as progress:
        outcome = board.leaderboard(
            arguments.out,
            envs=plants_of(arguments.envs),
            scenarios=arguments.scenario or board.SCENARIOS,
            agents=[] if arguments.pages_only else arguments.agent,
            episodes=arguments.episodes,
            progress=progress,
            **terminal.workers_of(arguments),
        )
    for note in outcome.notes:
        terminal.warn(note)
    beside = f" and {len(outcome.published)} published ones" if outcome.published else ""
    terminal.say(
        f"Ran {len(outcome.ran)} rows. The pages show {len(outcome.results)} rows{beside}: "
        f"open {Path(arguments.out, 'index.html')}"
    )
    return _report_failures(outcome.ran)


def verify(arguments: Namespace) -> int:
    names = "agent", "env", "episodes", "tolerance", "fresh", "baseline", "jobs", "timeout"
    with terminal.progress_bar("Rerunning") as progress:
        verdict = verification.verify(
            arguments.file, progress=progress, **{n: getattr(arguments, n) for n in names}
        )
    terminal.say(f"{'Verified' if verdict.holds else 'Not verified'}. {verdict.reason}")
    return int(not verdict.holds)
