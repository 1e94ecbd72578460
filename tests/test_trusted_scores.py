"""A result says what was run, and no agent's score is another's."""

import dataclasses
import importlib
import io
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from own_agents import Still
from pytest import approx
from support import ROOT, make

import dpsgym
from dpsgym.cli import main
from dpsgym.experiments import folders
from dpsgym.results.standings import standings
from dpsgym_baselines.learned import shipped
from dpsgym_baselines.reduced.cost_to_go import CostToGo

FEW = {"episodes": 2, "seeds": "validation"}
AGENT = """
import numpy as np
{top}

class {name}:
    def __init__(self, problem):
        {inside}
        self.action = np.full(1, config.LEVEL, np.float32)

    def reset(self):
        pass

    def act(self, obs):
        return self.action
"""


def own_agent(folder, level, name="Agent", top="import config", inside="pass"):
    folder.mkdir(exist_ok=True)
    (folder / "config.py").write_text(f"from levels.one import LEVEL  # {folder.name}")
    (folder / "levels").mkdir(exist_ok=True)
    (folder / "levels/one.py").write_text(f"LEVEL = {level}")
    (folder / "agent.py").write_text(AGENT.format(name=name, top=top, inside=inside))
    return f"{folder}/agent.py:{name}"


def held(level):
    return dpsgym.evaluate("Slab", Still, settings={"level": level}, **FEW)[0].ism


@pytest.mark.parametrize(("top", "inside"), [("import config", "pass"), ("", "import config")])
@pytest.mark.parametrize("jobs", [None, 1])
def test_each_agent_has_its_own_modules_as_they_are_now(top, inside, jobs, tmp_path):
    one, two = (own_agent(tmp_path / f"v{k}", k / 4, top=top, inside=inside) for k in (1, 2))
    results = dpsgym.evaluate("Slab", [one, two, one], jobs=jobs, **FEW)
    assert [result.ism for result in results] == [held(0.25), held(0.5), held(0.25)]
    assert results[0].sources.keys() == {"agent.py", "config.py", "levels/one.py"}
    (tmp_path / "v1/levels/one.py").write_text("LEVEL = 0.75")
    (edited,) = dpsgym.evaluate("Slab", one, jobs=jobs, **FEW)
    assert edited.ism == held(0.75)
    assert edited.agent_fingerprint != results[0].agent_fingerprint


def test_a_result_has_the_versions_of_what_its_agent_imports(tmp_path):
    agent = own_agent(tmp_path, 0, top="import config, psutil")
    packages = dpsgym.evaluate("Slab", agent, **FEW)[0].machine["packages"]
    assert packages["psutil"] == sys.modules["psutil"].__version__
    assert packages["numpy"] == np.__version__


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
    ("plant", "agent"), [("PFR", "pi"), ("Slab", "nmpc"), ("CatalyticRod", "modal")]
)
def test_threads_give_the_serial_scores(plant, agent):
    def score(_):
        return dpsgym.evaluate(plant, agent, scenario="robust", **FEW)[0].column("ism").tolist()

    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(score, range(4))] == [score(0)] * 4


def test_threads_can_share_a_reduced_model():
    plant = dpsgym.find_benchmark("CatalyticRod").plant
    model = dpsgym.ReducedModel(plant, dpsgym.eigenmodes(plant, 6), 0.5)

    def walk(size):
        return [model.step(np.full(6, size), plant.values()).tolist() for _ in range(300)]

    sizes = [0.001, -0.002, -0.003, -0.004]
    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(walk, sizes)] == [*map(walk, sizes)]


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
    assert [row.rank for row in standings([other, own])] == ["1", ""]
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


@pytest.mark.parametrize(
    ("agent", "built_for", "message"),
    [
        ("oracle", "Slab", "true state"),
        ("pi", "PFR", "another plant"),
        ("sac", "CatalyticRod", "another plant"),
    ],
)
def test_an_agent_that_was_built_for_another_environment_is_refused(agent, built_for, message):
    built = dpsgym.make_agent(agent, make(built_for, "operate"))
    for env in ("Slab", make("Slab", "operate")):
        with pytest.raises(ValueError, match=message):
            dpsgym.evaluate(env, built, **FEW)
    with pytest.raises(ValueError, match=message):
        dpsgym.run_episode(make("Slab", "operate"), built)


def test_a_built_agent_is_scored_on_its_own_environment_and_takes_no_settings():
    env = make("Slab")
    oracle = dpsgym.make_agent("oracle", env)
    own, named = dpsgym.evaluate(env, [oracle, "oracle"], **FEW)
    assert own.ism == named.ism
    with pytest.raises(ValueError, match="built already"):
        dpsgym.evaluate(env, oracle, settings={"moves": 3}, **FEW)


def test_evaluate_runs_every_training_seed_as_the_leaderboard_does():
    (result,) = dpsgym.evaluate("Slab", "sac", episodes=2)
    published = dpsgym.Result.load(ROOT / "leaderboards/results/Slab/operate/sac.json")
    assert result.column("ism") == approx(published.column("ism")[:, :2], rel=1e-4)
    assert result.variants == [{"seed": seed} for seed in range(3)]
    (chosen,) = dpsgym.evaluate("Slab", "sac", episodes=2, settings={"seed": 1})
    assert chosen.column("ism").tolist() == result.column("ism")[1:2].tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="every path there has its colon")
