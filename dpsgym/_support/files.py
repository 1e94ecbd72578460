"""Reading and writing files, so that no run leaves half of one, or writes over another's."""

import contextlib
import json
import os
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

MAX_UNPACKED = 256 * 2**20

# An object read from a file or bound for one. Its reader checks its entries.
Json: TypeAlias = dict[str, Any]


@contextlib.contextmanager
def replacing(path: Path, *, is_precious: bool = True) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once the block ends without error."""
    path = path.resolve()  # so that a symbolic link stays one
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.{threading.get_ident()}.{path.name}")
    try:
        yield draft
        if is_precious:  # or a power cut could leave the new name empty
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: Path, doing: str | None = None) -> Iterator[None]:
    """Keep other commands from a file or folder. A long job says what it is `doing`, and is then
    refused if another holds it, where a short one waits."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(
        path / ".lock" if path.is_dir() else path.with_name(f".{path.name}.lock")
    )
    try:
        held = lock.acquire(blocking=doing is None)
    except filelock.Timeout:
        raise ValueError(
            f"Another command is {doing} {path}. Wait for it, or choose another folder with --out."
        ) from None
    with held:
        yield


def read_json(path: Path, advice: str) -> Json:
    """An object, in any encoding that JSON allows."""
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is missing or damaged ({error}). {advice}") from error
    return content


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_generated(sources: Mapping[Path, str], comment: str) -> None:
    """Write source files, unless a person has written or changed any of them."""

    def marked(code: str) -> str:
        return f"{comment} From dpsgym, which never replaces an edited file. {digest(code)}\n{code}"

    for path in filter(Path.exists, sources):
        old = path.read_text(encoding="utf-8", errors="replace")
        if old != marked(old.partition("\n")[2]):
            raise ValueError(f"{path} was written or edited by hand. Move it, or save elsewhere.")
    for path, code in sources.items():
        write_text(path, marked(code))


def write_json(path: Path, content: object, indent: int | None = 1) -> None:
    write_text(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def read_arrays(path: str | Path) -> dict[str, NDArray[Any]]:
    """All of an `.npz` file that holds no pickle. Whatever is wrong with it is a ValueError."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise ValueError(f"it unpacks to over the limit of {MAX_UNPACKED >> 20} MiB")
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
    return value.tolist() if hasattr(value, "tolist") else str(value)
