"""Frames and plots show the episode."""

import pickle

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.envs import plots
from dpsgym.envs.recording import Recorder
from tests.helpers.episodes import make, random_actions


@pytest.mark.parametrize(("name", "mode"), [("CounterFlowPFR", "rgb_array"), ("Slab", "human")])
def test_frames_change_as_the_episode_runs(name, mode):
    env = make(name, render_mode=mode)
    frames = []
    env.reset(seed=0)
    for _ in range(2):
        env.step(env.action_space.high)
        frames.append(env.render())
    twin = pickle.loads(pickle.dumps(env))
    if mode == "human":
        assert frames == [None, None]
    else:
        assert (frames[0].shape, frames[0].dtype) == ((320, 640, 3), np.uint8)
        assert (frames[0] != frames[1]).any()
        assert twin.render().shape == frames[1].shape
    env.close()


def test_frames_cost_nothing_until_one_is_asked_for_and_then_show_the_past(monkeypatch):
    env = make("HotSpotReactor", render_mode="rgb_array")
    monkeypatch.setattr(Recorder, "record", lambda _: pytest.fail("recorded"))
    env.reset(seed=0)
    outputs = [env.step(action)[4]["outputs"] for action in random_actions(env, 5)]
    monkeypatch.undo()
    assert env.render().std() > 0
    outputs.append(env.step(np.zeros(3))[4]["outputs"])
    assert env.unwrapped._display._viewers[0].recorder.history().outputs[1:] == approx(
        np.array(outputs)
    )


def test_a_plot_shows_commands_readings_and_constraints():
    env = make("PFR", scenario="operate", constraints={"Tr": [None, 335]}, duration=2.0)
    run = dpsgym.run_episode(env, dpsgym.make_agent("pid", env))
    axes = plots.history_figure(env.unwrapped.problem, {"pid": run}).axes
    drawn = [[line.get_ydata() for line in axis.lines[-2:]] for axis in axes]
    assert np.array(drawn[:2]) == approx(
        np.array([[run.outputs, run.readings], [run.inputs, run.commands]])[..., 0]
    )
    assert drawn[2][1][-1] == approx(env.unwrapped.profiles().fields["Tr"].max() - 335)
    approach = np.diff(run.inputs[:, 0]) / (run.commands[1:, 0] - run.inputs[:-1, 0])
    assert np.median(approach) == approx(1 - np.exp(-1))
    assert run.readings[2::2, 0] == approx(run.outputs[:-2:2, 0], abs=0.015)