def test_a_policy_is_fingerprinted_whatever_its_path(tmp_path):
    path = tmp_path / "C:runs/mine.npz"
    results = []
    for seed in range(2):
        dpsgym.Policy.load(shipped.FOLDER / f"Slab-track-sac-{seed}.npz").save(path)
        results += dpsgym.evaluate("Slab", str(path), **FEW)
    assert results[0].agent == "mine.npz"
    assert results[0].agent_fingerprint != results[1].agent_fingerprint


@pytest.mark.parametrize(
    ("attributes", "error"),
    [
        ({"learning_curve": np.array([[1, 2.0], [2, 1.0]])}, None),
        ({"operations": np.nan}, None),
        ({"operations": np.float32("inf"), "offline_seconds": np.int64(3)}, None),
        ({"learning_curve": [[1, np.nan]]}, "learning_curve"),
        ({"learning_curve": [1.0, 2.0]}, "learning_curve"),
        ({"validated_on": ("track", np.int64(32))}, None),
        ({"validated_on": "track"}, "validated_on"),
        ({"offline_seconds": np.nan}, "offline_seconds"),
        ({"failures": np.nan}, "NaN"),
    ],
)
def test_an_odd_attribute_costs_at_most_its_own_row(attributes, error, tmp_path):
    odd, plain = dpsgym.evaluate("Slab", [type("Odd", (Still,), attributes), Still], **FEW)
    assert error in odd.error if error else odd.ism == plain.ism
    assert dpsgym.Result.load(folders.submit(tmp_path, odd)).error == odd.error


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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_result_file_reads_as_an_editor_saves_it(encoding, tmp_path):
    source = ROOT / "leaderboards/results/Slab/operate/pi.json"
    (tmp_path / "r.json").write_text(source.read_text(), encoding=encoding, newline="\r\n")
    assert dpsgym.Result.load(tmp_path / "r.json") == dpsgym.Result.load(source)


@pytest.mark.parametrize(
    ("name", "load"), [("cost-to-go.npz", CostToGo.load), ("policy.npz", dpsgym.Policy.load)]
)
def test_damage_anywhere_in_an_archive_is_named_or_harmless(name, load, tmp_path):
    content = (ROOT / "tests/release/f72eb27/files" / name).read_bytes()
    refused = 0
    for place in range(0, len(content), len(content) // 150):
        (tmp_path / name).write_bytes(content[:place] + b"\xff" * 8 + content[place + 8 :])
        try:
            load(tmp_path / name)
        except ValueError as error:
            refused += name in str(error)
    assert refused > 120


@pytest.mark.skipif(sys.platform == "win32", reason="links need special rights there")
def test_saving_through_a_link_keeps_the_link(tmp_path):
    (result,) = dpsgym.evaluate("Slab", "hold", **FEW)
    (tmp_path / "link.json").symlink_to(tmp_path / "real.json")
    dataclasses.replace(result, settings={"limit": np.inf}).save(tmp_path / "link.json")
    assert (tmp_path / "link.json").is_symlink()
    assert dpsgym.Result.load(tmp_path / "real.json").settings == {"limit": np.inf}


@pytest.mark.parametrize(
    ("env", "agent", "keywords", "advice"),
    [
        ("Slab", "pi", {"delay": 1}, "instruments"),
        ("Slab", "pi", {"limits": 1}, "constraints"),
        (["Slab", "all"], "pi", {}, "dpsgym.PLANTS"),
    ],
)
def test_the_advice_fits_the_mistake(env, agent, keywords, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        dpsgym.evaluate(env, agent, **keywords)


def test_a_module_in_the_working_folder_runs_in_a_worker(cli, tmp_path):
    (tmp_path / "my_module.py").write_text(Path(ROOT, "tests/own_agents.py").read_text())
    importlib.invalidate_caches()
    few = "--episodes", 2, "--seeds", "validation"
    status, out, _ = cli("evaluate", "Slab", "--agent", "my_module:Still", *few, "--json")
    assert (status, json.loads(out)["rows"][0]["ism"]) == (0, held(0))


def test_new_exponentials_are_counted():
    track, robust = (
        dpsgym.evaluate("Slab", "nmpc", scenario=scenario, preset="default", **FEW)[0]
        for scenario in ("track", "robust")
    )
    nodes = dpsgym.make_agent("nmpc", make("Slab")).loop.model.grid.intervals + 1
    # On most steps the estimates move, and each rebuild takes over 20 products of matrices.
    assert robust.column("operations").mean() > track.column("operations").mean() + 40 * nodes**3


def test_a_function_of_the_observation_is_told_what_an_agent_is():
    with pytest.raises(ValueError, match=r"reset\(\) and act"):
        dpsgym.make_agent(lambda obs: obs[:1], make("Slab"))
