"""Loading a user's own object from a reference, which is `file.py:name` or `module:name`."""

import importlib
import importlib.util
import re
import sys
import threading
import traceback
from pathlib import Path
from types import ModuleType

from dpsgym._support import checks, scripts

_lock = threading.RLock()  # Loading changes sys.path and sys.modules.


def split(reference: str) -> tuple[str, str]:
    """Return the file or module, and the name in it. A path alone, colons and all, has no name."""
    source, colon, name = reference.rpartition(":")
    if colon and not re.search(r"[./\\]", name):
        return source, name
    return reference, ""


def absolute(reference: str) -> str:
    """Return the same reference, in a form that holds in another working folder."""
    source, name = split(reference)
    if name and source.endswith(".py"):
        return f"{Path(source).resolve()}:{name}"
    # A reference that ends in .npz may be a pattern, which is no file itself.
    is_path = reference.endswith(".npz") or Path(reference).is_file()
    return str(Path(reference).resolve()) if is_path else reference


def name_of(reference: str) -> str:
    """Return the object's name, or its file's name if the object is only called "plant"."""
    source, _, name = reference.rpartition(":")
    stem = Path(source).stem if source.endswith(".py") else source.rpartition(".")[2]
    return stem if name in ("plant", "benchmark") and stem.isidentifier() else name


def load(reference: str, kinds: tuple[type, ...] = (object,)) -> object:
    """Return the object that a reference names.

    If the name is not there, the error suggests the file's objects that are of one of the `kinds`.
    """
    source, _, name = absolute(reference).rpartition(":")
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise ValueError(f"There is no file {source}. Check the path in {reference!r}.")
    try:
        with _lock:
            module = scripts.module_of(Path(source)) if is_file else _imported(source)
    except SystemExit as error:
        raise ValueError(
            f"{source} exits while it loads. Put its script under `if __name__ == '__main__':`."
        ) from error
    except Exception as error:
        raise ValueError(_why_not_loaded(source, error)) from error
    public = {key: value for key, value in vars(module).items() if not key.startswith("__")}
    if name not in public:
        suitable = [key for key, value in public.items() if isinstance(value, kinds)]
        raise ValueError(checks.unknown(f"name in {Path(source).name}:", name, suitable))
    return public[name]


def _imported(name: str) -> ModuleType:
    """Import a module. As under `python -m`, it may lie in the working folder."""
    if str(Path.cwd()) not in sys.path and not importlib.util.find_spec(name.partition(".")[0]):
        sys.path.append(str(Path.cwd()))
    return importlib.import_module(name)


def _why_not_loaded(source: str, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == source]
    where = f" at line {lines[-1]}" if lines else ""
    return f"Loading {source} failed{where}: {type(error).__name__}: {error}"
