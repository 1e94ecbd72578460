"""Loading a user's own object from `file.py:name` or `module:name`."""

import contextlib
import importlib
import importlib.util
import re
import sys
import threading
import traceback
from pathlib import Path
from types import ModuleType

from dpsgym._support import checks, own_code
from dpsgym._support.digests import digest

_lock = threading.RLock()  # loading changes sys.path and sys.modules
_loaded: dict[tuple[Path, str], ModuleType] = {}  # by file, and the digest of all its sources
_set_aside: dict[tuple[Path, str], dict[str, ModuleType]] = {}  # own modules, by the same key
_owners: dict[str, tuple[Path, str]] = {}  # whose modules sys.modules holds, by top-level name


def split(reference: str) -> tuple[str, str]:
    """The file or module, and the name in it. A path alone, colons and all, has no name."""
    source, colon, name = reference.rpartition(":")
    return (source, name) if colon and not re.search(r"[./\\]", name) else (reference, "")


def absolute(reference: str) -> str:
    """The same reference, in a form that holds in another working directory."""
    source, name = split(reference)
    if name and source.endswith(".py"):
        return f"{Path(source).resolve()}:{name}"
    is_path = reference.endswith(".npz") or Path(reference).is_file()  # the first may be a pattern
    return str(Path(reference).resolve()) if is_path else reference


def load(reference: str, kinds: tuple[type, ...] = (object,)) -> object:
    """`kinds` are what to suggest in place of a name that is not there."""
    source, _, name = absolute(reference).rpartition(":")
    if source.endswith(".py") and not Path(source).is_file():
        raise ValueError(f"There is no file {source}. Check the path in {reference!r}.")
    try:
        with _lock:
            module = _from_file(Path(source)) if source.endswith(".py") else _imported(source)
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
    """As under `python -m`, the working folder is importable."""
    if str(Path.cwd()) not in sys.path and not importlib.util.find_spec(name.partition(".")[0]):
        sys.path.append(str(Path.cwd()))
    return importlib.import_module(name)


def _why_not_loaded(source: str, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f" at line {frame.lineno}" for frame in frames if frame.filename == source]
    return f"Loading {source} failed{''.join(lines[-1:])}: {type(error).__name__}: {error}"


def name_of(reference: str) -> str:
    """The object's name, or its file's if that says more than "plant" does."""
    source, _, name = reference.rpartition(":")
    stem = Path(source).stem if source.endswith(".py") else source.rpartition(".")[2]
    return stem if name in ("plant", "benchmark") and stem.isidentifier() else name


def _bring_forward(key: tuple[Path, str], files: dict[str, Path]) -> None:
    """Make each name that the file imports mean its own module, as it is now.

    Another folder's module of that name, or this one's from before an edit, is set aside.
    """
    folder = key[0].parent
    for top in {name.partition(".")[0] for name in files}:
        held = {n: m for n, m in sys.modules.copy().items() if n.partition(".")[0] == top}
        places = {Path(file).resolve() for m in held.values() if (file := vars(m).get("__file__"))}
        owner = _owners.get(top, key)
        _owners[top] = key
        is_edited = owner[0] == key[0] and owner != key
        if is_edited or not places & {path.resolve() for path in files.values()}:
            _set_aside.setdefault(owner if owner != key else (folder, ""), {}).update(held)
            for name in held:
                del sys.modules[name]
    sys.modules.update(_set_aside.pop(key, {}))
    # An import inside a function comes later, and must find this folder before any other agent's.
    others = {str(path.parent) for path, _ in _loaded} - {str(folder)}
    first = next((k for k, entry in enumerate(sys.path) if entry in others), len(sys.path))
    if str(folder) not in sys.path[:first]:
        sys.path[first:] = [str(folder), *(e for e in sys.path[first:] if e != str(folder))]


def _from_file(path: Path) -> ModuleType:
    """Kept by content, so that it is read again after an edit to it or to what it imports."""
    files = own_code.imports(path, path.parent).files
    key = path, digest(*(file.read_bytes() for file in (path, *files.values())))
    _bring_forward(key, files)
    if key not in _loaded:
        for file in files.values():  # Python's own cache misses an edit within the same second
            with contextlib.suppress(OSError):
                Path(importlib.util.cache_from_source(str(file))).unlink()
        importlib.invalidate_caches()
        name = f"{path.stem}_{digest(str(path))[:8]}"
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        sys.path.insert(0, str(path.parent))  # as for a script
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        finally:
            sys.path.remove(str(path.parent))
        _loaded[key] = module
    return _loaded[key]
