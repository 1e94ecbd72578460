"""A new process imports only what it needs, and the core does not know the baselines."""

import json
import os
import subprocess
import sys

from tests.helpers.episodes import make
from tests.helpers.paths import ROOT


def modules_after(script):
    script += "; import json, sys; print(json.dumps(list(sys.modules)))"
    return set(json.loads(subprocess.check_output([sys.executable, "-c", script])))


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, **options
    )


def test_importing_the_package_loads_neither_sympy_nor_numba():
    assert not modules_after("import dpsgym") & {"sympy", "numba", "torch"}


def test_a_warm_start_loads_neither_the_compiler_nor_scipy():
    make("CounterFlowPFR").reset()
    loaded = modules_after(
        "import dpsgym, gymnasium; gymnasium.make('dps/CounterFlowPFR-v0').reset()"
    )
    assert "numba" in loaded
    assert not loaded & {"numba.np.linalg", "scipy.linalg", "matplotlib"}


def test_scoring_loads_neither_scipys_statistics_nor_matplotlib():
    loaded = modules_after("import dpsgym.cli.scores; dpsgym.evaluate('Slab', 'pi', episodes=2)")
    assert not loaded & {"scipy.stats", "matplotlib"}


def test_switching_numba_off_gets_a_clear_error():
    code = "import gymnasium as gym; gym.make('dpsgym:dps/Slab-v0')"
    errors = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stderr
    assert "Unset NUMBA_DISABLE_JIT" in errors


def test_a_script_beside_the_clone_gets_the_package_and_a_star_gets_its_names(tmp_path):
    (tmp_path / "dpsgym").symlink_to(ROOT)
    code = "import sys; from dpsgym import *; print(Field.__name__, 'torch' in sys.modules)"
    assert python(code, cwd=tmp_path).stdout == "Field False\n"


def test_the_core_names_nothing_in_the_baselines():
    above_the_baselines = ("cli", "deploy")
    paths = (ROOT / "dpsgym").rglob("*.py")
    sources = [path for path in paths if path.parent.name not in above_the_baselines]
    assert [path.name for path in sources if b"dpsgym_baselines" in path.read_bytes()] == []
