"""Reading and writing files, so that no run leaves half of one, or writes over another's."""

import contextlib
import json
import os
import stat
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeAlias

import filelock
import numpy as np
from numpy.typing import NDArray

from dpsgym._support.digests import digest

MAX_UNPACKED = 256 * 2**20  # bytes; this keeps a small archive from filling the memory

# A JSON object that is read from a file or written to one. Whoever reads it checks its entries.
Json: TypeAlias = dict[str, Any]


@contextlib.contextmanager
def replacing(path: Path, *, is_precious: bool = True) -> Iterator[Path]:
    """Yield a draft's path, and move the draft to `path` if the block ends without an error.

    A precious file is flushed to the disk first, since a power cut could otherwise leave it empty.
    A file that is replaced keeps its permissions. A pipe or a device is written to, and stays.
    """
    if path.exists() and not (path.is_file() or path.is_dir()):
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, path.name)
            yield draft
            path.write_bytes(draft.read_bytes())
        return
    path = path.resolve()  # so that a symbolic link stays one
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.{threading.get_ident()}.{path.name}")
    mode = stat.S_IMODE(path.stat().st_mode) if path.is_file() else None
    try:
        if mode is not None:
            draft.touch(0o600)  # Nobody else may read the draft of what may be a private file.
        yield draft
        if is_precious:
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
        if mode is not None:
            draft.chmod(mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: Path, doing: str | None = None) -> Iterator[None]:
    """Hold a lock that keeps other commands from a file or folder.

    A short job leaves out `doing`, and waits for the lock. A long job says what it is doing, and
    gets a ValueError at once if another command holds the lock.
    """
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    lock_path = path / ".lock" if path.is_dir() else path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(lock_path)
    try:
        held = lock.acquire(blocking=doing is None)
    except filelock.Timeout:
        raise ValueError(
            f"Another command is {doing} {path}. Wait for it, or choose another folder with --out."
        ) from None
    with held:
        yield


def read_json(path: Path, advice: str) -> Json:
    """Return the JSON object in a file, which may have any encoding that JSON allows.

    If the file is missing or damaged, raise a ValueError that ends with the `advice`.
    """
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is missing or damaged ({error}). {advice}") from error
    return content


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, with text in UTF-8 and Unix line endings."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_generated(sources: Mapping[Path, str], comment: str) -> None:
    """Write source files by path, unless a person has written or changed any of them.

    Each file starts with a digest of its code, by which a later edit is noticed. `comment` is the
    mark that starts a comment in the files' language.
    """

    def marked(code: str) -> str:
        return f"{comment} From dpsgym, which never replaces an edited file. {digest(code)}\n{code}"

    for path in filter(Path.is_file, sources):
        old_text = path.read_text(encoding="utf-8", errors="replace")
        _header, _, old_code = old_text.partition("\n")
        if old_text != marked(old_code):
            raise ValueError(f"{path} was written or edited by hand. Move it, or save elsewhere.")
    for path, code in sources.items():
        write_text(path, marked(code))


def write_json(path: Path, content: object, indent: int | None = 1) -> None:
    """Replace a file in one step, with strict JSON, which has no NaN or infinity."""
    write_text(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def read_arrays(path: str | Path) -> dict[str, NDArray[Any]]:
    """Return the arrays of an `.npz` file by name. Any damage, or a pickle, is a ValueError."""
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked_size = sum(member.file_size for member in archive.infolist())
        if unpacked_size > MAX_UNPACKED:
            raise ValueError(f"it unpacks to over the limit of {MAX_UNPACKED // 2**20} MiB")
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, EOFError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{type(error).__name__}: {error}") from error


def check_format(what: str, content: object, newest: int) -> None:
    """Refuse content that has no format version, or one from a later dpsgym."""
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} is damaged: it has no format version.")
    if version > newest:
        raise ValueError(
            f"{what} has format {version}, and this dpsgym reads up to {newest}. Upgrade dpsgym."
        )


def as_plain(value: object) -> object:
    """Return a NumPy value in Python's types, and anything else as text, for `json.dumps`."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
