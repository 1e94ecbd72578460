"""A saved score belongs to one task and one agent, and goes stale when the agent changes."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

import dpsgym
from dpsgym.agents.finding import find_agent
from dpsgym.experiments import folders
from dpsgym.results.standings import standings
from tests.helpers.agent_files import own_agent

AGENT = """
import json, os
import numpy as np
import dpsgym

class Reader:
    knows = "sensors"

    def __init__(self, problem, seed=0):
        with open("weights.json") as file:
            self.action = np.array([json.load(file) + float(os.environ["UNSEEN"]) + seed / 10])

    def reset(self):
        pass

    def act(self, obs):
        return self.action

seeded = dpsgym.with_seeds(lambda problem, seed: Reader(problem, seed), range(2))
"""
SMALL = {"scenarios": ["track"], "episodes": 2, "jobs": None}


@pytest.mark.slow
def test_agents_of_one_name_get_two_files_and_two_rows(cli, tmp_path):
    agents = [own_agent(tmp_path / f"v{k}", k / 4) for k in (1, 2)]
    agents += [own_agent(tmp_path / "v3", 0.75, "PI"), "pi"]
    for agent in (*agents, *agents):
        assert cli("evaluate", "Slab", "--agent", agent, "--episodes", 2, "--save", "a")[0] == 0
    request = {"envs": ["Slab"], "scenarios": ["operate"], "episodes": 2, "jobs": None}
    for folder, count in (("a", 0), ("b", 4)):
        board = dpsgym.leaderboard(folder, agents=agents, **request)
        assert len({path.name.casefold() for path in Path(folder).glob("results/*/*/*")}) == 4
        assert len({r.ism for r in board.results}) == len({r.agent for r in board.results}) == 4
        assert (len(board.ran), board.notes) == (count, [])


@pytest.mark.parametrize(
    ("change", "departures"),
    [
        (lambda: gym.make("dps/Slab-v0", max_episode_steps=20), "TimeLimit(max_episode_steps=20)"),
        (
            lambda: gym.wrappers.RescaleAction(gym.make("dps/Slab-v0"), -2, 2),
            "RescaleAction(min_action=-2",
        ),
        (lambda: gym.Wrapper(gym.make("dps/Slab-v0")), "Wrapper()"),
        (lambda: gym.make("dps/Slab-v0", noise=0.05), "noise=0.05"),
    ],
)
def test_another_task_is_kept_and_shown_but_not_ranked(change, departures, tmp_path):
    (other,), (own,) = (
        dpsgym.evaluate(e, "pi", episodes=3) for e in (change(), gym.make("dps/Slab-v0"))
    )
    assert (own.departures, other.departures[: len(departures)]) == ("", departures)
    assert other.env_fingerprint != own.env_fingerprint
    assert folders.published_like(own)
    assert not folders.published_like(other)
    assert [row.rank_text for row in standings([other, own])] == ["1", ""]
    path = folders.submit(tmp_path, other)
    assert dpsgym.verify(path, jobs=None).holds == bool(other.keywords)
    request = {"envs": ["Slab"], "scenarios": ["operate"], "episodes": 3, "jobs": None}
    board = dpsgym.leaderboard(tmp_path, agents=["pi"], **request)
    assert [[r.ism for r in part] for part in (board.results, board.others)] == [
        [own.ism],
        [other.ism],
    ]
    assert board.notes == []
    assert departures in (tmp_path / "index.html").read_text(encoding="utf-8")
    assert folders.submit(tmp_path, other) != path == folders.submit(tmp_path, own)


@pytest.mark.parametrize("name", ["Reader", "seeded"])
def test_a_score_is_run_again_or_left_out_once_its_agent_would_act_otherwise(
    name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNSEEN", "0")
    Path("agent.py").write_text(AGENT)
    Path("weights.json").write_text("0.1")

    def board(agents=(f"agent.py:{name}",)):
        request = {"envs": ["Slab"], "scenarios": ["operate"], "episodes": 2, "jobs": None}
        return dpsgym.leaderboard("board", agents=agents, **request)

    (first,) = board().ran
    assert (first.knows, board().ran) == ("sensors", [])
    Path("weights.json").write_text("0.5")
    (second,) = board().ran
    assert second.loss != first.loss
    monkeypatch.setenv("UNSEEN", "0.2")
    (third,) = board().ran
    assert third.loss != second.loss
    Path("agent.py").write_text(AGENT + "# edited")
    assert "agent.py has changed" in board([]).notes[0]


DECLARING = """
class Declaring(Agent):
    @classmethod
    def source_files(cls, problem):
        return [config.__file__, sys.modules["levels.one"].__file__]
