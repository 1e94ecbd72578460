"""Scoring agents on the same episodes."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dpsgym import loading
from dpsgym.catalogue import PLANTS
from dpsgym.scoring import seeds as seed_sets
from dpsgym.scoring.agents import Recipe, find_agent, label_of, labelled
from dpsgym.scoring.budgets import EPISODES, TIMEOUT
from dpsgym.scoring.environments import setup_of
from dpsgym.scoring.episodes import Figures, Played, Trajectory, play
from dpsgym.scoring.jobs import Pool
from dpsgym.scoring.provenance import agent_fingerprint, environment_fingerprint, this_machine
from dpsgym.scoring.results import Result
from dpsgym.scoring.worker import Failure

# Each share of the episodes gets a new agent. Its size is fixed, so that even an agent that
# remembers earlier episodes scores the same on any number of workers.
SHARE = 10
TRAJECTORY_POINTS = 400

Progress: TypeAlias = Callable[[int, int], None]  # gets what is done, and what there is to do


@dataclass(frozen=True)
class Entry:
    """A result that is yet to be run: a recipe for each run, and `blank` with no episodes."""

    env: Any
    keywords: dict[str, Any]
    recipes: list[Recipe]
    blank: Result


def portable(reference: Any) -> Any:
    """A reference that a worker in another folder understands."""
    return loading.absolute(str(reference)) if isinstance(reference, str | Path) else reference


def enter(
    env: Any,
    keywords: dict[str, Any],
    agent: Any,
    seeds: Sequence[int],
    *,
    label: str | None = None,
    preset: str | None = None,
    settings: Mapping[str, Any] | None = None,
    every_variant: bool = False,
) -> Entry:
    """Check a request, and describe it. `every_variant` takes all of an agent's training seeds."""
    setup = setup_of(env, keywords)
    problem, kind = setup.problem, find_agent(agent)
    recipe = Recipe.of(agent, problem, preset, settings or {})
    variants = kind.variants(problem) if every_variant and hasattr(kind, "variants") else [{}]
    sources = list(kind.source_files(problem)) if hasattr(kind, "source_files") else []
    if isinstance(agent, str | Path):
        path = Path(str(agent).rpartition(":")[0] or agent)
        sources += [path] * (path.suffix in (".py", ".npz") and path.is_file())
    chosen = list(seeds) if setup.scenario.is_random else list(seeds[:1])
    blank = Result(
        agent=label or label_of(agent),
        reference=str(agent) if isinstance(agent, str | Path) else "",
        env=env if isinstance(env, str) and ".py:" in env else problem.name,
        scenario=problem.scenario,
        keywords={key: value for key, value in keywords.items() if key != "scenario"},
        settings=dict(recipe.settings),
        knows=str(getattr(kind, "knows", "not stated")),
        seeds=chosen,
        env_fingerprint=environment_fingerprint(setup),
        agent_fingerprint=agent_fingerprint([recipe.settings, variants], sources),
        offline_seconds=recipe.tuning_seconds,
    )
    recipes = [Recipe(portable(agent), {**recipe.settings, **variant}) for variant in variants]
    return Entry(portable(env), keywords, recipes, blank)


def _rounded(numbers: Any, digits: int) -> Any:
    if isinstance(numbers, list):
        return [_rounded(number, digits) for number in numbers]
    return float(f"{numbers:.{digits}g}") if isinstance(numbers, float) else numbers


def _sketch(trajectory: Trajectory) -> dict[str, Any]:
    every = -(-len(trajectory.times) // TRAJECTORY_POINTS)
    columns = {
        name: getattr(trajectory, name) for name in ("times", "outputs", "setpoints", "inputs")
    }
    return {name: _rounded(column[::every].T.tolist(), 4) for name, column in columns.items()}


def _assemble(entry: Entry, shares: list[Any]) -> Result:
    blank = dataclasses.replace(entry.blank, machine=this_machine())
    if failures := [share for share in shares if isinstance(share, Failure)]:
        return dataclasses.replace(blank, error=failures[0].reason)
    each = len(shares) // len(entry.recipes)
    by_run: list[list[Played]] = [shares[k : k + each] for k in range(0, len(shares), each)]
    runs = []
    for run in by_run:
        columns = zip(*(figures for share in run for figures in share.episodes), strict=True)
        named = zip(Figures._fields, columns, strict=True)
        runs.append({name: _rounded(list(c), 10 if name == "ism" else 4) for name, c in named})
    own = [run[0].offline_seconds for run in by_run if run[0].offline_seconds is not None]
    offline = (blank.offline_seconds or 0.0) + float(np.mean(own)) if own else blank.offline_seconds
    curves = [_rounded(run[0].curve, 4) for run in by_run if run[0].curve]
    trajectory = _sketch(shares[0].first)
    return dataclasses.replace(
        blank, runs=runs, offline_seconds=offline, trajectory=trajectory, curves=curves
    )


def _is_named(entry: Entry) -> bool:
    if not all(isinstance(name, str) for name in (entry.env, entry.recipes[0].agent)):
        return False
    return ":" in entry.env or entry.blank.env in PLANTS


def run_entries(
    entries: Sequence[Entry], pool: Pool, progress: Progress | None = None, share: int = SHARE
) -> Iterator[tuple[int, Result]]:
    """Each entry's index and result, as soon as all its episodes are in."""
    if not pool.is_inline and not all(map(_is_named, entries)):
        raise ValueError(
            "A worker cannot see what lives in this process. Name the environment and each agent "
            'by a string, such as "my_file.py:my_plant", or give jobs=None.'
        )
    tasks, owners = [], []
    for k, entry in enumerate(entries):
        for recipe in entry.recipes:
            for first in range(0, len(entry.blank.seeds), share):
                tasks.append(
                    (entry.env, entry.keywords, recipe, entry.blank.seeds[first : first + share])
                )
                owners.append(k)
    waiting, finished = np.bincount(np.array(owners, int)), [dict[int, Any]() for _ in entries]
    for done, (task, outcome) in enumerate(pool.map(play, tasks), 1):
        owner = owners[task]
        finished[owner][task] = outcome
        if progress:
            progress(done, len(tasks))
        if len(finished[owner]) == waiting[owner]:
            yield owner, _assemble(entries[owner], [s for _, s in sorted(finished[owner].items())])


def evaluate(
    env: Any,
    agents: Any,
    *,
    episodes: int = EPISODES,
    seeds: str = "test",
    preset: str | None = None,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
    **keywords: Any,
) -> list[Result]:
    """Score agents on the same episodes. One that raises or returns NaN gets a failed result.

    Args:
        env: a name, with the `keywords` of `gym.make`, or an environment.
        agents: one or a list of what `make_agent` takes, or of built agents; or a dict by label.
        episodes: how many. A scenario with nothing random has one.
        seeds: which set: "test", "validation" or "tuning". Choose nothing on "test".
        preset, settings: for each agent, as in `make_agent`.
        jobs, cluster, timeout: see `Pool`. Workers need the environment and the agents by name.
    """
    agents = labelled(agents)
    chosen = seed_sets.seeds(seeds, episodes)
    entries = [
        enter(env, keywords, agent, chosen, label=label, preset=preset, settings=settings)
        for label, agent in agents.items()
    ]
    with Pool(jobs, cluster, timeout) as pool:
        return [
            result for _, result in sorted(run_entries(entries, pool, progress), key=lambda r: r[0])
        ]
