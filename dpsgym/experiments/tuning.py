"""Searching an agent's settings with Optuna, on the same budget for every agent."""

import contextlib
import inspect
import json
import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import optuna
from optuna import distributions

from dpsgym._support import checks, files
from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.agents.finding import agent_names, find_agent, label_of
from dpsgym.agents.protocol import AgentLike, ChecksDefaults, DoesNotFit, Preset
from dpsgym.agents.settings import in_effect
from dpsgym.experiments.environments import EnvLike, setup_for_learning, setup_of
from dpsgym.experiments.evaluation import Evaluation, Progress, plan_evaluation, run_evaluations
from dpsgym.experiments.provenance import agent_files, agent_fingerprint
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers import TIMEOUT
from dpsgym.experiments.workers.pool import Pool
from dpsgym.plants.catalogue import short_id
from dpsgym.results import legacy
from dpsgym.results.budgets import TRIALS, TUNING_EPISODES
from dpsgym.results.result import Result, file_name
from dpsgym.tasks import Problem

FORMAT = 3
REPLAY_TOLERANCE = 1e-4  # as for `verify`, since a search may go on on another machine
FINALISTS = 3
VALIDATION_EPISODES = 12
_CHUNK = 4  # episodes a job

Space: TypeAlias = dict[str, distributions.BaseDistribution]


def search_space(agent: AgentLike, problem: Problem) -> Space:
    """An agent's `search_space`, as Optuna's distributions."""
    declared = getattr(find_agent(agent), "search_space", {})
    return {
        name: _distribution(name, entry)
        for name, entry in (declared(problem) if callable(declared) else declared).items()
    }


def _around_defaults(space: Space, agent: AgentLike, problem: Problem) -> Space:
    """Widened, if the agent has found that it needs settings outside it."""
    kind = find_agent(agent)
    needed = dict[str, object]()
    if isinstance(kind, ChecksDefaults):
        with contextlib.suppress(DoesNotFit):
            needed |= kind.checked_defaults(problem, {})
    widened = {name: _distribution(name, [value]) for name, value in needed.items()} | space
    for name, value in needed.items():
        span = widened[name]
        if isinstance(span, distributions.FloatDistribution) and isinstance(value, float):
            low = span.low if value >= span.low else value / 2
            high = span.high if value <= span.high else 2 * value
            widened[name] = distributions.FloatDistribution(low, high, log=span.log)
    return widened


def _code_of(agent: AgentLike) -> str:
    """A digest of the source of the agent's classes, up to one that keeps a revision instead."""
    sources = []
    for kind in getattr(find_agent(agent), "__mro__", ()):
        if "revision" in vars(kind):
            break
        with contextlib.suppress(OSError, TypeError):
            sources.append(inspect.getsource(kind))
    return digest(*sources)


def _distribution(name: str, entry: object) -> distributions.BaseDistribution:
    if isinstance(entry, list | range | np.ndarray) and len(entry):
        choices = [choice.item() if isinstance(choice, np.generic) else choice for choice in entry]
        with warnings.catch_warnings(action="ignore"):  # of choices that its databases cannot hold
            return distributions.CategoricalDistribution(choices)
    if not isinstance(entry, tuple) or len(entry) < 2 or entry[2:] not in ((), ("log",)):
        raise ValueError(
            f"The search space of {name} must be a list of choices, "
            '(low, high) or (low, high, "log").'
        )
    checks.interval(f"The search space of {name}", entry[:2], strict=False)
    low, high = (end.item() if isinstance(end, np.generic) else end for end in entry[:2])
    is_whole = isinstance(low, int) and isinstance(high, int)
    kind = distributions.IntDistribution if is_whole else distributions.FloatDistribution
    return kind(low, high, log=len(entry) == 3)


