"""The cache on disk for results that are slow to compute. Losing any of it costs only time.

A file holds a checksum of its key and its content on the first line, and then the content.
"""

import contextlib
import functools
import math
import os
import pickle
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import platformdirs

from dpsgym._support import files
from dpsgym._support.digests import digest

T = TypeVar("T")

MOST_BYTES = 500_000_000  # JAX's compiled code is kept in a folder of its own, with this limit too
_CHECKS_PER_FILLING = 50
# $DPSGYM_CACHE may be a folder that has other files too, and those are never dropped.
_OWN_NAME = re.compile(r"[\w<>]+-[0-9a-f]{16}\.(kernel|table|choice)")
_unchecked_bytes = math.inf  # written since the size was checked. A process checks at first.


def folder() -> Path:
    """Return the cache's folder, which is $DPSGYM_CACHE or else in the user's cache directory."""
    return Path(os.environ.get("DPSGYM_CACHE") or platformdirs.user_cache_dir("dpsgym"))


def read(name: str, key: str = "") -> bytes | None:
    """Return the content stored under this name and key, or None if it is missing or damaged."""
    try:
        checksum, _, content = (folder() / name).read_bytes().partition(b"\n")
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(folder() / name)  # The time of a file's last use decides when it is dropped.
    return content if checksum == digest(key, content).encode() else None


def write(name: str, content: bytes, key: str = "") -> None:
    """Store content under this name and key. A cache that cannot be written to is no error."""
    with contextlib.suppress(OSError), files.replacing(folder() / name, is_precious=False) as draft:
        checksum = digest(key, content).encode()
        draft.write_bytes(checksum + b"\n" + content)
    global _unchecked_bytes
    _unchecked_bytes += len(content)
    if _unchecked_bytes > MOST_BYTES / _CHECKS_PER_FILLING:
        _unchecked_bytes = 0.0
        with contextlib.suppress(OSError):  # Another process may be dropping the same files.
            _drop_oldest()


def _drop_oldest() -> None:
    """Delete the files that have gone unused the longest, until the rest fit in `MOST_BYTES`."""
    stamps = _stamps([path for path in folder().iterdir() if _OWN_NAME.fullmatch(path.name)])
    excess = sum(stamp.size for stamp in stamps) - MOST_BYTES
    for stamp in sorted(stamps, key=lambda stamp: stamp.modified_ns):
        if excess <= 0:
            break
        stamp.path.unlink(missing_ok=True)
        excess -= stamp.size


class _FileStamp(NamedTuple):
    """The facts about a file that change when it is edited."""

    path: Path
    modified_ns: int
    size: int


def _stamps(places: Sequence[Path]) -> list[_FileStamp]:
    """Return the stamps of these files, and of the Python files in these folders."""
    paths = []
    for place in places:
        if place.is_dir():
            paths += sorted(place.rglob("[!.]*.py"))  # hidden files, such as drafts, are left out
        else:
            paths.append(place)
    stamps = []
    for path in paths:
        status = path.stat()
        stamps.append(_FileStamp(path, status.st_mtime_ns, status.st_size))
    return stamps


class SourceFiles:
    """A snapshot of some Python files or folders of them. `digest` is a hash of their content."""

    def __init__(self, *places: Path) -> None:
        self._places = places
        self._stamps = _stamps(places)
        self.digest = digest(*(stamp.path.read_bytes() for stamp in self._stamps))

    def is_edited(self) -> bool:
        """Return whether the files have changed since the snapshot.

        If they have, this process may hold a mix of old and new code, which no digest describes.
        """
        return _stamps(self._places) != self._stamps


@functools.cache
def package_source(name: str) -> SourceFiles:
    """Return the source of an imported package or lone module, together with dpsgym's own."""
    module = sys.modules[name]
    module_places = getattr(module, "__path__", [module.__file__])
    dpsgym_folder = Path(__file__).parents[1]
    places = [Path(place) for place in (*module_places, dpsgym_folder)]
    return SourceFiles(*dict.fromkeys(places))  # each place once, in order


PACKAGE = package_source("dpsgym")


def remembered(
    name: str, facts: object, work_out: Callable[[], T], code: SourceFiles = PACKAGE
) -> T:
    """Return the result of `work_out()`, from the cache if the same code stored it for these facts.

    Args:
        name: the name of the file in the cache.
        facts: everything else that the result depends on. Its `repr` is part of the key.
        code: the source that computes the result. The cache is skipped once that is edited.
    """
    if code.is_edited():
        return work_out()
    key = digest(repr(facts), np.__version__, code.digest)
    stored = read(name, key)
    if stored:
        return pickle.loads(stored)
    result = work_out()
    write(name, pickle.dumps(result), key)
    return result
