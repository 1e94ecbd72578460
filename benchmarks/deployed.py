"""Guarded controllers under faults, and exported ones: python benchmarks/deployed.py [FOLDER]

The policy's training goes on in FOLDER if it is stopped.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from measured import keep

import dpsgym
from dpsgym.experiments.seeds import seeds

PLANT = "HotWaterPipe"
EPISODES = 10
SPIKE, FROZEN = 40, range(90, 140)  # samples; the second is one settling time
TICKS = 10  # of the plant in each sample, so that a call can come between two samples


def operated(controller, seed, has_faults):
    """The largest error, and the alarms by sample. The ramps are those of `operate`, but pause
    while the sensor is frozen, or would be."""
    problem = controller.problem
    generator = np.random.default_rng(seed)
    usual = gym.make(f"dps/{PLANT}-v0")
    path = dpsgym.run_episode(usual, dpsgym.make_agent("hold", usual), seed).setpoints[:, 0]
    path = np.insert(path, FROZEN.start, np.full(len(FROZEN), path[FROZEN.start]))
    times = problem.sample_time * np.arange(len(path))
    env = gym.make(
        usual.spec.id,
        sample_time=problem.sample_time / TICKS,
        duration=times[-1],
        setpoints=np.column_stack([times, path]).tolist(),
        preview=0,
    ).unwrapped
    obs, info = env.reset(seed=seed)
    jitters = generator.integers(-4, 5, len(path)) * has_faults  # 40 % of a sample
    due = {max(TICKS * k + jitter, 0): k for k, jitter in enumerate(jitters[:-1])}
    controller.reset()
    largest = 0.0
    alarms = {}
    inputs = info["inputs"]
    last = np.nan
    for tick in range(TICKS * (len(path) - 1)):
        if (k := due.get(tick)) is not None or not tick:
            reading = env.problem.read(obs)
            k = k or 0
            outlet = last = last if has_faults and k in FROZEN else reading.points[0]
            if has_faults and k:
                outlet = (
                    outlet + 25 if k == SPIKE else np.nan if generator.random() < 0.1 else outlet
                )
            move = controller.step(
                tick * env.problem.sample_time,
                {"T_out": outlet, "m": reading.values[-1]},
                setpoints=path[k],
                preview={"T_out": path[k + 1 :]},
                applied=info["inputs"],
            )
            inputs = [move.inputs["T_in"]]
            alarms[k] = (move.alarms, np.isnan(outlet))
        obs, *_, info = env.step(env.to_action(inputs))
        largest = max(largest, abs(info["outputs"][0] - path[tick // TICKS]))
    return largest, alarms


def are_right(alarms):
    """Each missing reading, the spike, and the frozen sensor within ten samples; and no others."""
    for k, (raised, is_missing) in alarms.items():
        expected = "missing" if is_missing else "spike" if k == SPIKE else "frozen" * (k in FROZEN)
        is_excused = not raised and not is_missing and k in FROZEN[:10]
        if raised != ({"T_out": expected} if expected else {}) and not is_excused:
            return False
    return True


def under_faults():
    yield ["Agent", "Largest error, clean (K)", "The most that faults add (K)", "Right alarms"]
    for agent in ("pid", "nmpc"):
        controller = dpsgym.Controller(PLANT, agent)
        rows = []
        for seed in seeds("validation", EPISODES):
            clean = operated(controller, seed, False)[0]
            (faulty, alarms) = operated(controller, seed, True)
            rows.append([clean, faulty - clean, are_right(alarms)])
        clean, added, right = np.transpose(rows)
        yield [
            agent,
            f"{clean.max():.1f}",
            f"{added.max():.1f}",
            f"{right.sum():.0f} of {EPISODES}",
        ]


def exported(folder):
    yield ["Agent", "Microseconds a step", "State (kB)", "Code and constants (kB)"]
    agents = {name: name for name in ("pi", "pid", "dmc")}
    for name, agent in (agents | {"dpc": dpsgym.train(PLANT, folder, algo="dpc")}).items():
        with tempfile.TemporaryDirectory() as out:
            dpsgym.export(PLANT, agent, out)
            build = "cc -std=c99 -O2 -c controller.c && cc controller.o selftest.c -lm && ./a.out"
            words = subprocess.check_output(build, shell=True, cwd=out, text=True).split()
            sizes = int(words[-2]), (Path(out) / "controller.o").stat().st_size
        yield [
            name,
            f"{float(words[words.index('us,') - 1]):g}",
            *(f"{size / 1000:.1f}" for size in sizes),
        ]


if __name__ == "__main__":
    keep("guards", under_faults())
    keep("exported", exported(sys.argv[1] if sys.argv[1:] else "runs/defaults"))
