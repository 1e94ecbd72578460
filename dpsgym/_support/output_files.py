"""Saving tables, pictures and models, without ever replacing a file of the user's.

Such a file has no place for a mark. So the cache keeps a digest of each one that is written, and a
file may be replaced only while its content is one of those. An edited file is the user's.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from dpsgym._support import cache, files


def _record_of(path: Path) -> Path:
    with path.open("rb") as file:
        return cache.folder() / "written" / hashlib.file_digest(file, "sha256").hexdigest()


def adopt(path: Path) -> None:
    """Record that a file, as it is now, was written by dpsgym. A missing file is passed over."""
    with contextlib.suppress(OSError):
        record = _record_of(path)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()


def check_replaceable(path: Path) -> None:
    """Raise a ValueError if the path holds a file that dpsgym is not known to have written."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file to save.")
    if path.is_file() and path.stat().st_size and not _record_of(path).exists():
        raise ValueError(
            f"{path} exists, and may be your own. Move or delete it, or choose another name."
        )


def adopt_folder(page: Path, mark: str, paths: Sequence[Path]) -> None:
    """Check at once that all the files of a generated folder may be replaced.

    Such a folder may come from another machine. They are all ours if its `page` has the `mark`.
    """
    is_ours = page.is_file() and mark.encode() in page.read_bytes()
    for path in paths:
        if is_ours:
            adopt(path)
        check_replaceable(path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft's path as `files.replacing` does, but never replace a file of the user's."""
    with files.replacing(path) as draft:
        yield draft
        adopt(draft)  # first, so that a file with this very content counts as ours
        check_replaceable(path)


def write_text(path: Path, text: str) -> None:
    """Write text as `files.write_text` does, but refuse to replace a file of the user's."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
