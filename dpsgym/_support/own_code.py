"""Which of a user's own files, and which packages, a file imports."""

import ast
import functools
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple


class Imports(NamedTuple):
    files: dict[str, Path]  # by module name
    others: set[str]  # the top-level names of installed packages


@functools.cache
def our_packages() -> set[str]:
    """This one, and that of the agents which are installed with it."""
    return {
        entry.module.partition(".")[0] for entry in metadata.distribution("dpsgym").entry_points
    }


@functools.lru_cache(maxsize=256)
def _statements(source: bytes) -> list[ast.Import | ast.ImportFrom]:
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return []  # importing it will say why
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def _names(path: Path, root: Path) -> Iterator[tuple[str, ...]]:
    """Every module that an import statement may mean, even one inside a function."""
    package = path.relative_to(root).parts[:-1]
    for node in _statements(path.read_bytes()):
        base: tuple[str, ...] = ()
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
        for alias in node.names:
            name = (*base, *alias.name.split("."))
            yield from (name[:end] for end in range(1, len(name) + 1))


def imports(path: Path, root: Path) -> Imports:
    """All that `path` imports from the folder `root`, directly or not.

    Where `root` holds installed packages, only the file's own package counts.
    """
    only = path.relative_to(root).parts[0] if root.name.endswith("-packages") else None
    found = Imports({}, set())
    waiting = [path]
    while waiting:
        for name in _names(waiting.pop(), root):
            if name[0] in sys.stdlib_module_names or name[0] in our_packages():
                continue
            place = root.joinpath(*name)
            key = ".".join(name)
            files = [f for f in (place / "__init__.py", place.with_suffix(".py")) if f.is_file()]
            if not files or only not in (None, name[0]):
                found.others.add(name[0])
            elif files[0] != path and key not in found.files:
                found.files[key] = files[0]
                waiting.append(files[0])
    found.others.difference_update(key.partition(".")[0] for key in found.files)
    return found


def root_of(module: str, path: Path) -> Path:
    """The folder that a module of this name and file was imported from."""
    return path.parents[module.count(".") + (path.name == "__init__.py")]


_distributions = functools.cache(metadata.packages_distributions)


def versions(modules: set[str]) -> dict[str, str]:
    names = {name for module in modules for name in _distributions().get(module, ())}
    return {name: metadata.version(name) for name in sorted(names)}
