"""Searching an agent's settings with Optuna, on the same budget for every agent.

Each trial scores one choice of settings on design episodes with the tuning seeds, and the first
trial has the defaults. A trial that is among the best few so far gets the loop check. Of the trials
that reach the most of the margins, the best few then meet on validation seeds, whose winner is the
outcome.

A search's file holds a JSON object with these keys:

| Key | Holds |
| --- | --- |
| `format` | the version of this layout |
| `identity` | what must be unchanged for the search to go on |
| `tuned_for` | the plant, the scenario and the agent, which are checked when it is a preset |
| `margins` | the task's margins, which scale the design episodes and the check |
| `seconds` | the time that the agent has spent on its moves |
| `trials` | each trial's `settings`, `loss` and `ism`; a failed one has None, and an `error` |
| `settings`, `reached`, `validation_loss`, `validation_ism` | the winner, once there is one |

A `loss` is the exponential of the design score, or with margins of 0 the mean loss. A trial that
has been checked also has `reached`, the fraction of the margins under which it passed, or else None
and a `failure`.
"""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from optuna.distributions import distribution_to_json

from dpsgym._support import checks, files
from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.agents.building import Recipe
from dpsgym.agents.finding import find_agent, label_of
from dpsgym.agents.installed import agent_names
from dpsgym.agents.protocol import AgentLike, Preset
from dpsgym.agents.settings import in_effect, resolve_settings
from dpsgym.experiments.environments import (
    EnvLike,
    setup_for_learning,
    setup_of,
    unwrapped,
    wrappers_of,
)
from dpsgym.experiments.evaluation import Evaluation, plan_evaluation, run_evaluation
from dpsgym.experiments.provenance import agent_files, agent_fingerprint
from dpsgym.experiments.search_spaces import (
    Space,
    loss_or_infinity,
    restored_settings,
    search_space,
    suggest,
    widened_for_autotuning,
)
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers.pool import Pool
from dpsgym.experiments.workers.process import Failure, heartbeat
from dpsgym.loop_check.check import LoopCheck
from dpsgym.loop_check.failures import LoopFailure
from dpsgym.plants.catalogue import short_id
from dpsgym.results import legacy
from dpsgym.results.result import Result, file_name
from dpsgym.tasks import Benchmark
from dpsgym.tasks.margins import design_score

FORMAT = 4  # of the files that are written
MAX_TRIALS = 100_000
REPLAY_TOLERANCE = 1e-4  # as for `verify`, since a search may go on on another machine
FINALISTS = 3  # the best trials, which meet on the validation episodes
VALIDATION_EPISODES = 12
_CHUNK = 4  # the episodes of one job, which are few so that several workers can share a trial


def _code_digest(agent: AgentLike) -> str:
    """Return a digest of the source of the agent's class and its bases.

    It stops at the first class that states a revision, which stands for the code from there on.
    """
    sources = []
    for base in getattr(find_agent(agent), "__mro__", ()):
        if "revision" in vars(base):
            break
        with contextlib.suppress(OSError, TypeError):  # A class may have no source to read.
            sources.append(inspect.getsource(base))
    return digest(*sources)


def _reach(trial: Json) -> float:
    """Return what ranks a trial before its loss does. Until it is checked, it may reach it all."""
    reached = trial.get("reached", 1.0)
    return -1.0 if reached is None else reached


def _margins_reached(env: EnvLike, keywords: Json, recipe: Recipe) -> float | LoopFailure:
    """Build an agent, and run the loop check on it. This is a job for a worker."""
    problem = setup_of(env, keywords).problem
    return LoopCheck(problem, after_trial=heartbeat).margins_reached(recipe.build(problem))


