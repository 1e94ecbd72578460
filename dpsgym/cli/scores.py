"""The subcommands that score agents: `run`, `evaluate`, `sweep`, `leaderboard` and `verify`."""

import dataclasses
import functools
import itertools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from dpsgym._support import checks
from dpsgym._support.files import Json
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.finding import labelled
from dpsgym.agents.installed import agent_names
from dpsgym.cli import options, terminal
from dpsgym.cli.exit_status import ExitStatus
from dpsgym.experiments import evaluation, folders, sweeping, verification
from dpsgym.experiments.environments import plants_of, setup_of
from dpsgym.plants.catalogue import MODULES
from dpsgym.plants.registry import find_benchmark
from dpsgym.reports import comparison, curves, tables
from dpsgym.results.result import Result
from dpsgym.results.standings import PlantRow, standings
from dpsgym.results.statistics import FEW_EPISODES


def _run_keywords(arguments: Namespace, env: str) -> Json:
    """Return the agents' preset and settings, together with the environment's keywords."""
    keywords = options.env_keywords(arguments, arguments.scenario)
    # This refuses an unknown keyword, which could be taken for an argument such as `episodes`.
    setup_of(env, keywords)
    return options.agent_keywords(arguments) | keywords


def _report_failures(results: Sequence[Result]) -> ExitStatus:
    failed = [result for result in results if result.error]
    for result in failed:
        terminal.warn(f"{result.agent} failed on {result.env}, {result.scenario}: {result.error}")
    return ExitStatus.of(not failed)


def run(arguments: Namespace) -> None:
    """Run one episode of each agent, show its scores, and save the pictures."""
    from dpsgym.experiments import showing

    keywords = _run_keywords(arguments, arguments.env)
    scenario = keywords.get("scenario", DEFAULT_SCENARIO)
    paths = {
        "plot": arguments.plot or f"{find_benchmark(arguments.env).name}-{scenario}.png",
        "space_time": arguments.space_time,
        "csv": arguments.csv,
        "gif": arguments.gif,
    }
    runs = showing.run(arguments.env, arguments.agent, seed=arguments.seed, **paths, **keywords)

    terminal.say(f"One episode, with the seed {arguments.seed}:")
    for label, trajectory in runs.items():
        metrics = trajectory.metrics
        parts = []
        if metrics.loss != metrics.ism:
            parts.append(f"loss {metrics.loss:.4g}")
        parts.append(f"ISM {metrics.ism:.4g}")
        parts.append(f"{tables.seconds(metrics.median_seconds)} per step")
        if metrics.runaway:
            parts.append("and the plant ran away")
        terminal.say(f"{label}: {', '.join(parts)}")
    saved = [path for path in paths.values() if path]
    terminal.say(f"Saved {', '.join(saved)}")


def _save(arguments: Namespace, result: Result) -> bool:
    """Save a result into a leaderboard's folder, and return whether that worked.

    An error is only reported, so that the other results are still saved, and all are shown.
    """
    has_own_settings = arguments.settings or arguments.preset not in (None, "tuned")
    if has_own_settings and result.reference in agent_names():
        # A built-in agent's plain name belongs to its official row.
        result = folders.with_settings(result)
    try:
        terminal.warn(f"Saved {folders.submit(arguments.save, result)}")
    except (ValueError, OSError) as error:
        terminal.warn(f"error: {error}")
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _PlantScores:
    """What `evaluate` shows for one plant.

    Attributes:
        own: the results that were just run.
        published: the published results to show beside them, or None if none were asked for.
    """

    own: list[Result]
    published: list[Result] | None

    @property
    def results(self) -> list[Result]:
        return [*self.own, *(self.published or [])]

    @functools.cached_property
    def rows(self) -> list[PlantRow]:
        return standings(self.results)

    def is_own(self, row: PlantRow) -> bool:
        return any(result.agent == row.agent for result in self.own)

    def as_json(self) -> Json:
        first = self.own[0]
        return {
            "env": first.env,
            "scenario": first.scenario,
            "keywords": first.keywords,
            "rows": [row.as_record() | {"published": not self.is_own(row)} for row in self.rows],
        }


