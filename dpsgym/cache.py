"""The folder of things that are slow to work out. Losing it, or any file in it, costs only time."""

import contextlib
import functools
import os
from pathlib import Path

import platformdirs

from dpsgym import files
from dpsgym.digests import digest


def _folder() -> Path:
    return Path(os.environ.get("DPSGYM_CACHE") or platformdirs.user_cache_dir("dpsgym"))


def read(name: str, key: str = "") -> bytes | None:
    """What was written under this name and key, unless it is missing or damaged."""
    try:
        checksum, _, content = (_folder() / name).read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if checksum == digest(key, content).encode() else None


def write(name: str, content: bytes, key: str = "") -> None:
    with contextlib.suppress(OSError), files.replacing(_folder() / name) as draft:
        draft.write_bytes(digest(key, content).encode() + b"\n" + content)


@functools.cache
def code_digest(*folders: str) -> str:
    """Of the source in some of the package's folders, for keys that an edit should change."""
    paths = [path for name in folders for path in (Path(__file__).parent / name).rglob("*.py")]
    return digest(*(path.read_bytes() for path in sorted(paths)))
