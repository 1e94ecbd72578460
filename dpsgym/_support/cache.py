"""The folder of things that are slow to work out. Losing it, or any file in it, costs only time."""

import contextlib
import functools
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import platformdirs

from dpsgym._support import files
from dpsgym._support.digests import digest

T = TypeVar("T")


def folder() -> Path:
    return Path(os.environ.get("DPSGYM_CACHE") or platformdirs.user_cache_dir("dpsgym"))


def read(name: str, key: str = "") -> bytes | None:
    """What was written under this name and key, unless it is missing or damaged."""
    try:
        checksum, _, content = (folder() / name).read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if checksum == digest(key, content).encode() else None


def write(name: str, content: bytes, key: str = "") -> None:
    with contextlib.suppress(OSError), files.replacing(folder() / name, is_precious=False) as draft:
        draft.write_bytes(digest(key, content).encode() + b"\n" + content)


class SourceFiles:
    """The Python files in some folders, as they were when this was made."""

    def __init__(self, *places: Path) -> None:
        self._places = places
        self._stamps = _stamps(places)
        self.digest = digest(*(path.read_bytes() for path, _, _ in self._stamps))

    def is_edited(self) -> bool:
        """If so, this process may hold a mix of old and new code, which no digest describes."""
        return _stamps(self._places) != self._stamps


def _stamps(places: Sequence[Path]) -> list[tuple[Path, int, int]]:
    found = [sorted(place.rglob("[!.]*.py")) if place.is_dir() else [place] for place in places]
    statuses = [(path, path.stat()) for paths in found for path in paths]
    return [(path, status.st_mtime_ns, status.st_size) for path, status in statuses]


@functools.cache
def package_source(name: str) -> SourceFiles:
    """Of an imported package or lone module, together with dpsgym's own."""
    module = sys.modules[name]
    places = [*getattr(module, "__path__", [module.__file__]), Path(__file__).parents[1]]
    return SourceFiles(*dict.fromkeys(map(Path, places)))


PACKAGE = package_source("dpsgym")


def remembered(
    name: str, facts: object, work_out: Callable[[], T], code: SourceFiles = PACKAGE
) -> T:
    """From the file of that name, if this code wrote it for the same facts."""
    if code.is_edited():
        return work_out()
    key = digest(repr(facts), np.__version__, code.digest)
    if stored := read(name, key):
        return pickle.loads(stored)
    result = work_out()
    write(name, pickle.dumps(result), key)
    return result
