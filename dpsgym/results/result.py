"""The result of one agent on one scenario of one plant, and its file."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dpsgym._support import checks, files
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.digests import digest
from dpsgym._support.files import as_plain
from dpsgym.model.objective import PARTS
from dpsgym.results import legacy, statistics
from dpsgym.results.budgets import CURVE_EPISODES

FORMAT = 3  # of the files that are written; `legacy` reads the earlier formats
MAX_BYTES = 64 * 2**20
LOSSES = ("loss", "ism", *PARTS)
# The metrics that must have a finite number for every episode.
_REQUIRED = (*LOSSES, "runaway", "failures", "movement", "median_seconds", "worst_seconds")
_LONGEST_FILE_STEM = 60


@dataclass(frozen=True)
class Result:
    """The scores of one agent on one scenario of one plant, and what is needed to run it again.

    Attributes:
        agent: the agent's label.
        reference: what `make_agent` takes to build the agent again.
        runs: for each training seed (or just once), each metric as a list by episode.
        env: the environment's id without "dps/" and "-v0", or a user's `my_file.py:my_plant`.
        task: as `describe_task` gives it; None in a result of format 1.
        env_fingerprint: changes with the task.
        agent_fingerprint: changes with the settings, the agent's `revision` or its own files.
        loss_floor: what is added to both losses before a ratio is taken.
        keywords, wrappers: the environment's. With any, the task is not the official one.
        variants: the settings of each training seed.
        sources: a digest of each of the agent's own files.
        machine: the computer that it ran on, and the packages' versions.
        reads: a digest of each other file that the agent read, by its path.
        training: what a learned agent's first training seed says of its budget and its teacher.
        error: why the agent failed, in which case there are no runs.
        trajectory: the first episode.
        curves: a learned agent's validation curves.
        validated_on: the curves' "scenario" and their number of "episodes", if they are stated.
    """

    agent: str
    reference: str
    env: str
    scenario: str
    keywords: files.Json
    settings: files.Json
    knows: str
    seeds: list[int]
    env_fingerprint: str
    agent_fingerprint: str
    runs: list[files.Json] = field(default_factory=list)
    error: str | None = None
    offline_seconds: float | None = None
    trajectory: files.Json | None = None
    curves: list[list[list[float]]] = field(default_factory=list)
    machine: files.Json = field(default_factory=dict)
    revision: int = 1
    task: files.Json | None = None
    loss_floor: float = 0.0
    wrappers: list[str] = field(default_factory=list)
    variants: list[files.Json] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)
    training: str = ""
    validated_on: files.Json | None = None
    reads: dict[str, str] = field(default_factory=dict)

    @property
    def is_learned(self) -> bool:
        """Whether the agent was trained."""
        return bool(self.variants or self.training or self.curves)

    @property
    def is_one_seed(self) -> bool:
        """Whether it is of one training run, which says too little of a method to judge it."""
        return len(self.runs) == 1 and self.is_learned

    @property
    def departures(self) -> str:
        """The keywords and wrappers as text, which is empty for the official task."""
        keywords = [
            f"{name}={json.dumps(value, default=as_plain)}"
            for name, value in sorted(self.keywords.items())
        ]
        return ", ".join([*keywords, *self.wrappers])

    @property
    def constraints(self) -> list[str]:
        """The names of the task's constraints."""
        metrics = self.runs[0] if self.runs else {}
        prefix = "time_over:"
        return [metric.removeprefix(prefix) for metric in metrics if metric.startswith(prefix)]

    def column(self, name: str) -> Array:
        """Return one of the `EpisodeMetrics`, with the shape (runs, episodes).

        What was not reported is NaN. A constraint's metrics are named as in `time_over:hot` and
        `peak_excess:hot`, and a running cost as in `running_costs:steam`.

        Formats 1 and 2 have no `cost`. Format 1 has no `iae` or `peak_error`, and its `operations`
        leave out the spectral solver's new exponentials.
        """
        return np.array([run[name] for run in self.runs], float).reshape(-1, len(self.seeds))

    def mean(self, name: str) -> float | None:
        """Return a metric's mean over episodes and runs, or None if it was not reported."""
        mean = float(self.column(name).mean())
        return mean if np.isfinite(mean) else None

    @property
    def constraint_cost(self) -> float | None:
        """An episode's mean sum of `info["cost"]`, if the task has a constraint."""
        return self.mean("cost") if self.constraints else None

    @property
    def loss(self) -> float:
        """The mean loss over episodes and runs, or NaN if the agent failed."""
        return self._mean_or_nan("loss")

    @property
    def loss_interval(self) -> Interval:
        """The 95 % interval of the mean loss."""
        return self._interval_or_nan("loss")

    @property
    def ism(self) -> float:
        """The mean ISM over episodes and runs, or NaN if the agent failed."""
        return self._mean_or_nan("ism")

    @property
    def interval(self) -> Interval:
        """The 95 % interval of the mean ISM."""
        return self._interval_or_nan("ism")

    def _mean_or_nan(self, name: str) -> float:
        return float(self.column(name).mean()) if self.runs else np.nan

    def _interval_or_nan(self, name: str) -> Interval:
        return statistics.interval(self.column(name)) if self.runs else (np.nan, np.nan)

    def as_json(self) -> files.Json:
        """Return the content of the result's file, as plain lists, dicts, numbers and text."""
        content = {"format": FORMAT, **vars(self)}
        return json.loads(json.dumps(content, default=as_plain))

    def save(self, path: str | Path) -> None:
        """Write the result as JSON with a line for each key, so that changes are easy to see."""
        lines = []
        for key, value in self.as_json().items():
            # A setting may be infinite, but no score may be.
            text = json.dumps(value, allow_nan=key == "settings")
            lines.append(f" {json.dumps(key)}: {text}")
        files.write_text(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")

    @classmethod
    def load(cls, path: str | Path) -> "Result":
        """Read a result file, whichever release wrote it."""
        what = f"The result file {path}"
        try:
            if Path(path).stat().st_size > MAX_BYTES:
                raise ValueError(f"it is over the limit of {MAX_BYTES >> 20} MiB")
            content = json.loads(Path(path).read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise ValueError(f"{what} cannot be read: {error}") from error
        files.check_format(what, content, FORMAT)
        try:
            del content["format"]
            result = cls(**legacy.upgraded_result(content))
            result.check()
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{what} is damaged ({type(error).__name__}: {error}).") from error
        return result

    def check(self) -> None:
        """Raise ValueError unless the result is complete and well formed."""
        self._check_names()
        self._check_metrics()
        mappings = [self.machine, self.settings, self.keywords, self.sources, self.reads]
        if not all(isinstance(mapping, dict) for mapping in mappings):
            raise ValueError("its machine, settings, keywords and files must each be an object")
        checks.number("loss_floor", self.loss_floor, 0)
        if self.offline_seconds is not None:
            checks.number("offline_seconds", self.offline_seconds, 0)
        trajectory = self.trajectory or {}
        for numbers in (*trajectory.values(), *self.curves):
            if not np.isfinite(np.array(numbers, float)).all():
                raise ValueError("its trajectory or curves are not finite")

    def _check_names(self) -> None:
        texts = [self.agent, self.reference, self.env, self.scenario, self.knows, self.error or ""]
        texts += [*self.wrappers, self.training]
        if self.validated_on is not None:
            checks.whole("validated_on", self.validated_on["episodes"], 1, 10**5)
            texts.append(self.validated_on["scenario"])
        if not all(isinstance(text, str) for text in texts) or not (self.runs or self.error):
            raise ValueError("it lacks a name or its episodes")

    def _check_metrics(self) -> None:
        # An agent need not count its operations, but the column must be there.
        for name in (*_REQUIRED, "operations"):
            column = self.column(name)
            has_gaps = name in _REQUIRED and not np.isfinite(column).all()
            if len(column) != len(self.runs) or has_gaps:
                raise ValueError(f"its {name} does not have a number for each seed")


def file_name(label: str) -> str:
    """Return a safe file name for any label. Different labels get different names."""
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:_LONGEST_FILE_STEM]
    if stem == label:
        return f"{stem}.json"
    return f"{stem}-{digest(label)[:6]}.json"


def curve_scenario(result: Result) -> str | None:
    """Return the scenario of a result's curves, if they are of the usual validation episodes."""
    validation = result.validated_on
    if validation and result.curves and validation["episodes"] == CURVE_EPISODES:
        return validation["scenario"]
    return None
