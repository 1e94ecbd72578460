"""Freeze the installed dpsgym as a release: python tests/release/freeze.py tests/release/NAME

After a task has been corrected, add its cases, such as "Canal shift", to freeze only those again.
"""

import contextlib
import inspect
import json
import os
import pkgutil
import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import records

import dpsgym

ROOT = Path(__file__).resolve().parents[2]
OWN_AGENT = "own.py:Proportional"
OPERATE = {"scenario": "operate"}
SMALL = {"episodes": 2, "seeds": "validation"}
TRAINING = {"steps": 512, "copies": 8, "batch_size": 32, "hidden": [8], "validations": 4}
DPC_TRAINING = {"steps": 20_000, "hidden": [8, 8], "validations": 4, "validation_episodes": 4}
FITTED_PLANT = "fitted_pipe.py:benchmark"


def freeze_episodes():
    cases = {
        f"{name} {scenario}": (name, {"scenario": scenario})
        for name in dpsgym.PLANTS
        for scenario in dpsgym.find_benchmark(name).scenarios
    } | records.KEYWORD_CASES
    np.savez_compressed("episodes.npz", **episode_arrays(cases))
    return cases


def episode_arrays(cases):
    return {
        f"{label}/{key}": column
        for label, case in cases.items()
        for key, column in records.episode(*case).items()
    }


def freeze_again(folder, labels):
    cases = json.loads((folder / "release.json").read_bytes())["episodes"]
    with np.load(folder / "episodes.npz") as arrays:
        kept = dict(arrays)
    again = episode_arrays({label: cases[label] for label in labels})
    np.savez_compressed(folder / "episodes.npz", **kept | again)


def manual():
    """The Python blocks of each page, joined."""
    found = {}
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            found[page.name] = "\n".join(blocks)
    return found


def agents_settings():
    kinds = {
        e.name: pkgutil.resolve_name(e.value) for e in metadata.entry_points(group="dpsgym.agents")
    }
    return {name: list(inspect.signature(kind).parameters)[1:] for name, kind in kinds.items()}


def interrupt(done, total):
    if done > 0.6 * total:
        raise KeyboardInterrupt


def freeze_results():
    keywords = {**OPERATE, "noise": 0.01, "constraints": {"Tr": [None, 336]}}
    dpsgym.evaluate("PFR", "fd-mpc", **SMALL, **keywords)[0].save("result.json")
    dpsgym.evaluate("own.py:tube", OWN_AGENT, **SMALL, **OPERATE)[0].save("own-result.json")
    dpsgym.leaderboard("board", envs=["Slab"], agents=["hold", "sac"], episodes=2, jobs=None)
    for page in Path("board").glob("*.*"):
        page.unlink()


def freeze_searches():
    """Two finished ones, and one that was interrupted."""
    small = {"episodes": 2, "out": "searches", **OPERATE}
    for agent in ("pi", OWN_AGENT):
        dpsgym.tune("Slab", agent, trials=3, **small)
    with contextlib.suppress(KeyboardInterrupt):
        dpsgym.tune("PFR", "cbmpc", trials=4, progress=interrupt, **small)


def freeze_training():
    """Write two finished policies, and an interrupted run of each learner."""
    settings = {"ppo": TRAINING, "sac": TRAINING, "dpc": DPC_TRAINING}
    for algo, name in {"ppo": "policy.npz", "dpc": "dpc-policy.npz"}.items():
        shutil.copy(dpsgym.train("Slab", "finished", algo=algo, **settings[algo], **OPERATE), name)
    shutil.rmtree("finished")
    for algo, training in settings.items():
        with contextlib.suppress(KeyboardInterrupt):
            dpsgym.train("Slab", "runs", interrupt, algo=algo, **training, **OPERATE)
    for logs in Path("runs").glob("*/tensorboard"):
        shutil.rmtree(logs)


def freeze_controller_states():
    """Save some controllers' states in mid-run, and return the commands that came next."""
    commands = {}
    for agent in ("pid", "nmpc", "dpc"):
        controller = dpsgym.Controller("HotWaterPipe", agent)
        records.controller_commands(controller, records.CALLS_BEFORE_SAVING)
        Path(f"controller-{agent}.json").write_text(json.dumps(controller.get_state()))
        commands[agent] = records.controller_commands(controller, records.CALLS_AFTER_SAVING)
    return commands


def freeze_fitted_plant():
    """Save a fitted plant, and return its fitted values."""
    columns = {"T_in": "inlet_water", "m": "flow", "T_out": "outlet_water"}
    log = dpsgym.read_log(ROOT / "examples/logs/simulated-1.csv", columns)
    fitted = dpsgym.fit("HotWaterPipe", log, ["h", "C"])
    fitted.save(FITTED_PLANT.partition(":")[0])
    return fitted.values


def freeze_files():
    """Write one file of each kind, and return the ISMs of those that an agent or a task reads."""
    shutil.copy(Path(__file__).with_name("own.py"), ".")
    freeze_results()
    freeze_searches()
    freeze_training()
    dpsgym.fit_cost_to_go("DoublePipe", "cost-to-go.npz", points=3, **OPERATE)
    dpsgym.dataset("Slab", "pi", episodes=2, action_noise=0.1, out="datasets", **OPERATE)
    fitted = {"points": 3, "cost_to_go": "cost-to-go.npz"}
    requests = {
        "policy": ("Slab", "policy.npz", {}),
        "dpc-policy": ("Slab", "dpc-policy.npz", {}),
        "fitted-plant": (FITTED_PLANT, "hold", {}),
        "preset": ("Slab", "pi", {"preset": "searches/Slab-operate-pi.json"}),
        "cost-to-go": ("DoublePipe", "moc-adp", {"settings": fitted}),
    }
    return {
        kind: dpsgym.evaluate(env, agent, **keywords, **SMALL, **OPERATE)[0].ism
        for kind, (env, agent, keywords) in requests.items()
    }


if __name__ == "__main__" and sys.argv[2:]:
    freeze_again(Path(sys.argv[1]), sys.argv[2:])
elif __name__ == "__main__":
    Path(sys.argv[1], "files").mkdir(parents=True)
    os.chdir(sys.argv[1])
    release = {
        "episodes": freeze_episodes(),
        "scenario": OPERATE["scenario"],
        "training": TRAINING,
        "dpc training": DPC_TRAINING,
        "names": dir(dpsgym),
        "settings": agents_settings(),
        "commands": records.commands(),
        "manual": manual(),
    }
    with contextlib.chdir("files"):
        release["controller commands"] = freeze_controller_states()
        release["fitted values"] = freeze_fitted_plant()
        release["isms"] = freeze_files()
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(part)}" for key, part in release.items())
    Path("release.json").write_text(f"{{\n{lines}\n}}\n")
