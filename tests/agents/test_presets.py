"""A preset serves only its own agent, plant and scenario, and the tuned ones are shipped."""

import json

import pytest

import dpsgym
from dpsgym.agents.applicability import fitting_agents
from dpsgym.agents.finding import find_agent
from dpsgym.agents.presets import PresetLibrary
from dpsgym.experiments.search_spaces import search_space
from dpsgym_baselines.reduced import moc_adp
from tests.helpers.catalogue import HARD, TUNED
from tests.helpers.episodes import make

UNTUNED = "lqg", "backstepping"  # which have no presets for track and robust
# No tuning of these beats `hold` in every scenario, so where none does, none is shipped.
LOSING = {
    "MeltSpinning": ("pi", "pid"),
    "Crystalliser": ("pi", "pid"),
    "SolarField": ("dmc", "fd-mpc"),
}


def test_a_preset_of_another_plant_or_agent_is_refused(tmp_path):
    dpsgym.tune("PFR", "pi", trials=1, episodes=1, out=tmp_path)
    path = tmp_path / "PFR-operate-pi.json"
    with pytest.raises(ValueError, match="tuned for pi, not pid"):
        dpsgym.make_agent("pid", make("PFR", "operate"), str(path))
    record = json.loads(path.read_text())
    for content in (record, {key: part for key, part in record.items() if key != "tuned_for"}):
        path.write_text(json.dumps(content))
        with pytest.raises(ValueError, match="tuned for PFR, not Slab"):
            dpsgym.make_agent("pi", make("Slab", "operate"), str(path))


def test_shift_takes_operates_presets_and_neither_takes_tracks(tmp_path):
    (tmp_path / "p.json").write_text("{}")
    library = PresetLibrary(tmp_path / "p.json")
    track, operate, shift = (
        make("Slab", scenario=s).unwrapped.problem for s in ("track", "operate", "shift")
    )
    library.store("pi", track, {"settings": {"gain": 1}})
    assert library.find("pi", shift) is None
    library.store("pi", operate, {"settings": {"gain": 2}})
    assert [library.find("pi", p)["settings"]["gain"] for p in (track, shift)] == [1, 2]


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
            for preset in presets:  # which may keep autotuned settings that are not searched
                assert preset["settings"].keys() <= {*find_agent(agent).settings_type.names()}


@pytest.mark.parametrize("name", ["CounterFlowPFR", "FixedBed", "DoublePipe"])
@pytest.mark.parametrize("scenario", ["track", "robust", "operate"])
def test_the_cost_to_go_of_each_tuned_preset_is_shipped(name, scenario):
    agent = dpsgym.make_agent("moc-adp", make(name, scenario=scenario))
    assert (moc_adp.SHIPPED / f"{agent.model.name}.npz").exists()
