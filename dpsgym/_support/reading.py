"""Which files of its own an agent reads while it runs, such as its weights."""

import contextlib
import functools
import os
import site
import sys
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from dpsgym._support import cache, own_code
from dpsgym._support.digests import digest

_opened: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)  # if only to read


def _note(event: str, arguments: tuple[object, ...]) -> None:
    if event == "open" and (opened := _opened.get()) is not None:
        path, _, flags = arguments
        if isinstance(path, str | os.PathLike) and isinstance(flags, int):
            name = os.path.abspath(path)
            opened[name] = opened.get(name, True) and not flags & (os.O_WRONLY | os.O_RDWR)


@functools.cache
def _listen() -> None:
    sys.addaudithook(_note)


def _is_own(path: Path) -> bool:
    """Not code, which is followed by its imports, and no part of the system or of a package."""
    ours = [
        sys.modules[name].__path__[0] for name in own_code.our_packages() if name in sys.modules
    ]
    installed = sys.prefix, sys.base_prefix, site.getusersitepackages(), cache.folder(), *ours
    others = *installed, "/proc", "/sys", "/dev", "/etc", "/usr"
    is_code = path.suffix in (".py", ".pyc") or any(p.endswith("-info") for p in path.parts)
    return path.is_file() and not is_code and not any(path.is_relative_to(str(o)) for o in others)


def digests(paths: Iterable[str]) -> dict[str, str]:
    """Of the files as they are now. Those that are not there are left out."""
    return {path: digest(Path(path).read_bytes()) for path in paths if Path(path).is_file()}


@contextlib.contextmanager
def noted(*, unless: bool = False) -> Iterator[dict[str, str]]:
    """Once the block has ended: a digest of each, by its path from the working folder."""
    if not unless:
        _listen()
    opened = dict[str, bool]()
    found = dict[str, str]()
    token = _opened.set(None if unless else opened)
    try:
        yield found
    finally:
        _opened.reset(token)
    paths = [Path(name) for name, is_read in opened.items() if is_read and _is_own(Path(name))]
    here = Path.cwd()
    found |= digests(str(p.relative_to(here) if p.is_relative_to(here) else p) for p in paths)
