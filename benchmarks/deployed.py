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
SPIKE = 40  # the sample at which the outlet's reading jumps
SPIKE_SIZE = 25  # K
FROZEN = range(90, 140)  # the samples for which the sensor is frozen: one settling time
MISSING_SHARE = 0.1  # of the readings
TICKS = 10  # of the plant in each sample, so that a call can come between two samples
JITTER = 4  # the most ticks by which a call is early or late


def setpoint_path(seed):
    """Return each sample's setpoint: the ramps of `operate`, paused while the sensor may freeze."""
    env = gym.make(f"dps/{PLANT}-v0")
    path = dpsgym.run_episode(env, dpsgym.make_agent("hold", env), seed).setpoints[:, 0]
    return np.insert(path, FROZEN.start, np.full(len(FROZEN), path[FROZEN.start]))


def operated(controller, seed, has_faults):
    """Run the pipe under the controller, with or without faulty readings and timing.

    Return the largest error, and for each sample the alarms and whether its reading was missing.
    """
    sample_time = controller.problem.sample_time
    generator = np.random.default_rng(seed)
    path = setpoint_path(seed)
    times = sample_time * np.arange(len(path))
    env = gym.make(
        f"dps/{PLANT}-v0",
        sample_time=sample_time / TICKS,
        duration=times[-1],
        setpoints=np.column_stack([times, path]).tolist(),
        preview=0,
    ).unwrapped
    obs, info = env.reset(seed=seed)

    jitters = generator.integers(-JITTER, JITTER + 1, len(path))
    if not has_faults:
        jitters[:] = 0
    sample_at_tick = {max(TICKS * k + jitter, 0): k for k, jitter in enumerate(jitters[:-1])}
    sample_at_tick.setdefault(0, 0)  # there is a call at the start, even if the first is late

    controller.reset()
    largest = 0.0
    alarms = {}
    inputs = info["inputs"]
    sensed = np.nan
    for tick in range(TICKS * (len(path) - 1)):
        if tick in sample_at_tick:
            sample = sample_at_tick[tick]
            reading = env.problem.read(obs)
            if not (has_faults and sample in FROZEN):
                sensed = reading.points[0]
            outlet = sensed
            if has_faults and sample > 0:
                if sample == SPIKE:
                    outlet = sensed + SPIKE_SIZE
                elif generator.random() < MISSING_SHARE:
                    outlet = np.nan
            move = controller.step(
                tick * env.problem.sample_time,
                {"T_out": outlet, "m": reading.values[-1]},
                setpoints=path[sample],
                preview={"T_out": path[sample + 1 :]},
                applied=info["inputs"],
            )
            inputs = [move.inputs["T_in"]]
            alarms[sample] = (move.alarms, np.isnan(outlet))
        obs, *_, info = env.step(env.to_action(inputs))
        largest = max(largest, abs(info["outputs"][0] - path[tick // TICKS]))
    return largest, alarms


def expected_alarms(sample, is_missing):
    """Return the alarms that the faults of this sample should raise."""
    if is_missing:
        return {"T_out": "missing"}
    if sample == SPIKE:
        return {"T_out": "spike"}
    if sample in FROZEN:
        return {"T_out": "frozen"}
    return {}


def are_right(alarms):
    """Return whether each fault raised its alarm, and nothing else raised one.

    The frozen sensor may go unnoticed for its first ten samples.
    """
    for sample, (raised, is_missing) in alarms.items():
        is_excused = not raised and not is_missing and sample in FROZEN[:10]
        if raised != expected_alarms(sample, is_missing) and not is_excused:
            return False
    return True


def under_faults():
    """Yield the table of how much the faults add to each agent's largest error."""
    yield ["Agent", "Largest error, clean (K)", "The most that faults add (K)", "Right alarms"]
    for agent in ("pid", "nmpc"):
        controller = dpsgym.Controller(PLANT, agent)
        rows = []
        for seed in seeds("validation", EPISODES):
            clean, _ = operated(controller, seed, has_faults=False)
            faulty, alarms = operated(controller, seed, has_faults=True)
            rows.append([clean, faulty - clean, are_right(alarms)])
        clean, added, right = np.transpose(rows)
        yield [
            agent,
            f"{clean.max():.1f}",
            f"{added.max():.1f}",
            f"{right.sum():.0f} of {EPISODES}",
        ]


def exported(folder):
    """Yield the table of each exported controller's speed and size, as its self-test gives them."""
    yield ["Agent", "Microseconds a step", "State (kB)", "Code and constants (kB)"]
    policy = dpsgym.train(PLANT, folder, algo="dpc")
    agents = {"pi": "pi", "pid": "pid", "dmc": "dmc", "dpc": policy}
    for name, agent in agents.items():
        with tempfile.TemporaryDirectory() as out:
            dpsgym.export(PLANT, agent, out)
            build = "cc -std=c99 -O2 -c controller.c && cc controller.o selftest.c -lm && ./a.out"
            words = subprocess.check_output(build, shell=True, cwd=out, text=True).split()
            code_bytes = (Path(out) / "controller.o").stat().st_size
        microseconds = float(words[words.index("us,") - 1])
        state_bytes = int(words[-2])
        yield [name, f"{microseconds:g}", f"{state_bytes / 1000:.1f}", f"{code_bytes / 1000:.1f}"]


if __name__ == "__main__":
    keep("guards", under_faults())
    keep("exported", exported(sys.argv[1] if sys.argv[1:] else "runs/defaults"))