def _published_beside(arguments: Namespace, own: list[Result]) -> list[Result] | None:
    """Return the published results to show with one plant's, or None if none were asked for.

    All are shown with --published, and by default if an agent is the user's own. Otherwise only
    the agent of --against is, if it was not just run.
    """
    labels = [result.agent for result in own]
    wants_all = arguments.published
    if wants_all is None:
        wants_all = any(agent not in agent_names() for agent in arguments.agent)
    wants_reference = arguments.against is not None and arguments.against not in labels
    if not wants_all and not wants_reference:
        return None
    published = [result for result in folders.published_like(own[0]) if result.agent not in labels]
    if wants_all:
        return published
    return [result for result in published if result.agent == arguments.against]


def _footnotes(scores: _PlantScores) -> Iterator[str]:
    first = scores.own[0]
    rows = scores.rows
    if scores.published:
        yield "* Run now. The other rows are published, and timed on another machine."
    elif scores.published is not None and first.env in MODULES:
        yield "No published rows are of these keywords and these episodes."
    if any(row.rank and row.rank.is_shared for row in rows):
        yield "= marks a shared rank: the difference is not significant."
    if any(row.runs == 1 and row.training and not row.rank for row in rows):
        yield "A learner with one training seed has no rank."
    if first.loss_floor and any(row.over_oracle for row in rows):
        yield f"Over oracle adds a floor of {first.loss_floor:.2g} to both losses."
    if 1 < len(first.seeds) < FEW_EPISODES:
        yield f"Fewer than {FEW_EPISODES} episodes may miss the rare bad ones."


def _show_half(scores: _PlantScores, columns: Sequence[tables.TableColumn[PlantRow]]) -> None:
    """Print some columns of a standing. Beside published rows, those just run get a star."""
    header, *lines = tables.table(scores.rows, columns)
    table = [["", *header]]
    for row, line in zip(scores.rows, lines, strict=True):
        star = "*" if scores.published and scores.is_own(row) else ""
        table.append([star, *line])
    terminal.show_table(table)


def _show_standing(scores: _PlantScores, seed_set: str) -> None:
    """Print one plant's heading, tables and footnotes. `seed_set` is a name such as "test"."""
    first = scores.own[0]
    count = len(first.seeds)
    episodes = f"{count} {seed_set} episodes" if count > 1 else "one episode"
    task = f"{first.scenario} with {first.departures}" if first.departures else first.scenario
    terminal.say(f"{first.env}, {task}, {episodes}\n")

    score_columns, compute_columns = tables.halves(scores.rows)
    _show_half(scores, score_columns)
    terminal.say("")
    _show_half(scores, compute_columns)
    if footnotes := list(_footnotes(scores)):
        terminal.say("\n" + "\n".join(footnotes))


def _check_comparison(arguments: Namespace, envs: Sequence[str], scenario: str) -> None:
    """Refuse a bad --table or --against before anything is run."""
    if arguments.table:
        comparison.check_suffix(arguments.table)
    labels = list(labelled(arguments.agent))
    if arguments.against is not None and arguments.against not in labels:
        published = [result.agent for result in folders.published(envs, scenario)]
        known = list(dict.fromkeys(labels + published))
        checks.choice("agent for --against", arguments.against, known)


def _show_results(arguments: Namespace, results: Sequence[Result], is_one_plant: bool) -> None:
    """Show each plant's standing as text or as JSON, and then any table of paired differences."""
    plants = []
    compared = []
    for _, group in itertools.groupby(results, lambda result: result.env):
        own = list(group)
        scores = _PlantScores(own, _published_beside(arguments, own))
        plants.append(scores.as_json())
        compared += scores.results
        if not arguments.json:
            _show_standing(scores, arguments.seeds)
            if not is_one_plant:
                terminal.say("")

    content: Json = plants[0] if is_one_plant else {"plants": plants}
    if arguments.against or arguments.table or not is_one_plant:
        table = comparison.compare(compared, arguments.against)
        content["comparison"] = dataclasses.asdict(table)
        if not arguments.json:
            terminal.say(f"\n{table}" if is_one_plant else str(table))
        if arguments.table:
            table.save(arguments.table)
    if arguments.json:
        terminal.show_json(content)


