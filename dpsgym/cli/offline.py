"""`dpsgym train`, `tune`, `value-iteration`, `dataset` and `reproduce`."""

import itertools
import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import agent_names
from dpsgym.cli import terminal
from dpsgym.experiments.environments import plants_of, setup_of
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.plants.registry import find_benchmark
from dpsgym.reports import tables


def _tasks(arguments: Namespace) -> list[tuple[str, str]]:
    scenarios = arguments.scenario or [DEFAULT_SCENARIO]
    return [(env, name) for name in scenarios for env in plants_of(arguments.envs, name)]


def _check_shippable(arguments: Namespace, agents: Sequence[str] = ()) -> None:
    is_ours = all(
        short_id(find_benchmark(env).env_id) in MODULES and ":" not in env
        for env in plants_of(arguments.envs)
    )
    if arguments.ship and (
        arguments.keywords or not is_ours or {*agents} - {"all", *agent_names()}
    ):
        raise ValueError("--ship is for built-in plants and agents, with no --set.")


def train(arguments: Namespace) -> int:
    from dpsgym.agents.policy import Policy
    from dpsgym_baselines.learned import shipped, training

    _check_shippable(arguments)
    settings = dict(arguments.settings) | (
        {"steps": arguments.steps} if arguments.steps is not None else {}
    )
    choices = arguments.seed or [0], _tasks(arguments), arguments.algo or ["ppo"]
    runs = [
        training.settings_for(
            env,
            algo=algo,
            scenario=scenario,
            seed=seed,
            keywords=dict(arguments.keywords),
            **settings,
        )
        for seed, (env, scenario), algo in itertools.product(*choices)
    ]
    workers = terminal.workers_of(arguments)
    status = 0
    if len(runs) == 1:
        workers["jobs"] = None  # so that the bar can follow its steps
    with Pool(**workers) as pool, terminal.progress_bar("Training") as progress:
        for run, outcome in training.train_all(runs, Path(arguments.out), pool, progress):
            if isinstance(outcome, Failure):
                terminal.warn(f"{training.run_name(run)} failed: {outcome.reason}")
                status = 1
                continue
            policy = Policy.load(outcome)
            about = policy.about
            terminal.say(
                f"{outcome}: validation loss {policy.validation_loss:.4g}, "
                f"{about['steps']:,} steps in {tables.seconds(about['seconds'])}"
            )
            if arguments.ship:
                shipped.ship(outcome, training.run_name(run))
    return status


def tune(arguments: Namespace) -> int:
    from dpsgym.experiments import tuning
    from dpsgym_baselines.baseline import PRESETS

    _check_shippable(arguments, arguments.agent)
    studies = []
    is_every_agent = arguments.agent == ["all"]
    for env, scenario in _tasks(arguments):
        keywords = terminal.keywords_of(arguments, scenario)
        problem = setup_of(env, keywords).problem
        for agent in agent_names() if is_every_agent else arguments.agent:
            is_optional = is_every_agent or arguments.envs == ["all"]
            if is_optional and (
                unsupported_reason(agent, problem) or not tuning.search_space(agent, problem)
            ):
                continue
            budget = arguments.trials, arguments.episodes
            studies.append(tuning.Study(env, agent, keywords, *budget, Path(arguments.out)))
    with (
        Pool(**terminal.workers_of(arguments)) as pool,
        terminal.progress_bar("Tuning") as progress,
    ):
        tuning.run_studies(studies, pool, progress)
    finished = [study for study in studies if not study.error]
    for study in studies:
        if study.error:
            terminal.warn(f"{study.problem.name}: {study.error}")
            continue
        record = study.record
        first = record["trials"][0]["loss"]
        best = min(t["loss"] for t in record["trials"] if t["loss"] is not None)
        terminal.say(
            f"{study.path}: tuning loss {tables.figure(first) or 'failed'} by default, "
            f"{best:.3g} at best"
        )
        kept = json.dumps(record["settings"]) if record["settings"] else "the default settings"
        terminal.say(f"  The best on validation episodes: {kept}")
    hint = "To use the settings, give their file as --preset. To search afresh, delete it first."
    for study in finished if arguments.ship else ():
        PRESETS["tuned"].store(str(study.agent), study.problem, study.preset)
    terminal.say(f"Wrote {PRESETS['tuned'].path}" if arguments.ship else hint)
    return int(len(finished) < len(studies))


def value_iteration(arguments: Namespace) -> None:
    from dpsgym_baselines.reduced.moc_adp import fit_cost_to_go

    path = fit_cost_to_go(
        arguments.env, arguments.out, scenario=arguments.scenario, **dict(arguments.settings)
    )
    terminal.say(f"Saved {path}")


def dataset(arguments: Namespace) -> None:
    from dpsgym.experiments.datasets import dataset as record

    names = "episodes", "action_noise", "seed", "name", "out", "preset"
    with terminal.progress_bar("Recording") as progress:
        made = record(
            arguments.env,
            arguments.agent,
            settings=dict(arguments.settings),
            progress=progress,
            **{name: getattr(arguments, name) for name in names},
            **terminal.keywords_of(arguments, arguments.scenario),
        )
    terminal.say(f"Saved {made.id}, of {made.total_steps:,} steps, in {made.storage.data_path}")


def reproduce(arguments: Namespace) -> None:
    from dpsgym_baselines.reproduce import reproduce as work_out

    with terminal.progress_bar("Reproducing") as progress:
        findings = work_out(arguments.claims or None, arguments.out, progress)
    rows = [
        [key, claim.statement, claim.verdict] for key, f in findings.items() for claim in f.claims
    ]
    terminal.show_table([["Source", "Claim", "Verdict"], *rows], wrap=True)
    terminal.say(f"\nThe figures and plots are in {Path(arguments.out, 'index.md')}")
