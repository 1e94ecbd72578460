"""How long each feature keeps a user waiting: python benchmarks/waits.py

Each feature runs in a new process, and then once more. A plant starts with an empty cache, so a
first run finds only what the features before it have left there.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measured import keep
from timing import process_seconds, start_up_seconds

from dpsgym.reports import tables

LONGEST = 240  # seconds, after which a feature is stopped
USERS_FOLDER = Path(__file__).with_name("user_plants").resolve()
PLANTS = {
    "CounterFlowPFR": "CounterFlowPFR",
    "One tube": f"{USERS_FOLDER}/one_tube.py:plant",
    "Ten tubes": f"{USERS_FOLDER}/ten_tubes.py:plant",
}
PYTHON = """
import sys, dpsgym, gymnasium as gym, numpy as np
name = sys.argv[1]
env_id = dpsgym.register(name) if ":" in name else f"dps/{name}-v0"
"""
FIT = """
benchmark = dpsgym.find_benchmark(env_id)
plant = benchmark.plant
times = benchmark.sample_time * np.arange(500)
swing = 0.5 * np.sin(6 * times / benchmark.settling_time)
inputs = {entry.name: entry.value + entry.spread * swing for entry in plant.inputs}
unknown = next(parameter for parameter in plant.parameters if parameter.spread)
true_plant = plant.with_parameters({unknown.name: unknown.range[1]})
outputs = dpsgym.replay(true_plant, dpsgym.Log(times, inputs)).outputs
log = dpsgym.Log(times, inputs | outputs)
"""
CONTROLLER = """
from dpsgym.deploy.driving import call_for
controller = dpsgym.Controller(env_id, "pid")
call = call_for(controller, controller.env.reset(seed=0)[0])
for sample in range(1000):
    controller.step(sample * controller.problem.sample_time, **call)
"""
JAX = """
import jax, dpsgym.jax
env = dpsgym.jax.make(env_id)
def episode_return(actions, draw):
    def step(state, action):
        state, _, reward, *_ = env.step(state, action)
        return state, reward
    return jax.lax.scan(step, env.reset(draw)[0], actions)[1].sum()
actions = np.zeros((env.problem.steps, len(env.problem.plant.inputs)), np.float32)
jax.jit(jax.grad(episode_return))(actions, env.draw(0)).block_until_ready()
"""
BATCH = """
envs = gym.make_vec(env_id, 256)
envs.reset(seed=0)
for _ in range(100):
    envs.step(0 * envs.action_space.low)
"""


def in_python(code):
    return lambda plant: ["-c", PYTHON + code, plant]


def as_command(command, *flags):
    return lambda plant: ["-m", "dpsgym", command, plant, *flags]


FEATURES = {
    "gym.make and reset": in_python("gym.make(env_id).reset(seed=0)"),
    "100 steps of 256 copies": in_python(BATCH),
    "dpsgym check": as_command("check"),
    "make_agent of pid": in_python('dpsgym.make_agent("pid", gym.make(env_id))'),
    "make_agent of nmpc": in_python('dpsgym.make_agent("nmpc", gym.make(env_id))'),
    "dpsgym evaluate of both, two episodes": as_command(
        "evaluate", "--agent", "pid", "nmpc", "--episodes", "2"
    ),
    "dpsgym run of pid": as_command("run", "--agent", "pid"),
    "1,000 calls of a Controller": in_python(CONTROLLER),
    "dpsgym export of pid": as_command("export", "--agent", "pid", "--unchecked"),
    "fit to 500 rows": in_python(FIT + "dpsgym.fit(plant, log, [unknown.name])"),
    "an episode's gradient in JAX": in_python(JAX),
}


def cell(arguments, folder, unit):
    """Return a feature's first and second time, in `unit`s."""
    variables = os.environ | {"DPSGYM_CACHE": folder}
    try:
        runs = [process_seconds(arguments, variables, folder, LONGEST) for _ in range(2)]
    except subprocess.TimeoutExpired:
        return f"over {tables.figure(LONGEST / unit, 2)}"
    print(arguments[-1], runs, file=sys.stderr)
    return ", then ".join(tables.figure(seconds / unit, 2) for seconds in runs)


def waits():
    """Yield the table of each feature's time on each plant."""
    unit = start_up_seconds()
    columns = []
    for plant in PLANTS.values():
        with tempfile.TemporaryDirectory() as folder:
            columns.append([cell(feature(plant), folder, unit) for feature in FEATURES.values()])
    yield [f"In units of {tables.seconds(unit)}", *PLANTS]
    yield from zip(FEATURES, *columns, strict=True)


if __name__ == "__main__":
    keep("waits", waits())
