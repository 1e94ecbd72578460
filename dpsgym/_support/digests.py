"""Short hashes, for the keys of caches and the fingerprints of results."""

import hashlib


def digest(*parts: str | bytes) -> str:
    content = b"\0".join(part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(content).hexdigest()[:16]
