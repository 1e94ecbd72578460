"""Exported controllers, compiled or loaded, drive the plant as Python does."""

import ctypes
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Plant
from dpsgym.agents.history import FeatureHistory
from dpsgym.agents.policy import trained_for
from dpsgym.deploy.driving import call_for
from tests.helpers.episodes import make
from tests.helpers.marks import slow

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
FLAGS = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1"]
DRIVER = """#include "controller.h"
static controller state;
void start(void) { controller_reset(&state, false); }
int step(const double *next, double *commands) {
    controller_call call = {.time = *next++, .previewed = CONTROLLER_PREVIEW, .has_ages = true};
    for (int k = 0; k < CONTROLLER_READINGS; k++) call.readings[k] = *next++;
    for (int k = 0; k < CONTROLLER_OUTPUTS; k++) call.setpoints[k] = *next++;
    for (int k = 0; k < CONTROLLER_OUTPUTS; k++)
        for (int n = 0; n < CONTROLLER_PREVIEW; n++) call.preview[k][n] = *next++;
    for (int k = 0; k < CONTROLLER_INPUTS; k++) call.applied[k] = *next++;
    for (int k = 0; k < CONTROLLER_AGES; k++) call.ages[k] = *next++;
    if (!controller_step(&state, &call)) return -1;
    for (int k = 0; k < CONTROLLER_INPUTS; k++) commands[k] = state.move.inputs[k];
    return state.move.alarms;
}
"""


def recurrent_policy(problem, path):
    """Of random weights, with every part that a policy can have."""
    about = {
        "lags": [1, 3],
        "rates": [0.2],
        "previews": [1, 5],
        "activation": "relu",
        "output": "tanh",
    }
    about |= {"increment": 0.1, "limit": 0.8, "trained_for": trained_for(problem)}
    about["integrator"] = {"rate": 0.1, "outputs": list(problem.plant.output_names)}
    width = FeatureHistory(about, problem.sensors.names).width + 4
    generator = np.random.default_rng(0)

    def drawn(*shape):
        return 0.2 * generator.normal(size=shape).astype(np.float32)

    layers = (drawn(width, 8), drawn(8)), (drawn(8, 1), drawn(1))
    dpsgym.Policy(drawn(width), 1 + drawn(width), layers, about, (drawn(width, 8), drawn(8))).save(
        path
    )
    return path


def agent_for(name, env, folder):
    return (
        recurrent_policy(env.unwrapped.problem, folder / "p.npz") if name == "recurrent" else name
    )


def self_tested(folder):
    subprocess.run([*FLAGS, "controller.c", "selftest.c", "-lm"], cwd=folder, check=True)
    return subprocess.run([folder / "a.out"], capture_output=True).returncode


@needs_c
@pytest.mark.parametrize(
    ("name", "scenario", "agent", "settings"),
    [
        *(("HotWaterPipe", "operate", agent, {}) for agent in ("pi", "pid", "dmc", "recurrent")),
        *(("PFR", "operate", agent, {}) for agent in ("pid", "dmc", "sac", "ppo", "imitation")),
        *(("BleachingMIMO", "operate", agent, {}) for agent in ("pid", "dmc")),
        slow(("HotSpotReactor", "operate", "pid", {})),
        slow(("TubularReactor", "operate", "pi", {})),
        ("CatalyticRod", "operate", "pid", {}),
        ("PelletBed", "operate", "pid", {}),
        slow(("DistrictHeating", "operate", "dmc", {})),
        ("Slab", "operate", "pi", {"bias": "zero", "anti_windup": False}),
        ("Slab", "robust", "dmc", {}),
        ("Slab", "robust", "sac", {}),
    ],
)
def test_the_c_code_drives_the_plant_as_python_does(name, scenario, agent, settings, tmp_path):
    assert_drives_alike(make(name, scenario), agent, settings, tmp_path)


@needs_c
@pytest.mark.parametrize("agent", ["pi", "pid", "dmc"])
def test_the_c_code_allows_for_the_declared_equipment_as_python_does(agent, tmp_path):
    actuators = {"T_in": {"delay": 30, "gain": 1.3, "stiction": 0.1}}
    env = make("HotWaterPipe", "operate", actuators=actuators, instruments={"T": {"lag": 20}})
    assert_drives_alike(env, agent, {}, tmp_path)


def assert_drives_alike(env, agent, settings, tmp_path):
    agent = agent_for(agent, env, tmp_path)
    problem = env.unwrapped.problem
    dpsgym.export(env, agent, tmp_path, settings=settings, check=False)
    assert self_tested(tmp_path) == 0
    (tmp_path / "driver.c").write_text(DRIVER)
    build = [*FLAGS, "-shared", "-fPIC", "controller.c", "driver.c", "-lm", "-o", "c.so"]
    subprocess.run(build, cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "c.so"))
    names = dpsgym.Controller(env, "hold")
    for seed in (1, 2):
        expected = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings), seed)
        obs = env.reset(seed=seed)[0]
        commands = np.zeros(len(problem.plant.inputs))
        library.start()
        for k in range(problem.steps):
            parts = [np.ravel([*part.values()]) for part in call_for(names, obs).values()]
            call = np.hstack([k * problem.sample_time, *parts])
            assert library.step(call.ctypes, commands.ctypes) == 0
            obs, *_, info = env.step(problem.action(commands))
        assert info["loss"] == approx(expected.metrics.loss, rel=1e-3)


