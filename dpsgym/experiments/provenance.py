"""What a result came from: the agent, the environment and the machine."""

import functools
import glob
import json
import platform
import re
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from dpsgym._support import loading, own_code, reading
from dpsgym._support.digests import digest
from dpsgym._support.files import Json, as_plain
from dpsgym.agents.finding import find_agent
from dpsgym.agents.protocol import AgentLike, HasSourceFiles
from dpsgym.experiments.workers.pool import usable_cores
from dpsgym.results.result import Result
from dpsgym.tasks import Problem


class Code(NamedTuple):
    """What an agent is made of, beyond dpsgym."""

    given: list[Path]  # its `source_files`, and the file that names it
    imported: list[Path]  # its other own files
    packages: dict[str, str]

    def digests(self) -> dict[str, str]:
        """By each file's path from the folder that they share."""
        paths = [path.resolve() for path in (*self.given, *self.imported)]
        shared = set.intersection(*({*path.parents} for path in paths)) if paths else set()
        top = max(shared, key=lambda folder: len(folder.parts), default=None)
        return {
            (path.relative_to(top) if top else path).as_posix(): digest(path.read_bytes())
            for path in paths
        }


def code_of(agent: AgentLike, problem: Problem) -> Code:
    kind = find_agent(agent)
    given: list[Path] = []
    if isinstance(kind, HasSourceFiles):
        given += map(Path, kind.source_files(problem))
    source, name = loading.split(str(agent)) if isinstance(agent, str | Path) else ("", "")
    if source.endswith(".npz"):
        return Code(given or [Path(source)], [], {})  # a pattern has given its files
    if source.endswith(".py"):
        path = Path(source).resolve()
        given = [*given, path]
        sources = []
        root = path.parent
    else:
        module = source if name else str(getattr(kind, "__module__", ""))
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        if not file.endswith(".py") or not Path(file).is_file():
            return Code(given, [], {})
        path = Path(file)
        root = own_code.root_of(module, Path(file))
        is_ours = module.partition(".")[0] in own_code.our_packages()
        if is_ours and source:
            return Code(given, [], {})  # its revision stands for its code
        sources = [] if is_ours else [path]
    found = own_code.imports(path, root)
    return Code(given, [*sources, *found.files.values()], own_code.versions(found.others))


def agent_fingerprint(settings: object, sources: Sequence[Path], revision: int) -> str:
    facts = [settings, [digest(path.read_bytes()) for path in sources]]
    if revision != 1:  # left out, as in files that know no revisions
        facts.append(revision)
    return digest(json.dumps(facts, sort_keys=True, default=as_plain))


def with_reads(fingerprint: str, reads: Mapping[str, str]) -> str:
    """An agent's fingerprint, once it is known which other files it reads."""
    return digest(fingerprint, *sorted(reads.values())) if reads else fingerprint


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
    return [path for path, found in reading.digests(recorded).items() if found != recorded[path]]
