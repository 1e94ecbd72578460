"""The wheel works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.helpers.paths import ROOT

PACKAGES = {
    "dpsgym": "dpsgym",
    "dpsgym_baselines": "baselines/dpsgym_baselines",
    "dpsgym_results": "leaderboards/results",
}
SCRIPT = """
import json, sys
import dpsgym, dpsgym_baselines, dpsgym_results
from dpsgym.experiments.folders import published_like
(own,) = dpsgym.evaluate("Slab", "ppo", episodes=2)
print(json.dumps({
    "files": [package.__file__ for package in (dpsgym, dpsgym_baselines, dpsgym_results)],
    "isms": {"own": own.ism} | {result.agent: result.ism for result in published_like(own)},
    "torch": "torch" in sys.modules,
}))
"""


def files_under(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in paths if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    site = tmp_path_factory.mktemp("site")
    for folder in PACKAGES.values():
        shutil.copytree(ROOT / folder, source / folder)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(command, check=True)
    (wheel,) = source.glob("dist/*.whl")
    assert wheel.stat().st_size < 25e6
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    return site


@pytest.mark.parametrize("package", PACKAGES)
def test_the_wheel_has_every_file(unpacked, package):
    assert files_under(unpacked / package) == files_under(ROOT / PACKAGES[package])


def test_the_wheel_scores_a_shipped_policy_without_torch(unpacked, tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(unpacked)},
    )
    seen = json.loads(printed)
    assert all(path.startswith(str(unpacked)) for path in seen["files"])
    assert seen["isms"]["own"] < seen["isms"]["hold"] / 2
    assert not seen["torch"]


def test_a_type_checker_sees_the_lazy_exports(unpacked, tmp_path):
    script = """import dpsgym
reveal_type(dpsgym.evaluate("Slab", ["pi"])[0].ism)
dpsgym.evalute("Slab", "pi")
dpsgym.evaluate("Slab", "pi", episodes="ten")
"""
    (tmp_path / "script.py").write_text(script)
    # Reading every library that the package imports would take most of a minute.
    config = "[mypy]\nfollow_imports = skip\n[mypy-dpsgym.*]\nfollow_imports = normal\n"
    (tmp_path / "mypy.ini").write_text(config)
    command = [sys.executable, "-m", "mypy", "script.py"]
    variables = os.environ | {"PYTHONPATH": str(unpacked)}
    checked = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    revealed, misspelt, mistyped, _ = checked.stdout.splitlines()
    assert revealed.endswith('float"')
    assert 'no attribute "evalute"' in misspelt
    assert '"episodes"' in mistyped
