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
from dpsgym._support.scripts import own_packages
from dpsgym.agents.finding import find_agent
from dpsgym.agents.protocol import AgentLike, HasSourceFiles
from dpsgym.experiments.workers.pool import usable_cores
from dpsgym.results.result import Result
from dpsgym.tasks import Problem

# The packages whose versions a result records.
RECORDED_PACKAGES = "dpsgym", "daqp", "gymnasium", "numba", "numpy", "scipy", "sympy"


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
        shared_folders = set.intersection(*(set(path.parents) for path in paths))
        # Files on different drives share no folder, and keep their whole paths.
        top = max(shared_folders, key=lambda folder: len(folder.parts), default=None)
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
    if module.partition(".")[0] in own_packages():
        return AgentFiles(declared)  # A built-in agent's revision stands for its code.
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    if file.suffix == ".py" and file.is_file():
        return AgentFiles(declared, file)
    return AgentFiles(declared)


def agent_fingerprint(settings: object, sources: Sequence[Path], revision: int) -> str:
    """Return a digest of an agent's settings, the content of its files, and its revision."""
    facts = [settings, [digest(path.read_bytes()) for path in sources]]
    # The first revision is left out, so that files which know no revisions still match.
    if revision != 1:
        facts.append(revision)
    return digest(json.dumps(facts, sort_keys=True, default=as_plain))


def _processor_name() -> str:
    """Return the processor's model. On Linux, `platform` knows only its architecture."""
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists():
        match = re.search(r"model name\s*: (.*)", cpu_info.read_text())
        if match:
            return match[1]
    return platform.processor()


@functools.cache
def this_machine() -> Json:
    """Return a description of this computer and of the packages' versions."""
    return {
        "processor": _processor_name(),
        "cores": usable_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "packages": {name: metadata.version(name) for name in RECORDED_PACKAGES},
    }


def changed_files(result: Result) -> list[str]:
    """Return the paths of the agent's files that are on this machine and differ from the record.

    None of the agent's code is loaded.
    """
    agent_file = Path(loading.split(result.reference)[0])
    recorded = dict(result.reads)
    # `sources` has paths from the folder that the files share. The entry for the file that the
    # reference names tells how far above that file the folder is.
    for name in result.sources:
        if agent_file.is_file() and agent_file.resolve().match(glob.escape(name)):
            top = agent_file.resolve().parents[len(Path(name).parts) - 1]
            for path, recorded_digest in result.sources.items():
                recorded[str(top / path)] = recorded_digest
    current = file_digests(recorded)
    return [path for path in current if current[path] != recorded[path]]