@dataclass(eq=False)
class Study:
    """One agent on one scenario of one plant. Its file is rewritten after every trial."""

    env: EnvLike
    agent: AgentLike
    keywords: Json
    trials: int
    episodes: int
    folder: Path
    error: str | None = None

    def __post_init__(self) -> None:
        problem = self.problem = setup_for_learning(self.env, self.keywords).problem
        checks.whole("trials", self.trials, 1, 100_000)
        self._first = self._entry({}, "tuning", self.episodes)
        self.space = _around_defaults(search_space(self.agent, problem), self.agent, problem)
        if not self.space:
            raise ValueError(
                f"{label_of(self.agent)} has nothing to tune. Give its class a search_space, "
                'such as {"gain": (0.1, 10.0, "log")}.'
            )
        name = f"{short_id(problem.env_id)}-{problem.scenario}-{file_name(label_of(self.agent))}"
        self.path = self.folder / name
        wanted = {
            "task": self._first.empty_result.env_fingerprint,
            "agent": self._first.empty_result.agent_fingerprint,
            "code": _code_of(self.agent),
            "episodes": self.episodes,
            "space": {k: distributions.distribution_to_json(d) for k, d in self.space.items()},
        }
        self._identity = wanted
        self.record = self._read()  # so that a file that cannot go on is refused before any runs

    def _read(self) -> Json:
        record = {"format": FORMAT, "identity": self._identity, "seconds": 0.0, "trials": []}
        tuned_for = {
            "env": short_id(self.problem.env_id),
            "scenario": self.problem.scenario,
            "agent": label_of(find_agent(self.agent)),
        }
        record = self._resume(self._identity) if self.path.exists() else record
        return record | {"tuned_for": tuned_for}

    def _resume(self, wanted: Json) -> Json:
        record = files.read_json(self.path, "Remove it to start again.")
        files.check_format(str(self.path), record, FORMAT)
        if record["format"] == 1:
            first = self._first.empty_result
            declared = agent_files(self.agent, self.problem).declared
            agent = agent_fingerprint([first.settings, [{}]], declared, first.revision)
            has_revision = hasattr(find_agent(self.agent), "revision")
            record = legacy.search(record, wanted, self._first.setup, agent, has_revision)
        elif record["format"] == 2 and self._is_users_own:
            # Its fingerprint also covered each file that the agent imported. The replay in `run`
            # stands in for that.
            record["identity"] = record.get("identity", {}) | {"agent": wanted["agent"]}
        record["format"] = FORMAT
        if record.get("identity") != wanted:
            raise self._of_another_search()
        for holder in (*record["trials"], record):
            if saved := holder.get("settings"):
                offered = {
                    name: _as_offered(value, self.space[name]) for name, value in saved.items()
                }
                holder["settings"] = in_effect(self.agent, self.problem, offered)
        return record

    def _of_another_search(self) -> ValueError:
        return ValueError(
            f"{self.path} holds a search of another plant, code, space or number of episodes. "
            "It still serves as a preset. Remove it, or choose another folder with --out."
        )

    @property
    def _is_users_own(self) -> bool:
        return self.agent not in agent_names()

    def _refuse_if_acting_otherwise(self, pool: Pool) -> None:
        """Replay a saved trial, since a file that the agent does not declare may have changed.

        An agent that does not even repeat itself is random, and its replay shows nothing.
        """
        scored = [trial for trial in self.record["trials"] if trial["loss"] is not None]
        if not scored or not self._is_users_own:
            return

        def replayed_loss() -> float:
            result = self._evaluate(pool, scored[0]["settings"], "tuning", self.episodes)
            return math.nan if result.error else result.loss

        loss = replayed_loss()
        is_as_saved = math.isclose(loss, scored[0]["loss"], rel_tol=REPLAY_TOLERANCE)
        if not is_as_saved and loss == replayed_loss():
            raise self._of_another_search()

    @property
    def preset(self) -> Preset:
        return Preset(settings=self.record["settings"], seconds=round(self.record["seconds"], 1))

    def _entry(self, settings: Json, purpose: str, episodes: int) -> Evaluation:
        chosen = seeds(purpose, episodes)
        return plan_evaluation(
            self.env,
            self.keywords,
            self.agent,
            chosen,
            preset="default",
            settings=settings,
            autotune=False,
        )

    def _evaluate(self, pool: Pool, settings: Json, purpose: str, episodes: int) -> Result:
        entry = self._entry(settings, purpose, episodes)
        ((_, result),) = run_evaluations([entry], pool, chunk=_CHUNK)
        return result

    def _score(self, pool: Pool, settings: Json, purpose: str, episodes: int) -> Json:
        result = self._evaluate(pool, settings, purpose, episodes)
        if result.error:
            return {"loss": None, "ism": None, "error": result.error}
        # The agent's own time, which does not depend on how many workers shared it.
        steps = setup_of(self.env, self.keywords).steps
        self.record["seconds"] += float(result.column("median_seconds").sum()) * steps
        return {"loss": result.loss, "ism": result.ism}

    def _suggest(self) -> Json:
        """The defaults come first. After that the suggestion depends on the past trials alone."""
        past = self.record["trials"]
        if not past:
            return {}
        # The last two are stated, since their defaults depend on Optuna's version.
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=8, seed=len(past), multivariate=True, constant_liar=True
        )
        study = optuna.create_study(sampler=sampler)
        for trial in past[1:]:
            value = math.inf if trial["loss"] is None else trial["loss"]
            params = trial["settings"]
            space = {name: self.space[name] for name in params}
            study.add_trial(
                optuna.trial.create_trial(params=params, distributions=space, value=value)
            )
        suggested = {k: _shorten(v, self.space[k]) for k, v in study.ask(self.space).params.items()}
        # So the space is conditional: the sampler learns of a setting only where it has an effect.
        return in_effect(self.agent, self.problem, suggested)

    def run(self, pool: Pool, tick: Callable[[], None]) -> None:
        """Trials that failed before are tried again, since the cause may have passed."""
        with files.locked(self.path, "searching in"):
            self.record = self._read()
            self._refuse_if_acting_otherwise(pool)
            past = self.record["trials"]
            for trial in [trial for trial in past if trial["loss"] is None]:
                scores = self._score(pool, trial["settings"], "tuning", self.episodes)
                if scores["loss"] is not None:
                    past[past.index(trial)] = {"settings": trial["settings"], **scores}
                    self._save_unfinished()
            while len(past) < self.trials:
                settings = self._suggest()
                scores = self._score(pool, settings, "tuning", self.episodes)
                past.append({"settings": settings, **scores})
                self._save_unfinished()
                tick()
            if "settings" not in self.record:
                self._choose(pool)

    def _save_unfinished(self) -> None:
        for key in ("settings", "validation_loss", "validation_ism"):
            self.record.pop(key, None)
        files.write_json(self.path, self.record)

    def _choose(self, pool: Pool) -> None:
        """The best few trials meet on validation episodes, which none of them has seen."""
        past = self.record["trials"]
        scored = [trial for trial in past if trial["loss"] is not None]
        finalists = sorted(scored, key=lambda trial: trial["loss"])[:FINALISTS]
        if not finalists:
            self.error = (
                f"Every trial of {label_of(self.agent)} failed. The first: {past[0]['error']}"
            )
            self.path.unlink()
            return
        rerun = [
            t | self._score(pool, t["settings"], "validation", VALIDATION_EPISODES)
            for t in finalists
        ]
        best = min(rerun, key=lambda trial: math.inf if trial["loss"] is None else trial["loss"])
        if best["loss"] is None:
            self.error = (
                f"The best trials of {label_of(self.agent)} all failed on validation episodes. "
                f"The first: {best['error']}"
            )
            return
        self.record |= {
            "settings": best["settings"],
            "validation_loss": best["loss"],
            "validation_ism": best["ism"],
        }
        files.write_json(self.path, self.record)