@dataclass(eq=False)
class Study:
    """The search for one agent's settings on one scenario of one plant.

    Attributes:
        trials: how many settings to try, counting those that the file has already.
        episodes: how many episodes each trial is scored on.
        error: why the search found no settings, if it has run and found none.
        path: the search's file in `folder`, which is rewritten after every trial.
        record: the content of that file.
    """

    env: EnvLike
    agent: AgentLike
    keywords: Json
    trials: int
    episodes: int
    folder: Path
    error: str | None = None

    def __post_init__(self) -> None:
        problem = setup_for_learning(self.env, self.keywords).problem
        checks.whole("trials", self.trials, 1, MAX_TRIALS)
        label = label_of(self.agent)
        name = f"{short_id(problem.env_id)}-{problem.scenario}-{file_name(label)}"
        self.path = self.folder / name
        self._ask_for_design_episodes()
        problem = setup_of(self.env, self.keywords).problem
        self.problem = problem
        self._default_plan = self._untuned_plan()

        self.space = self._search_space()
        if not self.space:
            raise ValueError(
                f"{label} has nothing to tune. Give its class a search_space, "
                'such as {"gain": (0.1, 10.0, "log")}.'
            )
        self._identity = {
            "task": self._default_plan.empty_result.env_fingerprint,
            "agent": self._default_plan.empty_result.agent_fingerprint,
            "code": _code_digest(self.agent),
            "episodes": self.episodes,
            "space": {name: distribution_to_json(span) for name, span in self.space.items()},
        }
        # Reading here refuses a file that cannot go on before any study has started to run.
        self.record = self._read()

    @property
    def preset(self) -> Preset:
        """The outcome of a finished search."""
        # A winner that states nothing stands for the automatic tuning, which need not run again.
        resolved = resolve_settings(self.agent, self.problem, "default", self.record["settings"])
        return Preset(
            settings=resolved.beyond_rule,
            seconds=round(self.record["seconds"], 1),
            margins=self.problem.margins,
            revision=self._default_plan.empty_result.revision,
            reached=self.record.get("reached") or 0.0,
        )

    def _search_space(self) -> Space:
        declared = search_space(self.agent, self.problem)
        return widened_for_autotuning(declared, self.agent, self.problem)

    def _in_effect(self, settings: Json) -> Json:
        return in_effect(self.agent, self.problem, settings)

    def _untuned_plan(self) -> Evaluation:
        return self._plan({}, "tuning", self.episodes)

    def _ask_for_design_episodes(self) -> None:
        """Change the task to its design episodes, at the margins of any search that is saved."""
        if not isinstance(self.env, str | Benchmark):
            if wrappers_of(self.env):
                warnings.warn(
                    "An environment with wrappers is tuned on its own episodes. Make it with "
                    "design=True for the design episodes.",
                    stacklevel=5,
                )
                return
            made = unwrapped(self.env)
            self.env = made.batch.setup.benchmark
            self.keywords = dict(made.keywords)
        self.keywords = {"design": True} | self.keywords
        if self.path.exists():
            # A file that states no margins was searched on the declared task alone.
            saved = files.read_json(self.path, "Remove it to start again.")
            self.keywords.setdefault("margins", saved.get("margins", 0.0))

    def run(self, pool: Pool, after_trial: Callable[[], None]) -> None:
        """Run the trials that the file lacks, and choose the best settings."""
        with files.locked(self.path, "searching in"):
            self.record = self._read()  # Another command may have added trials meanwhile.
            self._refuse_changed_agent(pool)
            self._retry_failed_trials(pool)
            while len(self.record["trials"]) < self.trials:
                self.record["trials"].append(self._run_trial(pool, self._next_settings()))
                self._check_leaders(pool)
                self._save_unfinished()
                after_trial()
            if "settings" not in self.record:
                self._choose_best(pool)

    # Reading and writing the file

    @property
    def _is_users_agent(self) -> bool:
        return self.agent not in agent_names()

    @property
    def _must_pass_check(self) -> bool:
        return not self._is_users_agent

    def _read(self) -> Json:
        """Return the saved record, or a new one if there is no file."""
        if self.path.exists():
            record = self._read_saved()
        else:
            record = {"format": FORMAT, "identity": self._identity, "seconds": 0.0, "trials": []}
        record["margins"] = self.problem.margins
        record["tuned_for"] = {
            "env": short_id(self.problem.env_id),
            "scenario": self.problem.scenario,
            "agent": label_of(find_agent(self.agent)),
        }
        return record

    def _read_saved(self) -> Json:
        """Read the file, and refuse it unless it holds this very search."""
        record = files.read_json(self.path, "Remove it to start again.")
        files.check_format(str(self.path), record, FORMAT)
        record = self._upgraded(record)
        if record.get("identity") != self._identity:
            raise self._another_search_error()
        # Each trial has settings, and so has the record itself if the search was finished.
        for holder in (*record["trials"], record):
            if holder.get("settings"):
                settings = restored_settings(holder["settings"], self.space)
                holder["settings"] = self._in_effect(settings)
        return record

    def _upgraded(self, record: Json) -> Json:
        """Return a record of any format in the newest one."""
        if record["format"] == 1:
            by_default = self._default_plan.empty_result
            declared = agent_files(self.agent, self.problem).declared
            fingerprint = agent_fingerprint(
                [by_default.settings, [{}]], declared, by_default.revision
            )
            has_revision = hasattr(find_agent(self.agent), "revision")
            record = legacy.upgraded_search(
                record, self._identity, self._default_plan.setup, fingerprint, has_revision
            )
        elif record["format"] == 2 and self._is_users_agent:
            # Its fingerprint also covered each file that the agent imported. The replay in
            # `_refuse_changed_agent` stands in for that.
            record["identity"] = record.get("identity", {}) | {"agent": self._identity["agent"]}
        record["format"] = FORMAT
        return record

    def _another_search_error(self) -> ValueError:
        return ValueError(
            f"{self.path} holds a search of another plant, code, space or number of episodes. "
            "It still serves as a preset. Remove it, or choose another folder with --out."
        )

    def _save_unfinished(self) -> None:
        """Save the trials, and drop any winner, which was chosen without the newest trial."""
        for key in ("settings", "reached", "validation_loss", "validation_ism"):
            self.record.pop(key, None)
        files.write_json(self.path, self.record)

    # Scoring settings

    def _plan(self, settings: Json, seed_set: str, episodes: int) -> Evaluation:
        return plan_evaluation(
            self.env,
            self.keywords,
            self.agent,
            seeds(seed_set, episodes),
            preset="default",
            settings=settings,
            autotune=False,
        )

    def _evaluate(self, pool: Pool, settings: Json, seed_set: str, episodes: int) -> Result:
        return run_evaluation(self._plan(settings, seed_set, episodes), pool, chunk=_CHUNK)

    def _score(self, pool: Pool, settings: Json, seed_set: str, episodes: int) -> Json:
        """Return the settings with their scores, as a trial, and add to the search's time."""
        result = self._evaluate(pool, settings, seed_set, episodes)
        if result.error:
            return {"settings": settings, "loss": None, "ism": None, "error": result.error}
        # This is the agent's own time, which does not depend on how many workers shared it.
        steps = setup_of(self.env, self.keywords).steps
        self.record["seconds"] += float(result.column("median_seconds").sum()) * steps
        return {"settings": settings, "loss": self._loss_of(result), "ism": result.ism}

    def _loss_of(self, result: Result) -> float:
        if not self._default_plan.setup.design_kinds:
            return result.loss
        return math.exp(design_score(result.column("loss") + result.loss_floor))

    def _run_trial(self, pool: Pool, settings: Json) -> Json:
        return self._score(pool, settings, "tuning", self.episodes)

    def _scored_trials(self) -> list[Json]:
        return [trial for trial in self.record["trials"] if trial["loss"] is not None]

    def _leaders(self) -> list[Json]:
        """Return the best few trials of those that reach the most, or are not yet checked."""
        trials = self._scored_trials()
        most = max(map(_reach, trials), default=0.0)
        return sorted((one for one in trials if _reach(one) == most), key=loss_or_infinity)[
            :FINALISTS
        ]

    # The stages of a search

    def _check_leaders(self, pool: Pool) -> None:
        """Run the loop check on the leading trials, until all of those have had it."""
        while unchecked := [trial for trial in self._leaders() if "reached" not in trial]:
            plans = [self._plan(trial["settings"], "tuning", 1) for trial in unchecked]
            jobs = [(plan.env, plan.keywords, plan.recipes[0]) for plan in plans]
            for index, outcome in pool.map(_margins_reached, jobs):
                if isinstance(outcome, float):
                    unchecked[index]["reached"] = outcome
                elif isinstance(outcome, Failure):
                    error = {"loss": None, "ism": None, "error": outcome.reason}
                    unchecked[index] |= error
                else:
                    unchecked[index] |= {"reached": None, "failure": str(outcome)}

    def _refuse_changed_agent(self, pool: Pool) -> None:
        """Replay a saved trial, since a file that a user's agent does not declare may have changed.

        An agent that does not even repeat itself is random, and its replay shows nothing.
        """
        scored = self._scored_trials()
        if not scored or not self._is_users_agent:
            return
        saved = scored[0]

        def replayed_loss() -> float:
            result = self._evaluate(pool, saved["settings"], "tuning", self.episodes)
            return math.nan if result.error else self._loss_of(result)

        loss = replayed_loss()
        if math.isclose(loss, saved["loss"], rel_tol=REPLAY_TOLERANCE):
            return
        repeats_itself = loss == replayed_loss()
        if repeats_itself:
            raise self._another_search_error()

    def _retry_failed_trials(self, pool: Pool) -> None:
        """Run the saved trials that failed again, since the cause may have passed."""
        trials = self.record["trials"]
        failed = [trial for trial in trials if trial["loss"] is None]
        for trial in failed:
            retried = self._run_trial(pool, trial["settings"])
            if retried["loss"] is not None:
                trials[trials.index(trial)] = retried
                self._save_unfinished()

    def _next_settings(self) -> Json:
        """Return the defaults at first, and later a suggestion from the past trials alone."""
        trials = self.record["trials"]
        if not trials:
            return {}
        # The first trial states no settings, so the sampler can learn nothing from it.
        most = max(map(_reach, self._scored_trials()), default=0.0)
        told = [trial if _reach(trial) >= most else trial | {"loss": None} for trial in trials[1:]]
        suggested = suggest(self.space, told, seed=len(trials))
        # This makes the space conditional: the sampler learns of a setting only where it acts.
        return self._in_effect(suggested)

    def _choose_best(self, pool: Pool) -> None:
        """Score the best few trials on validation episodes, which are new to them, and save one.

        If there is no winner, `error` says why.
        """
        label = label_of(self.agent)
        self._check_leaders(pool)
        finalists = self._leaders()
        if not finalists:
            first_error = self.record["trials"][0]["error"]
            self.error = f"Every trial of {label} failed. The first: {first_error}"
            self.path.unlink()
            return
        if failure := finalists[0].get("failure"):
            reason = f"No trial of {label} passes the loop check. The best one {failure}."
            if self._must_pass_check:
                self.error = f"{reason} Try more trials, or smaller spreads."
                return
            warnings.warn(f"{reason} The trials are judged by their loss alone.", stacklevel=5)
        validated = [
            self._score(pool, finalist["settings"], "validation", VALIDATION_EPISODES)
            for finalist in finalists
        ]
        best = min(validated, key=loss_or_infinity)
        if best["loss"] is None:
            self.error = (
                f"The best trials of {label} all failed on validation episodes. "
                f"The first: {best['error']}"
            )
            return
        self.record["settings"] = best["settings"]
        self.record["reached"] = finalists[0]["reached"]
        self.record["validation_loss"] = best["loss"]
        self.record["validation_ism"] = best["ism"]
        files.write_json(self.path, self.record)