@needs_c
def test_the_self_test_fails_for_another_controller_and_no_edit_is_lost(cli, tmp_path):
    assert cli("export", "Slab", "--agent", "pi", "--out", "a")[0] == 0
    dpsgym.export("Slab", "pi", tmp_path / "b", settings={"gain_scale": 0.5}, check=False)
    shutil.copy(tmp_path / "b/controller.c", tmp_path / "a")
    assert self_tested(tmp_path / "a") == 1
    (tmp_path / "a/selftest.c").write_text("mine")
    assert "by hand" in cli("export", "Slab", "--agent", "pid", "--out", "a")[2]
    assert (tmp_path / "a/controller.c").read_text() == (tmp_path / "b/controller.c").read_text()


@needs_c
def test_a_users_names_stay_text(tmp_path):
    field = Field("θ", (0, 1), '*/ #error "')
    heat = Input("int", (0, 1))
    plant = Plant({field: -field.dx - field}, [Eq(field.at(0), heat)], {"NAN": field.at(1)})
    vars(plant)["output_names"] = (nasty := '"; */ ??/ \\ %s\n#error',)
    sensors = {"θ": [0.25, 0.5]}
    benchmark = dpsgym.Benchmark("Odd", plant, 0.1, 2.0, sensors, {nasty: (0.1, 0.3)})
    dpsgym.export(benchmark, "pi", tmp_path, check=False)
    assert self_tested(tmp_path) == 0
    main = '#include <stdio.h>\n#include "controller.h"\nint main(void) {'
    main += 'printf("%s|%s", controller_reading_names[0], controller_output_names[0]);'
    main += "return INPUT_int; }\n"
    (tmp_path / "main.c").write_text(main)
    subprocess.run([*FLAGS, "controller.c", "main.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]).decode() == f"θ(0.25)|{nasty}"


@pytest.mark.parametrize(
    ("name", "agent"), [("HotWaterPipe", "recurrent"), ("BleachingMIMO", "sac"), ("PFR", "ppo")]
)
def test_onnx_commands_what_the_policy_does(name, agent, tmp_path):
    env = make(name, "operate")
    agent = agent_for(agent, env, tmp_path)
    problem = env.unwrapped.problem
    (path,) = dpsgym.export(env, agent, tmp_path, "onnx", check=False)
    session = onnxruntime.InferenceSession(path)
    built = dpsgym.make_agent(agent, env)
    obs = env.reset(seed=0)[0]
    memory = np.zeros(session.get_inputs()[1].shape, np.float32)
    for _ in range(60):
        physical = problem.sensors.physical(obs).astype(np.float32)
        action = built.act(obs)
        commands, memory = session.run(None, {"observation": physical, "memory": memory})
        assert problem.action(commands) == approx(action, abs=2e-4)
        obs = env.step(action)[0]


@pytest.mark.parametrize(
    ("name", "agent", "format", "message"),
    [
        ("Slab", "nmpc", "c", "train dpc or imitation"),
        ("Slab", "pi", "onnx", "for a learned policy"),
        ("HotSpotReactor", "dmc", "c", "estimates the profiles"),
    ],
)
def test_what_cannot_be_exported_says_what_can(name, agent, format, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        dpsgym.export(name, agent, tmp_path, format)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("format", ["c", "fmu", "onnx"])
def test_a_controller_that_fails_the_loop_check_is_refused(format, tmp_path):
    problem = make("HotWaterPipe", "operate").unwrapped.problem
    policy = recurrent_policy(problem, tmp_path / "random.npz")
    with pytest.raises(ValueError, match=r"fails the loop check.*Train dpc"):
        dpsgym.export("HotWaterPipe", policy, tmp_path / "out", format)
    assert not (tmp_path / "out").exists()


@needs_c
def test_two_named_controllers_link_into_one_program_in_c_and_in_cpp(tmp_path):
    dpsgym.export("HotWaterPipe", "dpc", tmp_path, name="supply")
    dpsgym.export("HotWaterPipe", "pid", tmp_path, name="cooler")
    (tmp_path / "main.c").write_text(
        '#include "supply.h"\n#include "cooler.h"\nstatic supply a;\nstatic cooler b;\n'
        "int main(void) { supply_reset(&a, true); cooler_reset(&b, true);\n"
        "return (int)SUPPLY_INPUT_T_in + (int)COOLER_INPUT_T_in; }\n"
    )
    builds = [[*FLAGS, "main.c"], [*FLAGS, "supply_selftest.c"]]
    if shutil.which("c++"):
        builds.append(["c++", "-x", "c++", "main.c", "-x", "none"])
    subprocess.run([*FLAGS, "-c", "supply.c", "cooler.c"], cwd=tmp_path, check=True)
    for build in builds:
        subprocess.run([*build, "supply.o", "cooler.o", "-lm"], cwd=tmp_path, check=True)
        subprocess.run([tmp_path / "a.out"], check=True)
    fast = subprocess.run(
        ["cc", "-ffast-math", "-c", "cooler.c"], cwd=tmp_path, capture_output=True
    )
    assert b"without -ffast-math" in fast.stderr
    for name, words in [("two words", "cannot name"), ("int", "cannot name"), ("lows", "already")]:
        with pytest.raises(ValueError, match=words):
            dpsgym.export("HotWaterPipe", "pid", tmp_path, name=name, check=False)