def evaluate(arguments: Namespace) -> ExitStatus:
    """Score agents on the same episodes of one plant or several, and show the standings.

    It fails if an agent does, and ends in an error if a result could not be saved.
    """
    envs = plants_of([arguments.env, *arguments.more], arguments.scenario)
    keywords = _run_keywords(arguments, envs[0]) | options.worker_keywords(arguments)
    keywords["episodes"] = arguments.episodes
    keywords["seeds"] = arguments.seeds
    _check_comparison(arguments, envs, keywords.get("scenario", DEFAULT_SCENARIO))

    were_saved: list[bool] = []
    if arguments.save:
        keywords["on_result"] = lambda result: were_saved.append(_save(arguments, result))
    with terminal.progress_bar("Scoring") as progress:
        results = evaluation.evaluate(envs, arguments.agent, progress=progress, **keywords)
    if any(were_saved):
        terminal.warn("`dpsgym leaderboard --pages-only --out FOLDER` puts them on the pages.")

    _show_results(arguments, results, is_one_plant=len(envs) == 1)
    status = _report_failures(results)
    return status if all(were_saved) else ExitStatus.ERROR


def sweep(arguments: Namespace) -> ExitStatus:
    """Score agents against the size of each error, and save the curves.

    It fails if an agent does.
    """
    from dpsgym.envs import plots

    keywords = _run_keywords(arguments, arguments.env) | options.worker_keywords(arguments)
    values: dict[str, list[object]] = {}
    for path, listed in arguments.vary:
        values.setdefault(path, []).extend(listed)
    plot = arguments.plot or f"{find_benchmark(arguments.env).name}-sweep.png"
    plots.format_of(plot)  # Bad paths are refused before anything is run.
    if arguments.csv:
        curves.check_suffix(arguments.csv)
    with terminal.progress_bar("Scoring") as progress:
        outcome = sweeping.sweep(
            arguments.env,
            arguments.agent,
            values,
            episodes=arguments.episodes,
            seeds=arguments.seeds,
            progress=progress,
            **keywords,
        )

    if arguments.json:
        terminal.show_json(dataclasses.asdict(outcome))
    else:
        terminal.say(str(outcome))
    if arguments.csv:
        outcome.save(arguments.csv)
    outcome.plot(plot)
    terminal.warn(f"Saved {', '.join(filter(None, [plot, arguments.csv]))}")
    return ExitStatus.of(not any(point.error for point in outcome.points))


def leaderboard(arguments: Namespace) -> ExitStatus:
    """Run the rows that a leaderboard lacks, and write its pages. It fails if an agent does."""
    from dpsgym.experiments import leaderboard as board

    with terminal.progress_bar("Scoring") as progress:
        outcome = board.leaderboard(
            arguments.out,
            envs=plants_of(arguments.envs),
            scenarios=arguments.scenario or board.SCENARIOS,
            agents=[] if arguments.pages_only else arguments.agent,
            episodes=arguments.episodes,
            progress=progress,
            **options.worker_keywords(arguments),
        )
    for note in outcome.notes:
        terminal.warn(note)
    beside = f" and {len(outcome.published)} published ones" if outcome.published else ""
    terminal.say(
        f"Ran {len(outcome.ran)} rows. The pages show {len(outcome.results)} rows{beside}: "
        f"open {Path(arguments.out, 'index.html')}"
    )
    return _report_failures(outcome.ran)


def verify(arguments: Namespace) -> ExitStatus:
    """Run a result file's episodes again. It fails unless the scores hold."""
    with terminal.progress_bar("Rerunning") as progress:
        verdict = verification.verify(
            arguments.file,
            agent=arguments.agent,
            env=arguments.env,
            episodes=arguments.episodes,
            tolerance=arguments.tolerance,
            fresh=arguments.fresh,
            baseline=arguments.baseline,
            jobs=arguments.jobs,
            timeout=arguments.timeout,
            progress=progress,
        )
    heading = "Verified" if verdict.holds else "Not verified"
    terminal.say(f"{heading}. {verdict.reason}")
    return ExitStatus.of(verdict.holds)
