"""Freeze the installed dpsgym as a release: python tests/release/freeze.py tests/release/NAME"""

import contextlib
import json
import os
import pkgutil
import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

import gymnasium as gym
import numpy as np
import records

import dpsgym

ROOT = Path(__file__).resolve().parents[2]
OWN_AGENT = "own.py:Proportional"
TRAINING = {"steps": 512, "copies": 8, "batch_size": 32, "hidden": [8], "validations": 4}


def freeze_episodes():
    cases = {
        f"{name} {scenario}": (name, {"scenario": scenario})
        for name in dpsgym.PLANTS
        for scenario in dpsgym.find_benchmark(name).scenarios
    } | records.KEYWORD_CASES
    arrays = {
        f"{label}/{key}": column
        for label, case in cases.items()
        for key, column in records.episode(*case).items()
    }
    np.savez_compressed("episodes.npz", **arrays)
    return cases


def freeze_actions():
    runs = [("track", None), ("robust", None), ("robust", "default"), ("paper", None)]
    arrays = {
        f"{plant['name']} {scenario} {agent} {preset}": records.actions(
            plant["name"], scenario, agent, preset
        )
        for plant in dpsgym.list_plants()
        for agent in plant["agents"]
        for scenario, preset in runs
    }
    np.savez_compressed("actions.npz", **arrays)


def interface():
    env = gym.make("dps/Slab-v0")
    problem, run = env.unwrapped.problem, dpsgym.run_episode(env, dpsgym.make_agent("hold", env))
    steady = dpsgym.steady_state(problem.plant, inputs=0.0)
    solver = dpsgym.Solver(problem.plant, 0.1)
    returned = {
        "environment": env.unwrapped,
        "vector environment": gym.make_vec("dps/Slab-v0"),
        "profiles": env.unwrapped.profiles(),
        "truth": env.unwrapped.truth(),
        "reading": problem.read(env.reset()[0]),
        "sensors": problem.sensors,
        "trajectory": run,
        "figures": run.figures,
        "steady state": steady,
        "grid": solver.grid,
        "rollout": solver.rollout(steady.at(solver.grid.nodes), [0.0]),
    }
    documented = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    agents = {entry.name: entry.value for entry in metadata.entry_points(group="dpsgym.agents")}
    is_agent = {path: hasattr(pkgutil.resolve_name(path), "misfit") for path in documented}
    own = {n for n in dir(dpsgym) if getattr(getattr(dpsgym, n), "__module__", "")[:3] == "dps"}
    paths = [f"dpsgym.{name}" for name in sorted(own)]
    paths += [f"{type(o).__module__}.{type(o).__name__}" for o in returned.values()]
    return {
        "names": dir(dpsgym),
        "import_paths": documented,
        "definitions": {path: records.definition(path) for path in paths},
        "agents": {
            name: {"path": path, "settings": records.arguments(pkgutil.resolve_name(path))}
            for name, path in agents.items()
        },
        "agent_classes": [path for path in documented if is_agent[path] and "Policy" not in path],
        "commands": records.commands(),
    }


def freeze_files():
    """One of each kind, with an unfinished search and unfinished training runs among them."""

    def interrupt(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    shutil.copy(Path(__file__).with_name("own.py"), ".")
    small = {"episodes": 2, "seeds": "validation"}
    keywords = {"scenario": "robust", "noise": 0.01, "move_penalty": 0.5}
    dpsgym.evaluate("PFR", "fd-mpc", preset="default", **small, **keywords)[0].save("result.json")
    dpsgym.evaluate("own.py:tube", OWN_AGENT, **small)[0].save("own-result.json")
    dpsgym.leaderboard("board", envs=["Slab"], agents=["pi", "sac"], episodes=2, jobs=None)
    for page in Path("board").glob("*.*"):
        page.unlink()
    for agent in ("pi", OWN_AGENT):
        dpsgym.tune("Slab", agent, trials=3, episodes=2, out="searches")
    with contextlib.suppress(KeyboardInterrupt):
        dpsgym.tune("PFR", "cbmpc", trials=4, episodes=2, out="searches", progress=interrupt)
    dpsgym.fit_cost_to_go("DoublePipe", "cost-to-go.npz", points=3)
    shutil.copy(dpsgym.train("Slab", "finished", **TRAINING), "policy.npz")
    shutil.rmtree("finished")
    for algo in ("ppo", "sac"):
        with contextlib.suppress(KeyboardInterrupt):
            dpsgym.train("Slab", "runs", interrupt, algo=algo, **TRAINING)
    for logs in Path("runs").glob("*/tensorboard"):
        shutil.rmtree(logs)
    fitted = {"points": 3, "cost_to_go": "cost-to-go.npz"}
    return {
        "policy": dpsgym.evaluate("Slab", "policy.npz", **small)[0].ism,
        "preset": dpsgym.evaluate("Slab", "pi", preset="searches/Slab-track-pi.json", **small)[
            0
        ].ism,
        "cost-to-go": dpsgym.evaluate("DoublePipe", "moc-adp", settings=fitted, **small)[0].ism,
    }


if __name__ == "__main__":
    Path(sys.argv[1], "files").mkdir(parents=True)
    os.chdir(sys.argv[1])
    release = {"episodes": freeze_episodes(), "training": TRAINING, **interface()}
    freeze_actions()
    with contextlib.chdir("files"):
        release["isms"] = freeze_files()
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(part)}" for key, part in release.items())
    Path("release.json").write_text(f"{{\n{lines}\n}}\n")
