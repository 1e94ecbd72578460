"""The subcommands for offline work: `train`, `tune`, `value-iteration`, `dataset` and `reproduce`.

Each imports what it needs by itself, so that none waits for another's libraries to load.
"""

import itertools
import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.installed import agent_names
from dpsgym.cli import options, terminal
from dpsgym.cli.exit_status import ExitStatus
from dpsgym.experiments.environments import plants_of, setup_of
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.plants.registry import find_benchmark
from dpsgym.reports import tables

if TYPE_CHECKING:
    from dpsgym.experiments.study import Study


def _tasks(arguments: Namespace) -> list[tuple[str, str]]:
    """Return each pair of a plant and a scenario that the command names."""
    scenarios = arguments.scenario or [DEFAULT_SCENARIO]
    return [
        (env, scenario) for scenario in scenarios for env in plants_of(arguments.envs, scenario)
    ]


def _is_built_in(env: str) -> bool:
    return short_id(find_benchmark(env).env_id) in MODULES and ":" not in env


def _check_shippable(arguments: Namespace, agents: Sequence[str] = ()) -> None:
    """Refuse --ship, which writes into the package, for anything but official tasks and agents."""
    plants_are_built_in = all(_is_built_in(env) for env in plants_of(arguments.envs))
    if not arguments.ship:
        return
    agents_are_built_in = all(agent == "all" or agent in agent_names() for agent in agents)
    if arguments.keywords or not plants_are_built_in or not agents_are_built_in:
        raise ValueError("--ship is for built-in plants and agents, with no --set.")


def _report_policy(path: Path) -> None:
    from dpsgym.agents.policy import Policy

    policy = Policy.load(path)
    terminal.say(
        f"{path}: validation loss {policy.validation_loss:.4g}, "
        f"{policy.about['steps']:,} steps in {tables.seconds(policy.about['seconds'])}"
    )
    if failure := policy.about.get("loop_failure"):
        margins = policy.about["margins"]
        outcome = "fails the loop check" if margins is None else f"has {margins:.0%} of the margins"
        terminal.warn(f"This policy {outcome}: it {failure}.")


def train(arguments: Namespace) -> ExitStatus:
    """Train a policy for each seed, task and algorithm. It fails if any run does."""
    from dpsgym_baselines.learned import shipped, training
    from dpsgym_baselines.learned.settings import DEFAULT_ALGORITHM

    _check_shippable(arguments)
    settings = dict(arguments.settings)
    if arguments.steps is not None:
        settings["steps"] = arguments.steps
    seeds = arguments.seed or [0]
    algos = arguments.algo or [DEFAULT_ALGORITHM]
    runs = [
        training.settings_for(
            env,
            algo=algo,
            scenario=scenario,
            seed=seed,
            keywords=dict(arguments.keywords),
            **settings,
        )
        for seed, (env, scenario), algo in itertools.product(seeds, _tasks(arguments), algos)
    ]
    workers = options.worker_keywords(arguments)
    if len(runs) == 1:
        workers["jobs"] = None  # It trains in this process, so that the bar can follow its steps.

    status = ExitStatus.SUCCESS
    with Pool(**workers) as pool, terminal.progress_bar("Training") as progress:
        for run, outcome in training.train_all(runs, Path(arguments.out), pool, progress):
            if isinstance(outcome, Failure):
                terminal.warn(f"{training.run_name(run)} failed: {outcome.reason}")
                status = ExitStatus.FAILURE
                continue
            _report_policy(outcome)
            if arguments.ship:
                shipped.ship(outcome, training.run_name(run))
    return status


