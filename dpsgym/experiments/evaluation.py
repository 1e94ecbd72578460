"""Scoring agents on the same episodes.

An evaluation has three stages:

1. `plan_evaluation` checks a request, and fills in everything of the result but its episodes.
2. `run_evaluations` cuts the episodes into chunks, and has a pool play each chunk.
3. `_assemble` joins the chunks into the result.

An agent has a **run** for each of its training seeds, or a single run if it has no such seeds.
"""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np

from dpsgym._support import loading, status
from dpsgym._support.files import Json
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.building import Recipe, check_built_for, check_can_see
from dpsgym.agents.finding import Agents, find_agent, is_built, label_of, labelled
from dpsgym.agents.protocol import NOT_STATED, AgentLike, HasVariants, SettingValues
from dpsgym.agents.settings import resolve_settings
from dpsgym.experiments import seeds as seed_sets
from dpsgym.experiments.environments import EnvLike, env_list, setup_of, unwrapped, wrappers_of
from dpsgym.experiments.episodes import PlayedChunk, Trajectory, play
from dpsgym.experiments.provenance import agent_files, agent_fingerprint, this_machine
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.results import legacy
from dpsgym.results.budgets import EPISODES
from dpsgym.results.result import LOSSES, Result
from dpsgym.tasks import Benchmark, Problem, identity
from dpsgym.tasks.setup import Setup

# Each chunk of the episodes gets a new agent. Its size is fixed, so that even an agent that
# remembers earlier episodes scores the same on any number of workers.
CHUNK = 10

LOSS_DIGITS = 10  # the significant digits that a result keeps of the loss, its parts and the ISM
OTHER_DIGITS = 4  # and of every other number

Reference = TypeVar("Reference")
Progress: TypeAlias = Callable[[int, int], None]  # is called with the work done, and the total


@dataclass(frozen=True)
class Evaluation:
    """The plan for scoring one agent on one task.

    Attributes:
        env, keywords: the environment, in a form that can be sent to a worker if it is named.
        recipes: how to build the agent for each run.
        empty_result: the result, with its seeds but with no episodes yet.
        jitter, built_for: see `play`.
    """

    env: EnvLike
    keywords: Json
    setup: Setup
    recipes: list[Recipe]
    empty_result: Result
    jitter: int = 0
    built_for: Json | None = None

    def on_seeds(self, seeds: Sequence[int]) -> "Evaluation":
        """Return the same plan for other episodes."""
        empty_result = dataclasses.replace(self.empty_result, seeds=list(seeds))
        return dataclasses.replace(self, empty_result=empty_result)

    def is_done_in(self, result: Result) -> bool:
        """Return whether a result is of this very task, agent and episodes."""
        planned = self.empty_result
        is_same_task = result.env_fingerprint in legacy.fingerprints(self.setup)
        is_same_agent = result.agent_fingerprint == planned.agent_fingerprint
        return is_same_task and is_same_agent and result.seeds == planned.seeds


def portable(reference: Reference) -> Reference | str:
    """Return a plant's or an agent's reference in a form that holds in another working folder."""
    if isinstance(reference, str | Path):
        return loading.absolute(str(reference))
    return reference


