"""A training run's folder is checked before it is used."""

import shutil

import pytest

import dpsgym
from tests.helpers.runs import RUN, SMALL

pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return dpsgym.train("Slab", tmp_path_factory.mktemp("trained"), **SMALL).parent


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("progress.json", None),
        ("policy.npz", None),
        ("progress.json", "{"),
        ("settings.json", "[]"),
    ],
)
def test_a_run_that_lacks_a_file_is_left_as_it_is_and_names_the_file(trained, name, content):
    shutil.copytree(trained, RUN)
    (RUN / name).write_text(content) if content else (RUN / name).unlink()
    before = {path: path.read_bytes() for path in RUN.glob("[!.]*.*")}
    with pytest.raises(ValueError, match=f"{name} is missing"):
        dpsgym.train("Slab", **SMALL)
    assert before == {path: path.read_bytes() for path in RUN.glob("[!.]*.*")}


def test_a_runs_files_read_with_a_byte_order_mark(trained):
    shutil.copytree(trained, RUN)
    for path in RUN.glob("*.json"):
        path.write_text(path.read_text(), encoding="utf-8-sig")
    assert dpsgym.train("Slab", **SMALL).read_bytes() == (trained / "policy.npz").read_bytes()


def test_a_seed_that_was_killed_before_its_first_policy_is_not_left_out_in_silence(trained):
    shutil.copytree(trained, RUN)
    shutil.copytree(trained, "runs/Slab-operate-ppo-1", ignore=shutil.ignore_patterns("policy.*"))
    with pytest.raises(ValueError, match=r"ppo-1 is of a training run that is unfinished"):
        dpsgym.evaluate("Slab", "runs/{plant}-operate-ppo-*/policy.npz")
