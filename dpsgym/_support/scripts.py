"""Running a user's Python file as a module, with the modules beside it importable.

A file imports from its own folder, as a script does. Python keeps one module for each name, though,
so two agents that each have a `config.py` would get the same one. Before a file is used, its
folder's modules are therefore put into `sys.modules`, and other folders' modules of the same names
are set aside until their own turn. A file runs again once it or one of those modules is edited.
"""

import functools
import importlib
import site
import sys
import time
from collections import defaultdict
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from types import ModuleType

from dpsgym._support.digests import digest, file_digests

_INSTALLED = sys.prefix, sys.base_prefix, site.getusersitepackages()


@functools.cache
def own_packages() -> set[str]:
    """Return the names of dpsgym's own packages, each of which has an entry point."""
    entry_points = metadata.distribution("dpsgym").entry_points
    return {entry.module.partition(".")[0] for entry in entry_points}


@dataclass
class _Folder:
    """What has been loaded from one folder.

    Attributes:
        scripts: by path, the digest of a file and the module that it was run as.
        set_aside: the folder's modules that have made way for another folder's, by name.
        digests: by path, of the folder's imported modules when the folder was last used.
        last_used: the time of that.
    """

    scripts: dict[Path, tuple[str, ModuleType]] = field(default_factory=dict)
    set_aside: dict[str, ModuleType] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    last_used: float | None = None


_folders = defaultdict[Path, _Folder](_Folder)


def module_of(path: Path) -> ModuleType:
    """Return the module of a file, which is given by its resolved path. This is not thread-safe."""
    place = path.parent
    folder = _folders[place]
    _bring_forward(place)
    if _is_edited(place):
        for name in _imported_from(place):
            del sys.modules[name]
        folder.scripts.clear()
    source = path.read_bytes()
    try:
        if path not in folder.scripts or folder.scripts[path][0] != digest(source):
            folder.scripts[path] = digest(source), _run(path, source)
    finally:
        # A file that fails may have imported a module all the same, which may be mended next.
        folder.digests = file_digests(_files_of(_imported_from(place)))
        folder.last_used = time.time()
    return folder.scripts[path][1]


def _run(path: Path, source: bytes) -> ModuleType:
    importlib.invalidate_caches()
    name = f"{path.stem}_{digest(str(path))[:8]}"
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
    return module


def _bring_forward(place: Path) -> None:
    """Make each name that a folder offers mean that folder's own module."""
    for origin, modules in _modules_named_as_in(place):
        if origin != place:
            _folders[origin].set_aside.update(modules)
            for name in modules:
                del sys.modules[name]
    sys.modules.update(_folders[place].set_aside)
    _folders[place].set_aside.clear()

    # An import inside a function comes later, and must find this folder before any other agent's.
    others = {str(other) for other, folder in _folders.items() if folder.scripts and other != place}
    first = next((k for k, entry in enumerate(sys.path) if entry in others), len(sys.path))
    if str(place) not in sys.path[:first]:
        sys.path[first:] = [
            str(place),
            *(entry for entry in sys.path[first:] if entry != str(place)),
        ]


def _is_edited(place: Path) -> bool:
    """Return whether a module that was imported from a folder has changed since its last use."""
    folder = _folders[place]
    if folder.last_used is None:
        return False
    for file, current in file_digests(_files_of(_imported_from(place))).items():
        if file in folder.digests:
            if current != folder.digests[file]:
                return True
        elif Path(file).stat().st_mtime > folder.last_used:  # It was imported inside a function.
            return True
    return False


def _imported_from(place: Path) -> dict[str, ModuleType]:
    """Return the modules in `sys.modules` that come from a folder, by name."""
    imported: dict[str, ModuleType] = {}
    for origin, modules in _modules_named_as_in(place):
        if origin == place:
            imported |= modules
    return imported


def _modules_named_as_in(place: Path) -> list[tuple[Path, dict[str, ModuleType]]]:
    """Return each imported module or package that has the name of an entry of a folder.

    Each comes with the folder that it was imported from, and with its submodules. Installed
    packages and dpsgym itself are left out, since they are never set aside or run again.
    """
    offered = {entry.name.removesuffix(".py") for entry in place.iterdir()}
    offered -= {*own_packages(), "__main__"}
    everything = sys.modules.copy()
    packages = []
    for top in offered & everything.keys():
        modules = {name: m for name, m in everything.items() if name.partition(".")[0] == top}
        origin = _origin(modules)
        if origin and not any(origin.is_relative_to(installed) for installed in _INSTALLED):
            packages.append((origin, modules))
    return packages


def _origin(modules: dict[str, ModuleType]) -> Path | None:
    """Return the folder that a package was imported from, or None if it has no file."""
    for name, module in modules.items():
        if file := getattr(module, "__file__", None):
            path = Path(file).resolve()
            depth = name.count(".") + (path.name == "__init__.py")
            return path.parents[depth]
    return None


def _files_of(modules: dict[str, ModuleType]) -> list[str]:
    return [file for module in modules.values() if (file := getattr(module, "__file__", None))]
