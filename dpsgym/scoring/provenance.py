"""What a result came from: the agent, the environment and the machine."""

import functools
import json
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from dpsgym.digests import digest
from dpsgym.files import Json
from dpsgym.workers.pool import usable_cores


def as_plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def agent_fingerprint(settings: object, sources: Sequence[Path], revision: int) -> str:
    facts = [settings, [digest(path.read_bytes()) for path in sources]]
    facts += [revision] * (revision != 1)  # left out, as in files that know no revisions
    return digest(json.dumps(facts, sort_keys=True, default=as_plain))


@functools.cache
def this_machine() -> Json:
    processor, cpu_info = platform.processor(), Path("/proc/cpuinfo")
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
