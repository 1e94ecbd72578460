"""Short hashes, for the keys of caches and the fingerprints of results."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def digest(*parts: str | bytes) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 hash of the parts."""
    encoded = [part.encode() if isinstance(part, str) else part for part in parts]
    return hashlib.sha256(b"\0".join(encoded)).hexdigest()[:16]


def file_digests(paths: Iterable[str]) -> dict[str, str]:
    """Return the digest of each file as it is now, by its path. A missing file is left out."""
    return {path: digest(Path(path).read_bytes()) for path in paths if Path(path).is_file()}
