"""What a new process loads, and the cache that it starts from."""

import json
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from support import make

import dpsgym
from dpsgym import cache
from dpsgym.analysis import steady_table
from dpsgym.solvers.native import stored
from dpsgym.solvers.native.jit import kernel


def modules_after(script):
    script += "; import json, sys; print(json.dumps(list(sys.modules)))"
    return set(json.loads(subprocess.check_output([sys.executable, "-c", script])))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DPSGYM_CACHE", str(tmp_path))
    return tmp_path


def test_importing_the_package_loads_neither_sympy_nor_numba():
    assert not modules_after("import dpsgym") & {"sympy", "numba", "torch"}


def test_a_warm_start_loads_neither_the_compiler_nor_scipy():
    make("CounterFlowPFR").reset()
    loaded = modules_after(
        "import dpsgym, gymnasium; gymnasium.make('dps/CounterFlowPFR-v0').reset()"
    )
    assert "numba" in loaded
    assert not loaded & {"numba.np.linalg", "scipy.linalg", "matplotlib"}


def plus_one(value):
    return value + 1


def compilations():
    compiled = kernel(plus_one)
    assert (compiled(1), compiled(0.5)) == (2, 1.5)
    return len(compiled.stats.cache_misses)


def test_a_kernel_is_compiled_again_only_if_its_file_is_damaged(folder):
    assert [compilations(), compilations()] == [2, 0]
    first, _ = folder.iterdir()
    first.write_bytes(first.read_bytes()[:-1])
    assert [compilations(), compilations()] == [1, 0]


def test_a_changed_constant_is_not_served_stale(folder, monkeypatch):
    compilations()
    monkeypatch.setitem(globals(), "IMPORTED_CONSTANT", 3)
    monkeypatch.delitem(stored._source_hashes, __name__)
    assert compilations() == 2


def test_a_cache_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setenv("DPSGYM_CACHE", str(folder / "file"))
    assert [compilations(), compilations()] == [2, 2]
    assert cache.read("anything") is None


def test_a_stored_table_of_steady_states_follows_the_parameters(request):
    nominal, ranges = dpsgym.find_benchmark("HeatExchanger").plant, ((2.0, 5.0),)
    dpsgym.steady_state(nominal, inputs=1.0)  # compiled into the usual cache
    folder = request.getfixturevalue("folder")
    for jacket in (10.0, 12.0, 10.0, 10.0):
        steady_table.steady_table.cache_clear()
        table = steady_table.steady_table(nominal.with_parameters({"Tj": jacket}), ranges)
        exact = -1 / np.log(1 - np.linspace(2, 5, steady_table.SIZE) / jacket)
        assert [state.inputs[0] for state in table.states] == approx(exact, rel=1e-7)
    assert len(list(folder.glob("*.table"))) == 1
