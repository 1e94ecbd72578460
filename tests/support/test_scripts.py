"""A user's agent runs with its own modules as they are on disk."""

import importlib
import json
import py_compile
import sys
from pathlib import Path

import pytest

import dpsgym
from tests.helpers.agent_files import own_agent
from tests.helpers.own_agents import Still
from tests.helpers.paths import ROOT

FEW = {"episodes": 2, "seeds": "validation"}


def held(level):
    return dpsgym.evaluate("Slab", Still, settings={"level": level}, **FEW)[0].ism


@pytest.mark.parametrize(("top", "inside"), [("import config", "pass"), ("", "import config")])
@pytest.mark.parametrize("jobs", [None, 1])
def test_each_agent_has_its_own_modules_as_they_are_now(top, inside, jobs, tmp_path):
    one, two = (own_agent(tmp_path / f"v{k}", k / 4, top=top, inside=inside) for k in (1, 2))
    results = dpsgym.evaluate("Slab", [one, two, one], jobs=jobs, **FEW)
    assert [result.ism for result in results] == [held(0.25), held(0.5), held(0.25)]
    assert results[0].sources.keys() == {"agent.py"}
    (tmp_path / "v1/levels/one.py").write_text("LEVEL = 0.750")
    (edited,) = dpsgym.evaluate("Slab", one, jobs=jobs, **FEW)
    assert edited.ism == held(0.75)


def test_a_module_that_the_caller_has_imported_and_changed_is_the_agents_too(tmp_path, monkeypatch):
    agent = own_agent(tmp_path, 0.25)
    for name in ("config", "levels", "levels.one"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("config").LEVEL = 0.5
    assert [dpsgym.evaluate("Slab", agent, **FEW)[0].ism for _ in range(2)] == [held(0.5)] * 2


def test_loading_an_agent_leaves_its_compiled_files_alone(tmp_path):
    agent = own_agent(tmp_path, 0.25)
    compiled = Path(py_compile.compile(str(tmp_path / "config.py")))
    written = compiled.stat().st_mtime_ns
    assert dpsgym.evaluate("Slab", agent, **FEW)[0].ism == held(0.25)
    assert compiled.stat().st_mtime_ns == written


def test_what_an_agents_file_prints_leaves_the_json_clean_and_an_exit_is_an_error(cli, tmp_path):
    request = "evaluate", "Slab", "--episodes", 1, "--json", "--agent"
    status, out, errors = cli(
        *request, own_agent(tmp_path / "a", 0, top="import config; print(77)")
    )
    assert (status, json.loads(out)["env"]) == (0, "Slab")
    assert "77" in errors
    status, _, errors = cli(*request, own_agent(tmp_path / "b", 0, top="raise SystemExit(0)"))
    assert status == 2
    assert "exits while it loads" in errors


def test_a_module_in_the_working_folder_runs_in_a_worker(cli, tmp_path):
    (tmp_path / "my_module.py").write_text(Path(ROOT, "tests/helpers/own_agents.py").read_text())
    importlib.invalidate_caches()
    few = "--episodes", 2, "--seeds", "validation"
    status, out, _ = cli("evaluate", "Slab", "--agent", "my_module:Still", *few, "--json")
    assert (status, json.loads(out)["rows"][0]["ism"]) == (0, held(0))
