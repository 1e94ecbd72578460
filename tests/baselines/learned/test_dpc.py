"""Differentiable predictive control trains, resumes and is saved faithfully."""

import dataclasses
import shutil
import subprocess

import gymnasium as gym
import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from pytest import approx

import dpsgym
import dpsgym.jax
from dpsgym import Benchmark, Eq, Field, Input, Plant
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.excursions import excursions
from dpsgym.jax.coarsening import cheapest_copy
from dpsgym.jax.envelope import envelope_about
from dpsgym_baselines.learned import plant_gradients, recurrent, shipped
from dpsgym_baselines.learned.scaler import FeatureScaler, warm_up
from dpsgym_baselines.learned.training import settings_for

BRIEF = {"algo": "dpc", "steps": 200_000, "validations": 4, "validation_episodes": 8}
TASK = {"seeds": "validation", "episodes": 8}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return dpsgym.train("CatalyticRod", tmp_path_factory.mktemp("whole"), **BRIEF)


def test_a_short_run_holds_an_unstable_plant_nearly_as_well_as_nmpc(trained):
    learned, nmpc = dpsgym.evaluate("CatalyticRod", [str(trained), "nmpc"], **TASK)
    policy = dpsgym.Policy.load(trained)
    assert learned.loss == approx(policy.validation_loss, rel=1e-3)
    assert learned.loss < 1.3 * nmpc.loss
    assert policy.about["curve"][0][1] < 3 * nmpc.loss  # It starts as a clone of nmpc.
    assert learned.training.endswith("steps, on the design episodes")
    assert policy.about["margins"] in (1.0, 0.5, 0.25)
    assert policy.about["copy"]["intervals"] < 15
    assert trained.with_name("curve.png").exists()
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_an_interrupted_run_ends_with_the_very_same_policy(trained, tmp_path):
    def interrupt(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("CatalyticRod", tmp_path, interrupt, **BRIEF)
    seen = []
    path = dpsgym.train("CatalyticRod", tmp_path, lambda done, _: seen.append(done), **BRIEF)
    assert seen[0] > 0.5 * BRIEF["steps"]
    assert dpsgym.Policy.load(path).about["curve"] == dpsgym.Policy.load(trained).about["curve"]


def test_a_cache_folder_that_is_set_after_a_run_is_heeded(trained, tmp_path):
    options = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in options}
    try:
        for name, value in options.items():
            jax.config.update(name, value)
        jax.jit(lambda number: 17 * number)(3.0)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
    assert list(tmp_path.iterdir())


def test_a_shipped_run_is_the_agent_dpc(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(shipped, "FOLDER", tmp_path)
    shutil.copy(trained, tmp_path / f"{trained.parent.name}.npz")
    (result,) = dpsgym.evaluate("CatalyticRod", "dpc", **TASK)
    assert result.loss == approx(dpsgym.Policy.load(trained).validation_loss, rel=1e-3)


def test_a_policy_with_a_cell_of_the_wrong_size_is_refused(trained, tmp_path):
    policy = dpsgym.Policy.load(trained)
    dataclasses.replace(policy, cell=(policy.cell[0][1:], policy.cell[1])).save(tmp_path / "p.npz")
    with pytest.raises(ValueError, match="damaged"):
        dpsgym.Policy.load(tmp_path / "p.npz")


@pytest.mark.parametrize(
    "changes", [{}, {"rates": [1.0, 0.2], "hidden": [6], "increment": 0.0, "integral_rate": 0.0}]
)
def test_the_file_acts_in_numpy_as_the_network_that_was_trained(changes):
    settings = settings_for("Slab", algo="dpc", **changes)
    twin = gym.make("dps/Slab-v0")
    scaler = FeatureScaler(settings, twin.unwrapped.problem)
    seen = warm_up(settings, 8)
    width = scaler.fit(seen.observations, seen.is_first).shape[1]
    generator = np.random.default_rng(0)
    weights = jax.tree.map(
        lambda rows: rows + generator.normal(0, 0.03, rows.shape).astype(np.float32),
        recurrent.first_weights([width, *settings.hidden, 1], 0),
    )
    env = dpsgym.jax.make("Slab")
    scaling = recurrent.Scaling.of(scaler)
    form = plant_gradients.PolicyForm(settings.increment, scaler.history().integrator)
    costs = plant_gradients.step_costs(env, form, weights, scaling, env.draw(4))
    loss = costs.sum() * env.problem.reward_scale
    agent = PolicyAgent(env.problem, recurrent.export(weights, scaler))
    assert dpsgym.run_episode(twin, agent, 4).metrics.loss == approx(float(loss), rel=2e-3)


def test_the_coarse_copy_is_as_fine_as_the_plant_needs():
    q = Field("q", (0, 1))
    u = Input("u", (0, 1))

    def copy_of(rate, inlet):
        plant = Plant({q: rate}, [Eq(q.at(0), inlet)], {"y": q.at(1)})
        benchmark = Benchmark("Pipe", plant, 0.07, 2.0, {}, {"y": (0.1, 0.2)})
        batch = PlantEnv(benchmark, actuators={}).batch
        seen = excursions(batch.setup, 8, 30, 0.15, 0)
        return cheapest_copy(batch, seen, envelope_about(batch.setup, seen.profiles))

    (smooth, first) = copy_of(u - q - q.dx, 0)
    (sharp, second) = copy_of(-q.dx - q, u)
    assert 4 * smooth.grid.intervals < sharp.grid.intervals
    assert max(first, second) <= 1


@pytest.mark.parametrize("setting", [{"batch_size": 64}, {"lags": [1]}, {"options": {"tau": 1}}])
def test_a_setting_that_dpc_would_ignore_is_refused(setting):
    with pytest.raises(ValueError, match=f"dpc has no {next(iter(setting))}"):
        settings_for("Slab", algo="dpc", **setting)


def test_a_run_whose_loss_soars_goes_back_to_its_best_weights():
    with jax.enable_x64(True):
        guard = plant_gradients.Checkpoint.first(np.zeros((1, 1))).guard
        for step, loss in enumerate([9.0, 3.0, 1.0, 1e5, 1e5]):
            guard, is_lost = guard.after(np.full((1, 1), float(step)), loss)
            assert is_lost == (step == 4)
    assert (guard.weights.item(), guard.rate_factor.item()) == (2, 0.5)


@pytest.mark.slow
def test_dpc_learns_an_economic_task_and_its_c_reads_the_forecast(tmp_path):
    keywords = {"scenario": "economise", "duration": 600}
    path = dpsgym.train(
        "HotWaterPipe",
        tmp_path / "run",
        algo="dpc",
        steps=150_000,
        scenario="economise",
        keywords={"duration": 600},
    )
    policy, hold = dpsgym.evaluate(
        "HotWaterPipe", [path, "hold"], seeds="validation", episodes=8, **keywords
    )
    assert policy.loss < 0.95 * hold.loss
    dpsgym.export("HotWaterPipe", path, tmp_path, **keywords)
    flags = "-std=c99 -Wall -Wextra -pedantic -Werror controller.c selftest.c -lm -o selftest"
    subprocess.run(f"cc {flags} && ./selftest", shell=True, cwd=tmp_path, check=True)
