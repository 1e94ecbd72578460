"""Scoring agents while one error at a time grows, which shows how much of it they tolerate."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence

from dpsgym._support import checks
from dpsgym._support.files import Json
from dpsgym.agents.building import LAYOUT_PARTS, check_can_see
from dpsgym.agents.finding import Agents, labelled
from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.experiments import seeds as seed_sets
from dpsgym.experiments.environments import setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.reports.curves import CurvePoint, Curves
from dpsgym.results.budgets import SWEEP_EPISODES
from dpsgym.tasks import Benchmark, identity
from dpsgym.tasks.setup import Setup

MAX_VALUES = 1000  # of all the keys together
_EXAMPLE = '{"hidden.actuators.Tj.delay": [0, 0.1, 0.2]}'
_SEPARATOR = re.compile(r"\.(?![^(]*\))")  # a dot, except in a sensor's name such as T(0.5)


def sweep(
    env: str | Benchmark,
    agents: Agents,
    values: Mapping[str, Sequence[object]],
    *,
    episodes: int = SWEEP_EPISODES,
    seeds: str = "validation",
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
    **keywords: object,
) -> Curves:
    """Score agents against the size of each error, on the same episodes throughout.

    The agents are built for the task without the errors, and so are told of none of them.

    Args:
        env: a plant's name or a benchmark, with the `keywords` of `gym.make`.
        values: for each path into those keywords, the values to try, as in
            `{"hidden.actuators.Tj.delay": [0, 0.1], "mismatch.Uw": [0.16, 0.24]}`. Each path is
            varied alone.
        agents, episodes, seeds, preset, settings, jobs, cluster, timeout, progress: as in
            `evaluate`. The episodes are validation episodes by default, so that a sweep may guide a
            choice.
    """
    if not isinstance(env, str | Benchmark):
        raise ValueError(
            'Name the plant, as in "PFR", and give its keywords to sweep itself. Each value needs '
            "an environment of its own."
        )
    episode_seeds = seed_sets.seeds(seeds, episodes)
    setup = setup_of(env, keywords)
    cases = _cases(values)
    # Every value is checked before any agent is tuned.
    base = _spelt_out(keywords, setup)
    varied_keywords = [_with_value(base, _SEPARATOR.split(key), value) for key, value in cases]
    first_values: dict[tuple[str, str], object] = {}  # by the key and the task's fingerprint
    for (key, value), varied in zip(cases, varied_keywords, strict=True):
        task = identity.fingerprint(_checked_setup(env, varied, setup, f"{key}={value}"))
        if (first := first_values.setdefault((key, task), value)) != value:
            warnings.warn(f"{key}={value} gives the very same episodes as {first}.", stacklevel=2)

    evaluations = []
    places = []
    for label, agent in labelled(agents).items():
        plan = plan_evaluation(
            env,
            keywords,
            agent,
            episode_seeds,
            label=label,
            preset=preset,
            settings=settings,
            every_variant=True,
        )
        evaluations += [_on_other_task(plan, varied, episode_seeds) for varied in varied_keywords]
        places += cases

    with Pool(jobs, cluster, timeout) as pool:
        results = dict(run_evaluations(evaluations, pool, progress))
    points = [CurvePoint.of(*place, results[index]) for index, place in enumerate(places)]
    return Curves(setup.problem.name, setup.name, points)


def _cases(values: object) -> list[tuple[str, object]]:
    """Return each path together with each of its values."""
    if not isinstance(values, Mapping) or not values:
        raise ValueError(f"Give the values to try by their path, as in {_EXAMPLE}.")
    cases: list[tuple[str, object]] = []
    for key, listed in values.items():
        if not isinstance(key, str) or not (checks.is_list(listed) or isinstance(listed, range)):
            raise ValueError(f"Give {key} a list of values to try, as in {_EXAMPLE}.")
        if not 0 < len(listed) <= MAX_VALUES - len(cases):
            raise ValueError(f"Give {key} a value, and the whole sweep at most {MAX_VALUES:,}.")
        cases += [(key, value.tolist() if hasattr(value, "tolist") else value) for value in listed]
    return cases


def _spelt_out(keywords: Json, setup: Setup) -> Json:
    """Return keywords that mean the same, in a form to which a path can add an entry.

    "spread" and an empty dict each speak of all the names at once, which an added entry would undo.
    """
    scenario = setup.benchmark.scenarios[setup.name]
    spelt_out = dict(keywords)
    if keywords.get("mismatch") == "spread":
        spelt_out["mismatch"] = dict(setup.scenario.mismatch)
    for name in ("drift", "dips", "actuators", "instruments"):
        if keywords.get(name) == {} and (own := getattr(scenario, name)):
            spelt_out[name] = {entry: dict.fromkeys(settings) for entry, settings in own.items()}
    return spelt_out


def _with_value(keywords: object, path: Sequence[str], value: object) -> Json:
    """Return a copy of nested keywords that has the value at the end of the path."""
    copy = dict(keywords) if isinstance(keywords, Mapping) else {}
    name, *rest = path
    copy[name] = _with_value(copy.get(name), rest, value) if rest else value
    return copy


def _checked_setup(env: str | Benchmark, keywords: Json, setup: Setup, what: str) -> Setup:
    """Return the keywords' setup, unless they are invalid or change what the observation means."""
    try:
        varied = setup_of(env, keywords)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{what} cannot be tried. {error}") from error
    told = setup.problem
    parts = zip(LAYOUT_PARTS, varied.problem.layout, told.layout, strict=True)
    changed = [part for part, theirs, ours in parts if theirs != ours]
    sensors = varied.problem.sensors
    if sensors.centres != told.sensors.centres or sensors.scales != told.sensors.scales:
        changed.append("scaling of the observation")
    if changed:
        raise ValueError(
            f"{what} changes the {changed[0]}, so agents that are built without it cannot run. "
            "Vary it under hidden or mismatch, or call evaluate for each value."
        )
    return varied


def _on_other_task(plan: Evaluation, keywords: Json, seeds: Sequence[int]) -> Evaluation:
    """Return the plan for an agent that is built as in `plan`, and plays under other keywords."""
    setup = setup_of(plan.env, keywords)
    result = plan.empty_result
    check_can_see(result.agent, result.knows, setup)
    # An agent that reads the true state is built on the very environment that it plays in.
    built_for = None if result.knows == TRUE_STATE else plan.keywords
    varied = dataclasses.replace(plan, keywords=keywords, setup=setup, built_for=built_for)
    return varied.on_seeds(seeds if setup.is_random else seeds[:1])
