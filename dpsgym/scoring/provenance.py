"""What a result came from: the agent, the environment and the machine."""

import dataclasses
import functools
import json
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from dpsgym.digests import digest
from dpsgym.scenarios.setup import Setup
from dpsgym.scoring.jobs import usable_cores


def as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def agent_fingerprint(settings: Any, sources: Sequence[Path]) -> str:
    contents = [digest(path.read_bytes()) for path in sources]
    return digest(json.dumps([settings, contents], sort_keys=True, default=as_plain))


@functools.lru_cache(maxsize=64)
def environment_fingerprint(setup: Setup) -> str:
    plant, problem = setup.problem.plant, setup.problem
    facts = [
        [
            (entry.name, entry.range, entry.value)
            for entry in plant.fields + plant.inputs + plant.parameters
        ],
        [plant.rates, plant.boundary, plant.outputs, plant.limits, plant.length],
        [plant.resolution, plant.worst_error, setup.refine, setup.steps],
        [problem.sensors.names, problem.sample_time, problem.settling_time, problem.loops],
        dataclasses.replace(setup.scenario, about=""),
    ]
    return digest(repr(facts))


@functools.cache
def this_machine() -> dict[str, Any]:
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
