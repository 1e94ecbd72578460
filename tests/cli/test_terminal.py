"""The commands print cleanly to any terminal or pipe, and a mistake gets one line."""

import io
import subprocess
import sys

import pytest

from dpsgym.cli import main


def test_a_table_ends_quietly_at_a_closed_pipe():
    command = [sys.executable, "-m", "dpsgym", "check", "Slab"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate CounterFlowPRF --agent pi", "Did you mean 'CounterFlowPFR'"),
        ("evaluate PFR --agent pdi", "Did you mean 'pi"),
        ("evaluate PFR --agent pi --scenario papr", "Did you mean 'paper'"),
        ("evaluate PFR --agent pi --set episodes=3", "Unknown keyword"),
        ("evaluate PFR --agent pi --episodes 0", "from 1 to the limit"),
        ("evaluate PFR --agent missing.py:Agent", "There is no file"),
        ("evaluate PFR --agent missing.npz", "does not exist"),
        ("run PFR --agent modal", "Try: "),
        ("run PFR --agent pi --setting gian=1", "Did you mean 'gain'"),
        ("run PFR --agent pi --preset paper", "Unknown preset"),
        ("run PFR --agent hold --plot plot.docx", "format of a picture"),
        ("train PFR --algo dqn", "Choose from: ppo, sac"),
        ("check plant.py", "Say which plant"),
        ("verify nothing.json", "cannot be read"),
        ("reproduce table-4.4", "Did you mean"),
    ],
)
def test_a_mistake_gets_one_line_and_no_traceback(cli, arguments, message):
    status, _, errors = cli(*arguments.split())
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors


@pytest.mark.parametrize(
    ("encoding", "command", "saved"),
    [
        ("cp932", "evaluate Slab --agent hold --episodes 1 --save out", "results/Slab/operate"),
        ("cp1252", "reproduce reactor-mpc --out out", "index.md"),
    ],
)
def test_output_survives_any_encoding(encoding, command, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(command.split()) == 0
    stream.flush()
    assert b"hold" in stream.buffer.getvalue()
    assert (tmp_path / "out" / saved).exists()
