"""Verify a sample of the published rows under another BLAS kernel, as another machine would.

OPENBLAS_CORETYPE=Nehalem python benchmarks/other_machine.py
"""

import random
import sys
from pathlib import Path

import threadpoolctl

import dpsgym

RESULTS = Path(__file__).parents[1] / "leaderboards/results"
ROWS = 32

if __name__ == "__main__":
    chosen = random.Random(0).sample(sorted(RESULTS.glob("*/*/*.json")), ROWS)
    held = 0
    for path in chosen:
        verdict = dpsgym.verify(path, jobs=None)
        held += verdict.holds
        print(path.relative_to(RESULTS), verdict.holds, verdict.reason, flush=True)
    kernels = {library.get("architecture") for library in threadpoolctl.threadpool_info()}
    print(f"{held} of {len(chosen)} hold, under the kernels {kernels}")
    sys.exit(held < len(chosen))
