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

FORMAT = 3
LOSSES = "loss", "ism", *PARTS
_REQUIRED = *LOSSES, "runaway", "failures", "movement", "median_seconds", "worst_seconds"
MAX_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Result:
    """`runs` has, for each training seed (or just once), a list by episode of each metric.

    Attributes:
        agent: the label. `reference` is what `make_agent` takes to build it again.
        env: the environment's id without "dps/" and "-v0", or a user's `my_file.py:my_plant`.
        task: as `describe_task` gives it; None in a result of format 1.
        env_fingerprint: changes with the task.
        agent_fingerprint: changes with the settings, the agent's `revision` or its own files.
        loss_floor: what is added to both losses before a ratio is taken.
        keywords, wrappers: of the environment. With any, the task is not the official one.
        variants: the settings of each training seed.
        sources: a digest of each of the agent's own files. `machine` has the packages' versions.
        reads: a digest of each other file that the agent read, by its path.
        training: what a learned agent's first training seed says of its budget and its teacher.
        error: why the agent failed, in which case there are no runs.
        trajectory: the first episode. `curves` are a learned agent's validation curves, and
            `validated_on` has their "scenario" and their number of "episodes", if it states them.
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
        return bool(self.variants or self.training or self.curves)

    @property
    def is_one_seed(self) -> bool:
        """Whether it is of one training run, which says too little of a method to judge it."""
        return len(self.runs) == 1 and self.is_learned

    @property
    def departures(self) -> str:
        """How its task differs from the scenario's own; empty for the official one."""
        given = [f"{k}={json.dumps(v, default=as_plain)}" for k, v in sorted(self.keywords.items())]
        return ", ".join([*given, *self.wrappers])

    @property
    def constraints(self) -> list[str]:
        """The names of the task's constraints."""
        names = self.runs[0] if self.runs else ()
        return [name.partition(":")[2] for name in names if name.startswith("time_over:")]

    def column(self, name: str) -> Array:
        """One of `EpisodeMetrics`, by run and episode, with NaN for what was not reported.

        Those of a constraint are named as in `time_over:hot` and `peak_excess:hot`, and a running
        cost as in `running_costs:steam`. Formats 1 and 2 have no `cost`. The first has no `iae` or
        `peak_error`, and its `operations` leave out the spectral solver's new exponentials.
        """
        return np.array([run[name] for run in self.runs], float).reshape(-1, len(self.seeds))

    def mean(self, name: str) -> float | None:
        """Of a column, if it was reported."""
        mean = float(self.column(name).mean())
        return mean if np.isfinite(mean) else None

    @property
    def constraint_cost(self) -> float | None:
        """An episode's mean sum of `info["cost"]`, if the task has a constraint."""
        return self.mean("cost") if self.constraints else None

    @property
    def loss(self) -> float:
        """The mean over episodes and runs, or NaN if the agent failed."""
        return float(self.column("loss").mean()) if self.runs else float("nan")

    @property
    def loss_interval(self) -> Interval:
        return statistics.interval(self.column("loss")) if self.runs else (self.loss, self.loss)

    @property
    def ism(self) -> float:
        """The mean over episodes and runs, or NaN if the agent failed."""
        return float(self.column("ism").mean()) if self.runs else float("nan")

    @property
    def interval(self) -> Interval:
        return statistics.interval(self.column("ism")) if self.runs else (self.ism, self.ism)

    def as_json(self) -> files.Json:
        content = {"format": FORMAT, **vars(self)}
        return json.loads(json.dumps(content, default=as_plain))

    def save(self, path: str | Path) -> None:
        """One line a key, so that a changed file is easy to compare."""
        lines = [
            f" {json.dumps(k)}: {json.dumps(v, allow_nan=k == 'settings')}"
            for k, v in self.as_json().items()
        ]
        files.write_text(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")

    @classmethod
    def load(cls, path: str | Path) -> "Result":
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
            result = cls(**legacy.result(content))
            result.check()
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{what} is damaged ({type(error).__name__}: {error}).") from error
        return result

    def check(self) -> None:
        """Raises ValueError unless it is whole."""
        texts = [self.agent, self.reference, self.env, self.scenario, self.knows, self.error or ""]
        texts += [*self.wrappers, self.training]
        if self.validated_on is not None:
            checks.whole("validated_on", self.validated_on["episodes"], 1, 10**5)
            texts.append(self.validated_on["scenario"])
        if not all(isinstance(text, str) for text in texts) or not (self.runs or self.error):
            raise ValueError("it lacks a name or its episodes")
        for name in (*_REQUIRED, "operations"):
            column = self.column(name)
            if len(column) != len(self.runs) or (
                name != "operations" and not np.isfinite(column).all()
            ):
                raise ValueError(f"its {name} does not have a number for each seed")
        objects = self.machine, self.settings, self.keywords, self.sources, self.reads
        if not all(isinstance(part, dict) for part in objects):
            raise ValueError("its machine, settings, keywords and files must each be an object")
        checks.number("loss_floor", self.loss_floor, 0)
        if self.offline_seconds is not None:
            checks.number("offline_seconds", self.offline_seconds, 0)
        for numbers in (*(self.trajectory or {}).values(), *self.curves):
            if not np.isfinite(np.array(numbers, float)).all():
                raise ValueError("its trajectory or curves are not finite")


def file_name(label: str) -> str:
    """A safe name for any label, which differs where the labels differ."""
    safe = re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:60]
    return f"{safe}.json" if safe == label else f"{safe}-{digest(label)[:6]}.json"


def curve_scenario(result: Result) -> str | None:
    """The scenario of a result's curves, if they are of the usual validation episodes."""
    stated = result.validated_on
    is_usual = stated and result.curves and stated["episodes"] == CURVE_EPISODES
    return stated["scenario"] if stated and is_usual else None
