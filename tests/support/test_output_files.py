"""No command replaces a file of the user's, and a file that is replaced keeps what it is."""

import os
import stat
import sys
import threading
from pathlib import Path

import pytest

from dpsgym._support import files, output_files
from tests.helpers.paths import PIPE_LOGS

pytestmark = pytest.mark.usefixtures("empty_folder")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes or pipes")

REPLAY = f"replay HotWaterPipe {PIPE_LOGS[0]} --column T_in=inlet_water T_out=outlet_water"
FEW = "--agent hold --episodes 2 --seeds validation"


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (f"{REPLAY} --csv", "tuesday.csv"),
        (f"{REPLAY} --plot", "photo.png"),
        ("run Slab --agent hold --csv", "notes.csv"),
        (f"evaluate Slab {FEW} --table", "thesis.tex"),
        ("sweep Slab --agent hold --episodes 2 --vary noise=0,0.01 --csv", "notes.csv"),
        ("export HotWaterPipe --agent dpc --format onnx --out .", "controller.onnx"),
        ("leaderboard Slab --agent hold --episodes 2 --out .", "README.md"),
    ],
)
def test_a_command_replaces_only_what_it_wrote_itself(cli, command, name):
    arguments = command.split() if command.endswith(" .") else [*command.split(), name]
    Path(name).write_text("mine")
    status, _, errors = cli(*arguments)
    assert (status, Path(name).read_text()) == (2, "mine")
    assert f"{name} exists" in errors
    Path(name).unlink()
    assert (cli(*arguments)[0], cli(*arguments)[0]) == (0, 0)


def test_a_table_that_was_edited_is_the_users():
    path = Path("table.csv")
    output_files.write_text(path, "first")
    output_files.write_text(path, "second")
    path.write_text("second, with a remark")
    with pytest.raises(ValueError, match="may be your own"):
        output_files.write_text(path, "third")
    assert [entry.name for entry in Path().iterdir()] == ["table.csv"]


@posix_only
def test_a_private_file_stays_private():
    path = Path("state.json")
    path.touch(0o600)
    with files.replacing(path) as draft:
        draft.write_text("new")
        assert stat.S_IMODE(draft.stat().st_mode) == 0o600
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o600)


@posix_only
def test_a_named_pipe_is_written_to_and_stays():
    path = Path("pipe")
    os.mkfifo(path)
    received = []
    reader = threading.Thread(target=lambda: received.append(path.read_text()), daemon=True)
    reader.start()
    output_files.write_text(path, "through")
    reader.join(10)
    assert (received, path.is_fifo()) == (["through"], True)
