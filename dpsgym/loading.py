"""Loading a user's own object from `file.py:name` or `module:name`."""

import functools
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from dpsgym import checks
from dpsgym.digests import digest


def absolute(reference: str) -> str:
    """The same reference, in a form that holds in another working directory."""
    source, colon, name = reference.rpartition(":")
    if colon and source.endswith(".py"):
        return f"{Path(source).resolve()}:{name}"
    return str(Path(reference).resolve()) if Path(reference).is_file() else reference


def load(reference: str) -> Any:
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
        raise ValueError(f"Loading {source} failed: {type(error).__name__}: {error}") from error
    public = [entry for entry in vars(module) if not entry.startswith("__")]
    return getattr(module, checks.choice(f"name in {Path(source).name}:", name, public))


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
