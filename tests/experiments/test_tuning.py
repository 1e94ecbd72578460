"""A search goes by the loss, resumes where it stopped, and keeps no failed result."""

import json
from typing import ClassVar

import numpy as np
import optuna
import pytest

import dpsgym
from dpsgym.experiments import evaluation
from tests.helpers.episodes import make
from tests.helpers.own_agents import Still
from tests.helpers.paths import ROOT

AGENT = f"{ROOT}/examples/own_agent.py:Integrator"
SMALL = {"trials": 10, "episodes": 2, "duration": 0.8}


def trials(folder):
    (path,) = folder.glob("*.json")
    return json.loads(path.read_text())["trials"]


class Jumpy:
    """Its chatter costs nothing in ISM, since it is too fast for the plant."""

    search_space = staticmethod(lambda problem: {"chatter": [0.0, 0.5]})

    def __init__(self, problem, chatter=0.5):
        self.problem = problem
        self.chatter = chatter

    def reset(self):
        self.sign = 1

    def act(self, obs):
        self.sign *= -1
        return obs[2:3] * (0.5 if self.chatter else 0.3) + self.sign * self.chatter


def test_an_interrupted_search_goes_on_where_it_stopped(tmp_path, monkeypatch):
    used = []
    real = evaluation.play

    def play(env, keywords, recipe, seeds, *_):
        used.extend(seeds)
        if len(used) == 10:
            raise KeyboardInterrupt
        return real(env, keywords, recipe, seeds)

    whole = dpsgym.tune("Slab", AGENT, out=tmp_path / "whole", **SMALL)
    monkeypatch.setattr(evaluation, "play", play)
    with pytest.raises(KeyboardInterrupt):
        dpsgym.tune("Slab", AGENT, out=tmp_path / "cut", **SMALL)
    assert len(trials(tmp_path / "cut")) == 4
    assert dpsgym.tune("Slab", AGENT, out=tmp_path / "cut", **SMALL) == whole
    assert trials(tmp_path / "cut") == trials(tmp_path / "whole")
    # The trial that was cut is run twice, and one saved trial is replayed.
    assert sum(seed < 2_000_000 for seed in used) == 24
    assert 2_000_000 <= max(used) < 3_000_000
    isms = [trial["ism"] for trial in trials(tmp_path / "whole")]
    assert min(isms) < isms[0]
    (path,) = (tmp_path / "whole").glob("*.json")
    assert dpsgym.make_agent(AGENT, make("Slab"), str(path)).gain == whole.get("gain", 1.0)
    with pytest.raises(ValueError, match="holds a search of another"):
        dpsgym.tune("Slab", AGENT, out=tmp_path / "cut", **SMALL | {"episodes": 3})


def test_an_agent_with_no_search_space_is_told_how_to_have_one(tmp_path):
    with pytest.raises(ValueError, match="Give its class a search_space"):
        dpsgym.tune("Slab", "hold", out=tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_typed_preset_is_read_in_any_editors_encoding(tmp_path, encoding):
    path = tmp_path / "mine.json"
    path.write_text('{"settings": {"gain": 2.5}}\r\n', encoding=encoding)
    assert dpsgym.make_agent(AGENT, make("Slab"), str(path)).gain == 2.5


def test_a_search_with_tuples_and_numpy_numbers_resumes_as_if_never_stopped(tmp_path):
    class Picky(Still):
        search_space: ClassVar = {
            "pair": [(0.1, 0.2), (0.3, 0.1)],
            "count": (np.int64(1), np.int64(9)),
            "sign": list(np.array([-1, 1])),
        }

        def __init__(self, problem, pair=(0.0, 0.0), count=1, sign=1):
            assert (type(pair), type(count)) == (tuple, int)
            super().__init__(problem, sign * sum(pair) / count)

    def search(folder, trials):
        return dpsgym.tune("Slab", Picky, trials=trials, episodes=1, out=tmp_path / folder)

    search("parts", 4)
    assert search("parts", 10) == search("whole", 10) == search("parts", 10)
    record = json.loads((tmp_path / "parts/Slab-operate-Picky.json").read_text())
    assert all(trial["loss"] for trial in record["trials"])


def test_tuning_goes_by_the_loss(tmp_path):
    assert dpsgym.tune(
        "Slab", Jumpy, scenario="track", trials=6, episodes=2, out=tmp_path, move_penalty=1
    ) == {"chatter": 0.0}
    trials = json.loads(next(tmp_path.glob("*.json")).read_text())["trials"]
    assert min(trials, key=lambda trial: trial["ism"])["settings"] != {"chatter": 0.0}


def test_the_sampler_is_told_what_optunas_versions_differ_in(monkeypatch, tmp_path):
    told = []
    sampler = optuna.samplers.TPESampler
    monkeypatch.setattr(optuna.samplers, "TPESampler", lambda **k: told.append(k) or sampler(**k))
    dpsgym.tune("Slab", "pi", trials=2, episodes=1, out=tmp_path)
    assert told[0].items() >= {"multivariate": True, "constant_liar": True}.items()