def _as_offered(value: object, distribution: distributions.BaseDistribution) -> object:
    """The choice that a value from a file stands for: JSON turns a tuple into a list."""
    choices = getattr(distribution, "choices", ())
    return next((choice for choice in choices if json.dumps(choice) == json.dumps(value)), value)


def _shorten(value: object, distribution: distributions.BaseDistribution) -> object:
    if not isinstance(distribution, distributions.FloatDistribution):
        return value
    return min(max(float(f"{value:.3g}"), distribution.low), distribution.high)


def run_studies(studies: Sequence[Study], pool: Pool, progress: Progress | None = None) -> None:
    def tick() -> None:
        if progress:
            done = sum(min(len(study.record["trials"]), study.trials) for study in studies)
            progress(done, sum(study.trials for study in studies))

    if len({str(study.path).casefold() for study in studies}) < len(studies):
        raise ValueError("Two of these agents have one name. Tune each with its own --out folder.")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    if pool.is_inline or len(studies) == 1:
        for study in studies:
            study.run(pool, tick)
        return
    drivers = ThreadPoolExecutor(pool.size)
    try:
        list(drivers.map(lambda study: study.run(pool, tick), studies))
    finally:
        drivers.shutdown(wait=False, cancel_futures=True)


def tune(
    env: EnvLike,
    agent: AgentLike,
    *,
    trials: int = TRIALS,
    episodes: int = TUNING_EPISODES,
    out: str | Path = "runs",
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = TIMEOUT,
    progress: Progress | None = None,
    **keywords: object,
) -> Json:
    """Search the agent's `search_space` on tuning seeds, and return the best settings.

    The search is saved in the folder `out`, and an unfinished one there goes on where it stopped.
    Its file serves as a `preset`. The other arguments are those of `evaluate`.

    Args:
        trials: how many settings to try.
        episodes: that each is scored on.
    """
    study = Study(env, agent, keywords, trials, episodes, Path(out))
    with Pool(jobs, cluster, timeout) as pool:
        run_studies([study], pool, progress)
    if study.error:
        raise ValueError(study.error)
    return study.record["settings"]
