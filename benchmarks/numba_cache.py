"""What numba's own cache does with damaged files, which is why dpsgym keeps one of its own."""

import os
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

SCRIPT = """
import numba
print(numba.njit(cache=True)(lambda x: x * 1234.5)(2.0))
"""
FACTOR = struct.pack("d", 1234.5)
DAMAGE = {
    "no damage": ("nbc", lambda content: content),
    "truncated code": ("nbc", lambda content: content[:500]),
    "an empty index": ("nbi", lambda content: b""),
    "one changed byte": ("nbc", lambda c: c.replace(FACTOR, FACTOR[:5] + b"\0" + FACTOR[6:], 1)),
}


def last_line(script):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(script.parent)}
    ran = subprocess.run([sys.executable, script], env=variables, capture_output=True, text=True)
    return (ran.stdout or ran.stderr or f"exit code {ran.returncode}").splitlines()[-1]


if __name__ == "__main__":
    for what, (suffix, damage) in DAMAGE.items():
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, "script.py")
            script.write_text(SCRIPT)
            last_line(script)
            (path,) = Path(folder).rglob(f"*.{suffix}")
            path.write_bytes(damage(path.read_bytes()))
            print(f"{what:18} 2 * 1234.5 gives {last_line(script)}")
