"""Scoring agents on the same episodes."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dpsgym._support import loading
from dpsgym._support.files import Json
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.building import Recipe, check_built_for
from dpsgym.agents.finding import Agents, find_agent, is_built, label_of, labelled
from dpsgym.agents.protocol import NOT_STATED, AgentLike, HasVariants
from dpsgym.agents.settings import resolve_settings
from dpsgym.experiments import seeds as seed_sets
from dpsgym.experiments.environments import EnvLike, listed, setup_of, unwrapped, wrappers_of
from dpsgym.experiments.episodes import Played, Trajectory, play
from dpsgym.experiments.provenance import agent_files, agent_fingerprint, this_machine
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure
from dpsgym.plants.catalogue import MODULES, short_id
from dpsgym.results import legacy
from dpsgym.results.budgets import EPISODES
from dpsgym.results.result import LOSSES, Result
from dpsgym.tasks import Benchmark, identity
from dpsgym.tasks.setup import Setup

# Each chunk of the episodes gets a new agent. Its size is fixed, so that even an agent that
# remembers earlier episodes scores the same on any number of workers.
CHUNK = 10

Reference = TypeVar("Reference")
Progress: TypeAlias = Callable[[int, int], None]  # gets what is done, and what there is to do


@dataclass(frozen=True)
class Evaluation:
    """A result that is yet to be run: a recipe for each run, and the result with no episodes."""

    env: EnvLike
    keywords: Json
    setup: Setup
    recipes: list[Recipe]
    empty_result: Result
    jitter: int = 0  # see `play`

    def on(self, seeds: Sequence[int]) -> "Evaluation":
        """The same, on other episodes."""
        result = dataclasses.replace(self.empty_result, seeds=list(seeds))
        return dataclasses.replace(self, empty_result=result)

    def is_done_in(self, result: Result) -> bool:
        """Whether a result is of this very task, agent and episodes."""
        wanted = self.empty_result
        is_task = result.env_fingerprint in legacy.fingerprints(self.setup)
        is_agent = result.agent_fingerprint == wanted.agent_fingerprint
        return is_task and is_agent and result.seeds == wanted.seeds


def portable(reference: Reference) -> Reference | str:
    """A reference that a worker in another folder understands."""
    return loading.absolute(str(reference)) if isinstance(reference, str | Path) else reference


def _loss_floor(setup: Setup) -> float:
    samples = setup.steps * setup.problem.sample_time / setup.benchmark.sample_time
    return setup.scenario.floor_error**2 * setup.problem.reward_scale * samples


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
    """Check a request, and describe it. `every_variant` takes all of an agent's training seeds.

    Without `autotune`, the automatic tuning is left to whoever runs the episodes. The result then
    does not record its outcome, and an agent that no tuning fits gets a failed result.
    """
    setup = setup_of(env, keywords)
    problem = setup.problem
    kind = find_agent(agent)
    resolved = resolve_settings(agent, problem, preset, settings, autotune=autotune)
    if is_built(kind):
        check_built_for(kind, problem if isinstance(env, str | Benchmark) else env)
    variants: Sequence[Mapping[str, object]] = (
        kind.variants(problem) if every_variant and isinstance(kind, HasVariants) else []
    )
    if not variants or variants[0].keys() & {*(settings or ())}:  # the settings choose one
        variants = [{}]
    own_files = agent_files(agent, problem)
    revision = getattr(kind, "revision", 1)
    # A class that is passed as an object may stand in a script, whose other lines come and go.
    sources = own_files.paths if isinstance(agent, str | Path) else own_files.declared
    facts = [resolved.beyond_rule, variants]
    wrappers = wrappers_of(env)
    given = keywords if isinstance(env, str | Benchmark) else unwrapped(env).keywords
    empty_result = Result(
        agent=label or label_of(agent),
        reference=str(agent) if isinstance(agent, str | Path) else "",
        env=env if isinstance(env, str) and ".py:" in env else short_id(problem.env_id),
        scenario=setup.name,
        keywords={key: value for key, value in given.items() if key != "scenario"},
        settings=resolved.beyond_rule,
        knows=str(getattr(kind, "knows", NOT_STATED)),
        seeds=list(seeds) if setup.scenario.is_random else list(seeds[:1]),
        env_fingerprint=identity.fingerprint(setup, *wrappers),
        agent_fingerprint=agent_fingerprint(facts, sources, revision),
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


def _rounded(numbers: Any, digits: int) -> Any:
    if isinstance(numbers, list):
        return [_rounded(number, digits) for number in numbers]
    if not isinstance(numbers, float):
        return numbers
    return float(f"{numbers:.{digits}g}") if math.isfinite(numbers) else None


def _sketch(trajectory: Trajectory) -> Json:
    names = ["times", "outputs", "setpoints", "inputs"]
    if trajectory.excesses.size and np.isfinite(trajectory.excesses).all():
        names.append("excesses")
    return {name: _rounded(getattr(trajectory, name).T.tolist(), 4) for name in names}


def _assemble(entry: Evaluation, chunks: list[Played | Failure]) -> Result:
    empty_result = entry.empty_result
    if failures := [chunk for chunk in chunks if isinstance(chunk, Failure)]:
        return dataclasses.replace(empty_result, error=failures[0].reason)
    played = [chunk for chunk in chunks if isinstance(chunk, Played)]
    each = len(played) // len(entry.recipes)
    by_run = [played[k : k + each] for k in range(0, len(played), each)]
    runs = []
    for run in by_run:
        rows = [metrics.by_column() for chunk in run for metrics in chunk.episodes]
        digits = dict.fromkeys(rows[0], 4) | dict.fromkeys(LOSSES, 10)
        runs.append({name: _rounded([row[name] for row in rows], n) for name, n in digits.items()})
    stated = [run[0].offline_seconds for run in by_run if run[0].offline_seconds is not None]
    offline = (
        (empty_result.offline_seconds or 0.0) + float(np.mean(stated))
        if stated
        else empty_result.offline_seconds
    )
    curves = [_rounded(run[0].curve, 4) for run in by_run if run[0].curve]
    trajectory = _sketch(played[0].first)
    result = dataclasses.replace(
        empty_result,
        knows=played[0].knows if empty_result.knows == NOT_STATED else empty_result.knows,
        runs=runs,
        offline_seconds=offline,
        trajectory=trajectory,
        curves=curves,
        training=played[0].training,
        validated_on=played[0].validated_on,
    )
    try:
        result.check()
    except ValueError as error:
        return dataclasses.replace(empty_result, error=f"The result is not whole: {error}.")
    return result


def _is_named(entry: Evaluation) -> bool:
    if not (isinstance(entry.env, str) and isinstance(entry.recipes[0].agent, str)):
        return False
    return ":" in entry.env or entry.empty_result.env in MODULES


def run_evaluations(
    entries: Sequence[Evaluation], pool: Pool, progress: Progress | None = None, chunk: int = CHUNK
) -> Iterator[tuple[int, Result]]:
    """Each entry's index and result, as soon as all its episodes are in."""
    if not pool.is_inline and not all(map(_is_named, entries)):
        raise ValueError(
            "A worker cannot see what lives in this process. Name the environment and each agent "
            'by a string, such as "my_file.py:my_plant", or give jobs=None.'
        )
    tasks = []
    owners = []
    for k, entry in enumerate(entries):
        for recipe in entry.recipes:
            for first in range(0, len(entry.empty_result.seeds), chunk):
                tasks.append(
                    (
                        entry.env,
                        entry.keywords,
                        recipe,
                        entry.empty_result.seeds[first : first + chunk],
                        entry.jitter,
                    )
                )
                owners.append(k)
    waiting = np.bincount(np.array(owners, int))
    finished = [dict[int, Played | Failure]() for _ in entries]
    for done, (task, outcome) in enumerate(pool.map(play, tasks), 1):
        owner = owners[task]
        finished[owner][task] = outcome
        if progress:
            progress(done, len(tasks))
        if len(finished[owner]) == waiting[owner]:
            yield owner, _assemble(entries[owner], [s for _, s in sorted(finished[owner].items())])