def plan_evaluation(
    env: EnvLike,
    keywords: Json,
    agent: AgentLike,
    seeds: Sequence[int],
    *,
    label: str | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    every_variant: bool = False,
    autotune: bool = True,
) -> Evaluation:
    """Check a request to score an agent, and return the plan for it.

    Args:
        seeds: the episodes' seeds. A scenario with nothing random takes only the first.
        label: the agent's name in the result.
        preset, settings: as for `make_agent`.
        every_variant: whether the agent gets a run for each of its training seeds.
        autotune: whether the automatic tuning runs here. If not, it is left to whoever plays the
            episodes. The result then does not record its outcome, and an agent that no tuning
            fits gets a failed result.
    """
    setup = setup_of(env, keywords)
    problem = setup.problem
    agent_class = find_agent(agent)
    knows = str(getattr(agent_class, "knows", NOT_STATED))
    check_can_see(label or label_of(agent), knows, setup)
    resolved = resolve_settings(agent, problem, preset, settings, autotune=autotune)
    if is_built(agent_class):
        check_built_for(agent_class, problem if isinstance(env, str | Benchmark) else env)
    variants = _variants(agent_class, problem, settings or {}) if every_variant else [{}]

    own_files = agent_files(agent, problem)
    if isinstance(agent, str | Path):
        reference = str(agent)
        fingerprinted_files = own_files.paths
    else:
        reference = ""
        # A class that is passed as an object may stand in a script, whose other lines come and go.
        fingerprinted_files = own_files.declared
    revision = getattr(agent_class, "revision", 1)
    wrappers = wrappers_of(env)

    empty_result = Result(
        agent=label or label_of(agent),
        reference=reference,
        env=_recorded_name(env, problem),
        scenario=setup.name,
        keywords=_recorded_keywords(env, keywords),
        settings=resolved.beyond_rule,
        knows=knows,
        seeds=list(seeds) if setup.is_random else list(seeds[:1]),
        env_fingerprint=identity.fingerprint(setup, *wrappers),
        agent_fingerprint=agent_fingerprint(
            [resolved.beyond_rule, variants], fingerprinted_files, revision
        ),
        revision=revision,
        task=identity.describe(setup),
        loss_floor=_loss_floor(setup),
        offline_seconds=resolved.tuning_seconds,
        machine=this_machine(),
        wrappers=wrappers,
        variants=[dict(variant) for variant in variants if variant],
        sources=own_files.digests(),
    )
    recipes = [Recipe(portable(agent), {**resolved.beyond_rule, **variant}) for variant in variants]
    return Evaluation(portable(env), keywords, setup, recipes, empty_result)


def _variants(
    agent_class: object, problem: Problem, settings: SettingValues
) -> Sequence[SettingValues]:
    """Return the further settings of each run.

    There is a single run, with no further settings, if the agent has no training seeds or if the
    user's `settings` choose one.
    """
    variants = agent_class.variants(problem) if isinstance(agent_class, HasVariants) else []
    if not variants or any(name in settings for name in variants[0]):
        return [{}]
    return variants


def _recorded_name(env: EnvLike, problem: Problem) -> str:
    """Return the plant's name in a result. A plant from a user's file keeps its reference."""
    if isinstance(env, str) and ".py:" in env:
        return env
    return short_id(problem.env_id)


def _recorded_keywords(env: EnvLike, keywords: Json) -> Json:
    """Return the keywords that the environment is made with, apart from the scenario."""
    made_with = keywords if isinstance(env, str | Benchmark) else unwrapped(env).keywords
    return {name: value for name, value in made_with.items() if name != "scenario"}


def _loss_floor(setup: Setup) -> float:
    """Return the loss of an episode whose error is the scenario's `floor_error` throughout."""
    default_samples = setup.steps * setup.problem.sample_time / setup.benchmark.sample_time
    return setup.scenario.floor_error**2 * setup.problem.reward_scale * default_samples


def run_evaluations(
    evaluations: Sequence[Evaluation],
    pool: Pool,
    progress: Progress | None = None,
    chunk: int = CHUNK,
) -> Iterator[tuple[int, Result]]:
    """Yield each evaluation's index and result, as soon as all its episodes are played.

    Args:
        chunk: how many episodes make one job, and so are played by one built agent.
    """
    if not pool.is_inline and not all(map(_can_be_sent, evaluations)):
        raise ValueError(
            "A worker cannot see what lives in this process. Name the environment and each agent "
            'by a string, such as "my_file.py:my_plant", or give jobs=None.'
        )
    jobs = []
    owners = []  # for each job, the index of its evaluation
    for index, evaluation in enumerate(evaluations):
        for job in _jobs(evaluation, chunk):
            jobs.append(job)
            owners.append(index)
    job_counts = Counter(owners)

    # For each evaluation, the outcomes so far by the job's index.
    finished: list[dict[int, PlayedChunk | Failure]] = [{} for _ in evaluations]
    with status.waiting_for("scoring", once=False) as advance:
        for done, (job_index, outcome) in enumerate(pool.map(play, jobs), 1):
            owner = owners[job_index]
            outcomes = finished[owner]
            outcomes[job_index] = outcome
            (progress or advance)(done, len(jobs))
            if len(outcomes) == job_counts[owner]:
                in_order = [outcomes[index] for index in sorted(outcomes)]
                yield owner, _assemble(evaluations[owner], in_order)