def _studies(arguments: Namespace) -> list["Study"]:
    """Return a study for each task and agent.

    With "all" for the plants or the agents, an agent is passed over where it does not fit or has
    nothing to tune. A learner is tuned only if it is named, since each trial trains a policy.
    """
    from dpsgym.experiments import tuning
    from dpsgym.experiments.learner_tuning import LearnerStudy
    from dpsgym.experiments.search_spaces import search_space

    is_every_agent = arguments.agent == ["all"]
    may_skip = is_every_agent or arguments.envs == ["all"]
    agents = agent_names() if is_every_agent else arguments.agent
    folder = Path(arguments.out)
    studies = []
    for env, scenario in _tasks(arguments):
        keywords = options.env_keywords(arguments, scenario)
        problem = setup_of(env, keywords).problem
        for agent in agents:
            study_type = tuning.study_type(agent)
            if study_type is LearnerStudy:
                if is_every_agent:
                    continue
                if arguments.ship:
                    raise ValueError(f"{agent} has no preset to ship. Leave out --ship.")
            elif may_skip and (
                unsupported_reason(agent, problem) or not search_space(agent, problem)
            ):
                continue
            studies.append(
                study_type(env, agent, keywords, arguments.trials, arguments.episodes, folder)
            )
    return studies


def _report_study(study: "Study") -> None:
    if study.error:
        terminal.warn(f"{study.problem.name}: {study.error}")
        return
    record = study.record
    # The first trial has the default settings. A trial that failed has no loss.
    losses = [trial["loss"] for trial in record["trials"]]
    by_default = tables.figure(losses[0]) or "failed"
    best = min(loss for loss in losses if loss is not None)
    terminal.say(f"{study.path}: tuning loss {by_default} by default, {best:.3g} at best")
    chosen = json.dumps(record["settings"]) if record["settings"] else "the default settings"
    terminal.say(f"  The best on validation episodes: {chosen}")
    if policy := getattr(study, "best_policy", None):
        terminal.say(f"  Its policy is {policy}. Train more seeds with those as --setting.")


def tune(arguments: Namespace) -> ExitStatus:
    """Search the settings of each agent on each task. It fails if any search does."""
    from dpsgym.experiments import tuning
    from dpsgym_baselines.baseline import PRESETS

    _check_shippable(arguments, arguments.agent)
    studies = _studies(arguments)
    workers = options.worker_keywords(arguments)
    with Pool(**workers) as pool, terminal.progress_bar("Tuning") as progress:
        tuning.run_studies(studies, pool, progress)
    for study in studies:
        _report_study(study)

    finished = [study for study in studies if not study.error]
    if arguments.ship:
        for study in finished:
            PRESETS["tuned"].store(str(study.agent), study.problem, study.preset)
        terminal.say(f"Wrote {PRESETS['tuned'].path}")
    else:
        terminal.say(
            "To use a controller's settings, give their file as --preset. To search afresh, "
            "delete it first."
        )
    return ExitStatus.of(len(finished) == len(studies))


def value_iteration(arguments: Namespace) -> None:
    """Fit the cost-to-go of `moc-adp` on a plant, and save it."""
    from dpsgym_baselines.reduced.moc_adp import fit_cost_to_go

    path = fit_cost_to_go(
        arguments.env,
        arguments.out,
        ship=arguments.ship,
        scenario=arguments.scenario,
        **dict(arguments.settings),
    )
    terminal.say(f"Saved {path}")


def dataset(arguments: Namespace) -> None:
    """Record an agent's episodes as a Minari data set."""
    from dpsgym.experiments.datasets import dataset as record_dataset

    with terminal.progress_bar("Recording") as progress:
        recorded = record_dataset(
            arguments.env,
            arguments.agent,
            episodes=arguments.episodes,
            action_noise=arguments.action_noise,
            seed=arguments.seed,
            name=arguments.name,
            out=arguments.out,
            progress=progress,
            **options.agent_keywords(arguments),
            **options.env_keywords(arguments, arguments.scenario),
        )
    terminal.say(
        f"Saved {recorded.id}, of {recorded.total_steps:,} steps, in {recorded.storage.data_path}"
    )


def reproduce(arguments: Namespace) -> None:
    """Test the papers' claims, and show the verdict on each."""
    from dpsgym_baselines.reproduce import reproduce as reproduce_claims

    with terminal.progress_bar("Reproducing") as progress:
        findings = reproduce_claims(arguments.claims or None, arguments.out, progress)
    table = [["Source", "Claim", "Verdict"]]
    for source, finding in findings.items():
        for claim in finding.claims:
            table.append([source, claim.statement, claim.verdict])
    terminal.show_table(table, wrap=True)
    terminal.say(f"\nThe figures and plots are in {Path(arguments.out, 'index.md')}")