def _fitting(
    envs: Sequence[EnvLike], keywords: Json, agents: Mapping[str, AgentLike]
) -> list[tuple[EnvLike, str]]:
    """Each environment with each label, but for an agent that fits others and not it."""
    problems = [setup_of(env, keywords).problem for env in envs]
    left_out = set[tuple[int, str]]()
    for label, agent in agents.items() if len(envs) > 1 else ():
        reasons = {
            k: why for k, one in enumerate(problems) if (why := unsupported_reason(agent, one))
        }
        if 0 < len(reasons) < len(envs):
            left_out |= {(k, label) for k in reasons}
            names = ", ".join(problems[k].name for k in reasons)
            first = reasons[min(reasons)]
            warnings.warn(f"{label} is left out on {names}: {first}.", stacklevel=3)
    return [
        (env, agent) for k, env in enumerate(envs) for agent in agents if (k, agent) not in left_out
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
    """Score agents on the same episodes. One that raises or returns NaN gets a failed result.

    An agent with several training seeds is run with each, unless `settings` chooses one.

    Args:
        env: a name, with the `keywords` of `gym.make`, or an environment; a list of them; or "all".
            The results come plant by plant. An agent that fits only some is left out of the rest,
            with a warning.
        agents: one or a list of what `make_agent` takes, or of built agents; or a dict by label.
        episodes: how many. A scenario with nothing random has one.
        seeds: which set: "test", "validation" or "tuning". Choose nothing on "test".
        preset, settings: for each agent, as in `make_agent`.
        jobs, cluster, timeout: see `Pool`. Workers need the environment and the agents by name.
        progress, on_result: are called with the work done and in all, and with each result as soon
            as it is finished.
    """
    agents = labelled(agents)
    chosen = seed_sets.seeds(seeds, episodes)
    entries = [
        plan_evaluation(
            one,
            keywords,
            agents[label],
            chosen,
            label=label,
            preset=preset,
            settings=settings,
            every_variant=True,
        )
        for one, label in _fitting(listed(env, keywords.get("scenario")), keywords, agents)
    ]
    results = {}
    with Pool(jobs, cluster, timeout) as pool:
        for k, result in run_evaluations(entries, pool, progress):
            results[k] = result
            if on_result:
                on_result(result)
    return [results[k] for k in sorted(results)]