def run_evaluation(
    evaluation: Evaluation, pool: Pool, progress: Progress | None = None, chunk: int = CHUNK
) -> Result:
    """Run a single evaluation, and return its result."""
    return dict(run_evaluations([evaluation], pool, progress, chunk))[0]


def _can_be_sent(evaluation: Evaluation) -> bool:
    """Return whether another process can find the plant and the agent by their names."""
    if not (isinstance(evaluation.env, str) and isinstance(evaluation.recipes[0].agent, str)):
        return False
    # A plant that a user has registered under a plain name is known only to this process.
    return ":" in evaluation.env or evaluation.empty_result.env in MODULES


def _jobs(evaluation: Evaluation, chunk: int) -> Iterator[tuple[object, ...]]:
    """Yield the arguments of `play` for each chunk of episodes, run by run."""
    seeds = evaluation.empty_result.seeds
    for recipe in evaluation.recipes:
        for first in range(0, len(seeds), chunk):
            chunk_seeds = seeds[first : first + chunk]
            yield (
                evaluation.env,
                evaluation.keywords,
                recipe,
                chunk_seeds,
                evaluation.jitter,
                evaluation.built_for,
            )


def _assemble(evaluation: Evaluation, outcomes: Sequence[PlayedChunk | Failure]) -> Result:
    """Join the jobs' outcomes, in the order of `_jobs`, into a result. It fails if any job did."""
    empty_result = evaluation.empty_result
    chunks = []
    for outcome in outcomes:
        if isinstance(outcome, Failure):
            return dataclasses.replace(empty_result, error=outcome.reason)
        chunks.append(outcome)

    per_run = len(chunks) // len(evaluation.recipes)
    runs = [chunks[start : start + per_run] for start in range(0, len(chunks), per_run)]
    # What an agent states about itself is the same in all the chunks of a run.
    first_chunks = [run[0] for run in runs]
    first = chunks[0]
    result = dataclasses.replace(
        empty_result,
        knows=first.knows if empty_result.knows == NOT_STATED else empty_result.knows,
        runs=[_metric_columns(run) for run in runs],
        offline_seconds=_offline_seconds(empty_result.offline_seconds, first_chunks),
        trajectory=_sketch(first.first),
        curves=[_rounded_curve(chunk.curve) for chunk in first_chunks if chunk.curve],
        training=first.training,
        validated_on=first.validated_on,
    )
    try:
        result.check()
    except ValueError as error:
        return dataclasses.replace(empty_result, error=f"The result is not whole: {error}.")
    return result


def _metric_columns(run: Sequence[PlayedChunk]) -> Json:
    """Return each metric of one run as a list by episode."""
    rows = [metrics.by_column() for chunk in run for metrics in chunk.episodes]
    digits = dict.fromkeys(rows[0], OTHER_DIGITS) | dict.fromkeys(LOSSES, LOSS_DIGITS)
    return {name: _for_file([row[name] for row in rows], digits[name]) for name in digits}


def _offline_seconds(
    tuning_seconds: float | None, first_chunks: Sequence[PlayedChunk]
) -> float | None:
    """Return the time of the preset's search plus the mean time of training, where known."""
    training_seconds = [
        chunk.offline_seconds for chunk in first_chunks if chunk.offline_seconds is not None
    ]
    if not training_seconds:
        return tuning_seconds
    return (tuning_seconds or 0.0) + float(np.mean(training_seconds))