"""


@pytest.mark.parametrize("name", ["Agent", "Declaring"])
def test_a_changed_import_is_caught_by_the_replay_and_if_declared_by_its_digest(name, tmp_path):
    own_agent(tmp_path / "own", 0.25, top="import config, sys")
    with (tmp_path / "own/agent.py").open("a") as file:
        file.write(DECLARING)
    agent = f"{tmp_path}/own/agent.py:{name}"

    def board(agents):
        return dpsgym.leaderboard(tmp_path / "board", envs=["Slab"], agents=agents, **SMALL)

    (first,) = board([agent]).ran
    (saved,) = (tmp_path / "board").glob("results/*/*/*.json")
    assert (board([agent]).ran, dpsgym.verify(saved, agent=agent, jobs=None).holds) == ([], True)
    (tmp_path / "own/levels/one.py").write_text("LEVEL = 0.5")
    assert not dpsgym.verify(saved, agent=agent, jobs=None).holds
    assert any("one.py has changed" in note for note in board([]).notes) == (name == "Declaring")
    (second,) = board([agent]).ran
    assert second.loss != first.loss


TUNABLE = """
class Tunable(Agent):
    search_space = {"scale": (0.5, 1.0)}

    def __init__(self, problem, scale=1.0):
        self.action = np.full(1, scale * config.LEVEL, np.float32)
"""


@pytest.mark.parametrize("is_of_format_2", [False, True])
def test_a_search_goes_on_until_a_file_that_its_agent_imports_changes(is_of_format_2, tmp_path):
    own_agent(tmp_path / "own", 0.25)
    with (tmp_path / "own/agent.py").open("a") as file:
        file.write(TUNABLE)
    path = tmp_path / "Slab-operate-Tunable.json"

    def search(trials):
        agent = f"{tmp_path}/own/agent.py:Tunable"
        dpsgym.tune("Slab", agent, trials=trials, episodes=1, out=tmp_path)
        return json.loads(path.read_text())

    record = search(2)
    if is_of_format_2:  # whose fingerprint of the agent covered its imports too
        identity = record["identity"] | {"agent": "0123456789abcdef"}
        path.write_text(json.dumps(record | {"format": 2, "identity": identity}))
    assert search(3)["trials"][:2] == record["trials"]
    (tmp_path / "own/levels/one.py").write_text("LEVEL = 0.5")
    with pytest.raises(ValueError, match="holds a search of another"):
        search(4)


def test_raising_a_revision_makes_that_agents_rows_and_searches_stale(tmp_path, monkeypatch):
    def ran():
        outcome = dpsgym.leaderboard(tmp_path, envs=["Slab"], agents=["hold", "pi"], **SMALL)
        return [result.agent for result in outcome.ran]

    assert (ran(), ran()) == (["hold", "pi"], [])
    dpsgym.tune("Slab", "pi", trials=1, episodes=1, out=tmp_path)
    revision = find_agent("pi").revision
    monkeypatch.setattr(find_agent("pi"), "revision", revision + 1)
    assert (
        f"revision {revision}"
        in dpsgym.verify(tmp_path / "results/Slab/track/pi.json", jobs=None).reason
    )
    assert (ran(), ran()) == (["pi"], [])
    with pytest.raises(ValueError, match="holds a search of another"):
        dpsgym.tune("Slab", "pi", trials=2, episodes=1, out=tmp_path)


@pytest.mark.parametrize("name", dpsgym.agent_names())
def test_every_built_in_agent_keeps_a_revision_of_its_own(name):
    assert vars(find_agent(name))["revision"] >= 1
