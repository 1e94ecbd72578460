"""Loading a user's own object from `file.py:name` or `module:name`."""

import functools
import importlib
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType

from dpsgym import checks
from dpsgym.digests import digest

_NOT_SYMBOLIC = re.compile("loop of ufunc|expression to float|truth value of Relational")


def absolute(reference: str) -> str:
    """The same reference, in a form that holds in another working directory."""
    source, colon, name = reference.rpartition(":")
    if colon and source.endswith(".py"):
        return f"{Path(source).resolve()}:{name}"
    return str(Path(reference).resolve()) if Path(reference).is_file() else reference


def load(reference: str) -> object:
    source, _, name = absolute(reference).rpartition(":")
    if source.endswith(".py") and not Path(source).is_file():
        raise ValueError(f"There is no file {source}. Check the path in {reference!r}.")
    try:
        module = (
            _from_file(source, Path(source).read_bytes())
            if source.endswith(".py")
            else importlib.import_module(source)
        )
    except Exception as error:
        raise ValueError(_why_not_loaded(source, error)) from error
    public = [entry for entry in vars(module) if not entry.startswith("__")]
    return getattr(module, checks.choice(f"name in {Path(source).name}:", name, public))


def _why_not_loaded(source: str, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f" at line {frame.lineno}" for frame in frames if frame.filename == source]
    message = f"Loading {source} failed{''.join(lines[-1:])}: {type(error).__name__}: {error}"
    if isinstance(error, TypeError) and _NOT_SYMBOLIC.search(str(error)):
        message += (
            ". An equation is symbolic: take exp, sqrt, Max and Piecewise from sympy, in place "
            "of NumPy's, math's, max and if."
        )
    return message


def name_of(reference: str) -> str:
    """The object's name, or its file's if that says more than "plant" does."""
    source, _, name = reference.rpartition(":")
    stem = Path(source).stem if source.endswith(".py") else source.rpartition(".")[2]
    return stem if name in ("plant", "benchmark") and stem.isidentifier() else name


@functools.cache
def _from_file(path: str, content: bytes) -> ModuleType:
    """Cached by content, so that a file edited meanwhile is read again."""
    name = f"{Path(path).stem}_{digest(path)[:8]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = path
    # As for a script, the file's own folder is importable.
    if str(Path(path).parent) not in sys.path:
        sys.path.append(str(Path(path).parent))
    exec(compile(content, path, "exec"), vars(module))
    return module