def _sketch(trajectory: Trajectory) -> Json:
    """Return the signals that the pages plot. All but the times have the shape (signals, rows)."""
    names = ["times", "outputs", "setpoints", "inputs"]
    if trajectory.excesses.size and np.isfinite(trajectory.excesses).all():
        names.append("excesses")
    return {name: _for_file(getattr(trajectory, name).T.tolist(), OTHER_DIGITS) for name in names}


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _rounded_curve(curve: list[list[float]]) -> list[list[float]]:
    return [[_rounded(steps, OTHER_DIGITS), _rounded(loss, OTHER_DIGITS)] for steps, loss in curve]


def _for_file(value: object, digits: int) -> object:
    """Round the floats in nested lists. One that is not finite, which JSON lacks, becomes None."""
    if isinstance(value, list):
        return [_for_file(entry, digits) for entry in value]
    if not isinstance(value, float):
        return value
    return _rounded(value, digits) if math.isfinite(value) else None


def _pairs_to_score(
    envs: Sequence[EnvLike], keywords: Json, agents: Mapping[str, AgentLike]
) -> list[tuple[EnvLike, str]]:
    """Pair each environment with each agent's label, plant by plant.

    An agent that fits only some of the plants is left out of the others, with a warning. An agent
    that fits none is kept, so that planning it raises the error that says why.
    """
    problems = [setup_of(env, keywords).problem for env in envs]
    if len(envs) == 1:
        return [(envs[0], label) for label in agents]

    left_out: set[tuple[int, str]] = set()
    for label, agent in agents.items():
        reasons = [unsupported_reason(agent, problem) for problem in problems]
        misfits = [index for index, reason in enumerate(reasons) if reason]
        if 0 < len(misfits) < len(envs):
            left_out.update((index, label) for index in misfits)
            names = ", ".join(problems[index].name for index in misfits)
            warnings.warn(f"{label} is left out on {names}: {reasons[misfits[0]]}.", stacklevel=3)
    return [
        (env, label)
        for index, env in enumerate(envs)
        for label in agents
        if (index, label) not in left_out
    ]


def evaluate(
    env: EnvLike | Sequence[EnvLike],
    agents: Agents,
    *,
    episodes: int = EPISODES,
    seeds: str = "test",
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
    on_result: Callable[[Result], None] | None = None,
    **keywords: object,
) -> list[Result]:
    """Score agents on the same episodes. An agent that raises or returns NaN gets a failed result.

    An agent with several training seeds is run with each, unless `settings` chooses one.

    Args:
        env: a name, with the `keywords` of `gym.make`, or an environment; a list of them; or "all".
            The results come plant by plant. An agent that fits only some of the plants is left out
            of the rest, with a warning.
        agents: anything that `make_agent` takes, or a built agent; a list of them; or a dict of
            them by label.
        episodes: the number of episodes. A scenario with nothing random has only one.
        seeds: the set that the episodes come from: "test", "validation" or "tuning". Do not tune
            or choose anything on "test".
        preset, settings: for each agent, as in `make_agent`.
        jobs, cluster, timeout: see `Pool`. Workers need the environment and the agents by name.
        progress: is called with the number of jobs that are done, and their total.
        on_result: is called with each result as soon as it is finished.
    """
    agents = labelled(agents)
    episode_seeds = seed_sets.seeds(seeds, episodes)
    envs = env_list(env, keywords.get("scenario"))
    evaluations = [
        plan_evaluation(
            plant,
            keywords,
            agents[label],
            episode_seeds,
            label=label,
            preset=preset,
            settings=settings,
            every_variant=True,
        )
        for plant, label in _pairs_to_score(envs, keywords, agents)
    ]
    results = {}
    with Pool(jobs, cluster, timeout) as pool:
        for index, result in run_evaluations(evaluations, pool, progress):
            results[index] = result
            if on_result:
                on_result(result)
    return [results[index] for index in sorted(results)]
