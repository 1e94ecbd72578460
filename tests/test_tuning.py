import json
from typing import ClassVar

import numpy as np
import pytest
from own_agents import Still
from support import HARD, ROOT, TUNED, make

import dpsgym
from dpsgym.agents.finding import find_agent, fitting_agents
from dpsgym.experiments import evaluation
from dpsgym.experiments.tuning import search_space
from dpsgym_baselines.reduced import moc_adp

AGENT = f"{ROOT}/examples/own_agent.py:Integrator"
SMALL = {"trials": 10, "episodes": 2, "duration": 0.8}


def trials(folder):
    (path,) = folder.glob("*.json")
    return json.loads(path.read_text())["trials"]


def test_an_interrupted_search_goes_on_where_it_stopped(tmp_path, monkeypatch):
    used = []
    real = evaluation.play

    def play(env, keywords, recipe, seeds, _):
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
    assert sum(seed < 2_000_000 for seed in used) == 22  # only the trial that was cut is run twice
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


UNTUNED = "lqg", "backstepping"  # which have no presets for track and robust
# No tuning of these beats `hold` in every scenario, so where none does, none is shipped.
LOSING = {
    "MeltSpinning": ("pi", "pid"),
    "Crystalliser": ("pi", "pid"),
    "SolarField": ("dmc", "fd-mpc"),
}


@pytest.mark.parametrize("name", TUNED)
def test_every_agent_with_settings_ships_tuned_ones_for_every_scenario(name):
    scenarios = "track", "robust", "paper", "operate", "shift"
    problems = [make(name, scenario=scenario).unwrapped.problem for scenario in scenarios]
    for agent in fitting_agents(problems[0]):
        if search_space(agent, problems[0]) and agent not in (*LOSING.get(name, ()), *UNTUNED):
            presets = [find_agent(agent).presets(problem)["tuned"] for problem in problems]
            track, robust, paper, operate, shift = presets
            assert paper is track is not operate is shift is not robust
            is_reused = name in HARD or agent in ("pid", "dmc")
            assert (track is robust) == (is_reused and (name, agent) != ("HotSpotReactor", "nmpc"))
            for preset in presets:  # which may keep rehearsed defaults that are not searched
                assert preset["settings"].keys() <= {*find_agent(agent).settings_type.names()}


@pytest.mark.parametrize("name", ["CounterFlowPFR", "FixedBed", "DoublePipe"])
@pytest.mark.parametrize("scenario", ["track", "robust", "operate"])
def test_the_cost_to_go_of_each_tuned_preset_is_shipped(name, scenario):
    agent = dpsgym.make_agent("moc-adp", make(name, scenario=scenario))
    assert (moc_adp.SHIPPED / f"{agent.model.name}.npz").exists()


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
