"""Finding a benchmark by its name, and registering users' own plants."""

import importlib

import gymnasium as gym

from dpsgym._support import checks, loading, status
from dpsgym.model import Plant
from dpsgym.plants.catalogue import MODULES, register_id, short_id
from dpsgym.tasks import Benchmark

_registered: dict[str, Benchmark] = {}  # users' benchmarks, by short id


def find_benchmark(name: str | Benchmark) -> Benchmark:
    """Return the benchmark for a name such as `PFR`, `dps/PFR-v0` or `my_file.py:my_plant`."""
    if isinstance(name, Benchmark):
        return name
    if not isinstance(name, str):
        raise ValueError(f"An environment is named by a string, such as 'PFR', not {name!r}.")
    name = name.removeprefix("dpsgym:")
    if ":" in name:
        return _from_reference(loading.absolute(name))
    if name.endswith(".py"):
        raise ValueError(f"Say which plant in the file is meant, as in {name}:my_plant.")
    if name == "all" and name not in _registered:
        raise ValueError("This takes one plant. `dpsgym list` and dpsgym.PLANTS name them all.")
    short = short_id(name)
    if name.isidentifier() and name not in MODULES and name not in _registered:
        # A bare name means version 0, unless a user's plant starts at a later version.
        short = _last_registered_id(name) or name
    checks.choice("environment", short, [*MODULES, *_registered])
    if short in _registered:
        return _registered[short]
    return importlib.import_module(f"{__package__}.{MODULES[short]}").benchmark


def _last_registered_id(name: str) -> str | None:
    """Return the short id of the last registered benchmark with this name, if there is one."""
    for short, benchmark in reversed(_registered.items()):
        if benchmark.name == name:
            return short
    return None


def _from_reference(reference: str) -> Benchmark:
    """Load the plant or benchmark that a reference such as `my_file.py:my_plant` names."""
    try:
        declared = loading.load(reference, (Plant, Benchmark))
    except ValueError as error:
        if not isinstance(error.__cause__, TypeError):
            raise
        # A TypeError usually means that a function of numbers was given a SymPy expression.
        raise ValueError(
            f"{error}. In an equation, take exp, sqrt, Max and Piecewise from sympy, in place of "
            "NumPy's, math's, max and if."
        ) from error.__cause__
    return _as_benchmark(declared, loading.name_of(reference))


def _as_benchmark(declared: object, name: str | None) -> Benchmark:
    """Return a benchmark as it is, and a bare plant with default sensors, timing and setpoints."""
    if isinstance(declared, Benchmark):
        return declared
    if not isinstance(declared, Plant):
        raise ValueError(f"{name} must be a Plant or a Benchmark, not {type(declared).__name__}.")
    if name is None:
        raise ValueError('A bare Plant needs a name, as in register(plant, "MyReactor").')
    from dpsgym.tasks.defaults import default_benchmark  # imported late, as it loads SciPy

    with status.waiting_for("finding the plant's timing and setpoints"):
        return default_benchmark(name, declared)


def register(declared: Plant | Benchmark | str, name: str | None = None) -> str:
    """Make your own plant a Gymnasium environment, and return its id.

    A bare `Plant` gets default sensors, timing and setpoints. Given `"my_file.py:my_plant"`, the
    environment's spec stays plain JSON, so that Minari can store it.
    """
    # `source` is what the environment's spec holds.
    source: str | Benchmark
    if isinstance(declared, str):
        benchmark = find_benchmark(declared)
        source = loading.absolute(declared)
    else:
        benchmark = _as_benchmark(declared, name)
        source = benchmark
    short = short_id(benchmark.env_id)
    if short in MODULES:
        raise ValueError(
            f"{benchmark.name} is a built-in plant. Give yours another name, or a later version."
        )
    _registered[short] = benchmark
    gym.registry.pop(benchmark.env_id, None)  # Gymnasium would warn of registering an id again
    register_id(benchmark.env_id, source)
    return benchmark.env_id


def plant_name(env: str | Benchmark) -> str:
    """Return a name that finds a plant again. A user's `Benchmark` is registered for that."""
    if isinstance(env, str):
        return env
    if not isinstance(env, Benchmark):
        raise ValueError(f"Give the plant's name or its Benchmark, not {type(env).__name__}.")
    short = short_id(env.env_id)
    return short if short in MODULES and find_benchmark(short) == env else register(env)
