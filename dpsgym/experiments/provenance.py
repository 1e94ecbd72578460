"""What a result came from: the agent, the environment and the machine."""

import functools
import glob
import json
import platform
import re
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from dpsgym._support import loading
from dpsgym._support.digests import digest, file_digests
from dpsgym._support.files import Json, as_plain
from dpsgym.agents.finding import find_agent
from dpsgym.agents.protocol import AgentLike, HasSourceFiles
from dpsgym.experiments.workers.pool import usable_cores
from dpsgym.results.result import Result
from dpsgym.tasks import Problem

BUILT_IN_PACKAGES = "dpsgym", "dpsgym_baselines"


class AgentFiles(NamedTuple):
    """The files that an agent is made of, beyond dpsgym's own code.

    Any other file that the agent imports or reads is not known. A change of such a file shows
    only when an episode is replayed.

    Attributes:
        declared: the agent's `source_files`, and the Python file or policy file that names it.
        module: the file of the module that defines the agent, where no file names it.
    """

    declared: list[Path]
    module: Path | None = None

    @property
    def paths(self) -> list[Path]:
        """All of the files."""
        return [*self.declared, self.module] if self.module else self.declared

    def digests(self) -> dict[str, str]:
        """Return each file's digest, by its path from the deepest folder that holds them all."""
        paths = [path.resolve() for path in self.paths]
        if not paths:
            return {}
        shared = set.intersection(*(set(path.parents) for path in paths))
        top = max(shared, key=lambda folder: len(folder.parts), default=None)
        return {
            (path.relative_to(top) if top else path).as_posix(): digest(path.read_bytes())
            for path in paths
        }


def agent_files(agent: AgentLike, problem: Problem) -> AgentFiles:
    """Return the files whose change makes an agent's result stale."""
    agent_class = find_agent(agent)
    declared: list[Path] = []
    if isinstance(agent_class, HasSourceFiles):
        declared += map(Path, agent_class.source_files(problem))
    source, name = loading.split(str(agent)) if isinstance(agent, str | Path) else ("", "")
    if source.endswith(".npz"):
        return AgentFiles(declared or [Path(source)])  # A pattern has declared its files.
    if source.endswith(".py"):
        return AgentFiles([*declared, Path(source).resolve()])
    module = source if name else str(getattr(agent_class, "__module__", ""))
    if module.partition(".")[0] in BUILT_IN_PACKAGES:
        return AgentFiles(declared)  # A built-in agent's revision stands for its code.
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    return AgentFiles(declared, file if file.suffix == ".py" and file.is_file() else None)


def agent_fingerprint(settings: object, sources: Sequence[Path], revision: int) -> str:
    facts = [settings, [digest(path.read_bytes()) for path in sources]]
    if revision != 1:  # left out, as in files that know no revisions
        facts.append(revision)
    return digest(json.dumps(facts, sort_keys=True, default=as_plain))


@functools.cache
def this_machine() -> Json:
    processor = platform.processor()
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists() and (found := re.search(r"model name\s*: (.*)", cpu_info.read_text())):
        processor = found[1]
    packages = ("dpsgym", "daqp", "gymnasium", "numba", "numpy", "scipy", "sympy")
    return {
        "processor": processor,
        "cores": usable_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "packages": {name: metadata.version(name) for name in packages},
    }


def changed_files(result: Result) -> list[str]:
    """Those of its agent that are here, and differ. Telling that takes none of the agent's code."""
    named = Path(loading.split(result.reference)[0])
    recorded = dict(result.reads)
    # The agent's own files are recorded from the folder that they share.
    for name in result.sources:
        if named.is_file() and named.resolve().match(glob.escape(name)):
            top = named.resolve().parents[len(Path(name).parts) - 1]
            recorded |= {str(top / path): found for path, found in result.sources.items()}
    return [path for path, found in file_digests(recorded).items() if found != recorded[path]]
