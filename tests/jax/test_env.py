"""The JAX back end gives numba's episodes, and their true gradients."""

import dataclasses
import functools
import subprocess
import sys

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from pytest import approx
from sympy import Max, Piecewise, log, sqrt

import dpsgym
import dpsgym.jax
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, danckwerts, ddx, integral, x
from dpsgym.experiments.seeds import training_seed
from dpsgym.jax.precision import check_precision
from tests.helpers import own_plants
from tests.helpers.catalogue import textbook
from tests.helpers.marks import mostly_slow, slow

q = Field("q", (0, 2))
u = Input("u", (0.5, 1.5))
v = Parameter("v", 1.0, spread=0.2)
a = dpsgym.State("a", (0.1, 2))
b = dpsgym.State("b", (0.1, 2))
OUTLET = {"y": q.at(1)}
DECAY = Plant({q: -v * q.dx - q}, [Eq(q.at(0), u)], OUTLET, resolution=dpsgym.Resolution(40, 0.025))
WALL = Piecewise((0.2, x < 0.4), (1.0, True))
OWN = {
    "a speed that varies along the plant": own_plants.widening,
    "two flows, one dispersed": own_plants.jacketed,
    "a drifting speed with diffusion": Plant(
        {q: 0.1 * q.dxx - v * q.dx - q}, danckwerts(q, u, v, 0.1), OUTLET
    ),
    "an input that is such a speed": Plant(
        {q: 0.1 * q.dxx - u**2 * q.dx - q}, danckwerts(q, 1, u**2, 0.1), OUTLET
    ),
    "layers": Plant({q: ddx(WALL * q.dx) - q}, [Eq(q.at(0), u), Eq(q.dx.at(1), 0)], OUTLET),
    "radiation at an end": Plant(
        {q: q.dxx}, [Eq(q.at(0), u), Eq(q.dx.at(1), -v * q.at(1) ** 4)], OUTLET
    ),
    "a lumped state": textbook("recycle_tank"),
    "two algebraic states, one searched for inside the other": Plant(
        {q: -q.dx - q, a: Eq(a**2 + b**2, u + v * q.at(1)), b: Eq(b**3, a**3 / 2)},
        [Eq(q.at(0), a)],
        OUTLET,
        resolution=dpsgym.Resolution(23),
    ),
}


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def rollout(env, draw, actions):
    """The observations, rewards, ends and infos."""

    def step(state, action):
        state, *rest = env.step(state, action)
        return state, rest

    return jax.lax.scan(step, env.reset(draw)[0], actions)[1]


def in_numba(env, seed, actions):
    env.reset(seed=seed)
    steps = []
    for action in actions:
        steps.append(env.step(action))
        if steps[-1][2]:
            break
    return jax.tree.map(lambda *parts: np.array(parts), *map(list, steps))


def actions_for(env, seed, steps, size=0.1):
    first = env.reset(seed=seed)[0][env.unwrapped.problem.sensors.parts.inputs]
    changes = size * np.random.default_rng(0).normal(size=(steps, len(first)))
    return np.clip(first + changes, -0.95, 0.95).astype(np.float32).astype(float)


def assert_twins(env_id, steps=15, **keywords):
    """In their episodes, and in the return's slopes by the actions, start and parameters."""
    twin = gym.make(env_id, **keywords)
    env = dpsgym.jax.make(env_id, **keywords)
    actions = actions_for(twin, 3, steps)
    draw = env.draw(3)
    plant = env.problem.plant

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def returned(given):
        changed = dataclasses.replace(draw, start=given[1], parameters=given[2])
        obs, rewards, *_ = rollout(env, changed, given[0])
        return rewards.sum(), obs

    given = [actions, draw.start, draw.parameters]
    (total, obs), slopes = returned(given)
    expected = in_numba(twin, 3, actions)
    # The solvers' stated accuracy is 0.2 % RMS of a range, which an observation shows as 2.
    is_exact = twin.unwrapped.batch.solver.method == "characteristics"
    misses = np.asarray(obs) - expected[0]
    assert np.abs(misses).max() < 1e-6 if is_exact else np.sqrt((misses**2).mean(0)).max() < 4e-3
    # A reward is a square in half-ranges, so its root has an observation's accuracy.
    root = np.sqrt(-expected[1].mean())
    assert np.sqrt(-total / len(actions)) == approx(root, rel=5e-7, abs=0 if is_exact else 4e-3)
    for k, sizes in enumerate([1.0, plant.field_spreads, np.abs(draw.parameters[0])]):
        shape = given[k].shape[-1:] if k == 2 else given[k].shape
        change = 1e-7 * sizes * np.random.default_rng(k).normal(size=shape)
        # At a whole Courant number the return has a corner, and the gradient is one side's.
        sides = [
            sign
            * (
                returned([*given[:k], given[k] + sign * change, *given[k + 1 :]])[0][0] - total
            ).item()
            for sign in (1, -1)
        ]
        found = float((slopes[k] * change).sum())
        assert any(found == approx(side, rel=2e-3, abs=-1e-12 * float(total)) for side in sides), (
            k,
            found,
            sides,
        )
        assert found or not change.any()


@pytest.mark.parametrize(
    "plant",
    mostly_slow(dpsgym.PLANTS, "HeatExchanger", "Stefan", "PelletBed"),
)
def test_a_built_in_plant_has_its_twin(plant):
    assert_twins(f"dps/{plant}-v0")


@pytest.mark.parametrize("kind", mostly_slow(OWN, "a drifting speed with diffusion"))
def test_a_users_plant_has_its_twin(kind):
    assert_twins(dpsgym.register(OWN[kind], f"Twin{[*OWN].index(kind)}"))


def test_zones_prices_and_forecasts_are_the_same_in_both():
    costly = Plant(
        {q: -v * q.dx - q},
        [Eq(q.at(0), u)],
        OUTLET,
        costs={"feed": v * u**2, "stock": Max(integral(q) - 0.6, 0)},
        resolution=DECAY.resolution,
    )
    assert_twins(
        dpsgym.register(costly, "CostlyTwin"),
        zones={"y": 0.02},
        prices={"feed": 1e-4, "stock": 1e-3},
        forecast={"v": {"time": 0.6, "error": 0.1}},
        constraints={"y": [0.4, None]},
    )


EVERYTHING = {
    "mismatch": "spread",
    "noise": [0.001, 0.01],
    "sensors": {"Tr": [0.3, 1.0], "CB": [1.0], "Uw": True},
    "dips": {"Uw": {"fraction": 0.3, "time": 0.3, "every": 1.0}},
    "disturbances": {"Tr0": [[1.0, 321.0]]},
    "actuators": {"Tj": {"lag": [0.05, 0.3], "rate": 20}},
    "instruments": {"CB_out": {"delay": [0.1, 0.4], "period": 0.15}, "Uw": {"delay": 0.1}},
    "constraints": {"Tr": [None, 328]},
    "weights": {"CB_out": 3.0},
    "preview": 0.3,
}
ACTUATOR = {
    "delay": [0.1, 0.3],
    "stiction": [0.5, 2],
    "lag": 0.1,
    "rate": 60,
    "curve": [0.1, 0.3],
    "gain": [0.7, 1.4],
    "offset": [[1.0, [-3, 3]], [[2.0, 4.0], 2]],
}
SENSOR = {"lag": [0.1, 0.2], "resolution": 0.002, "drift": [-0.01, 0.01], "stuck": [5, 7]}
ALL_EQUIPMENT = {
    "actuators": {"Tj": ACTUATOR},
    "instruments": {"Tr": SENSOR, "CB_out": SENSOR},
    "hidden": {
        "actuators": {"Tj": ACTUATOR},
        "instruments": {
            "Tr": SENSOR | {"noise": 0.01, "bias": [0, 0.01], "delay": [0.1, 0.3]},
            "CB_out": SENSOR | {"period": 0.3, "delay": 0.1},
        },
    },
}


@pytest.mark.parametrize(
    ("plant", "keywords", "runs_away"),
    [
        ("PFR", EVERYTHING, False),
        ("PFR", ALL_EQUIPMENT | {"design": True}, False),
        ("PFR", {"scenario": "worn"}, False),
        slow(("DoublePipe", {"scenario": "shift"}, False)),
        ("CatalyticRod", {"scenario": "robust"}, True),
    ],
)
def test_a_whole_episode_is_the_same_under_any_keywords(plant, keywords, runs_away):
    twin = gym.make(f"dps/{plant}-v0", state_in_info=True, **keywords)
    env = dpsgym.jax.make(plant, **keywords)
    actions = actions_for(twin, 5, env.problem.steps, 0.3) + 0.5 * runs_away
    expected = in_numba(twin, 5, actions)
    found = rollout(env, env.draw(5), actions)
    assert not found[4].pop("solver_failed").any()
    steps = len(expected[0])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a[:steps], b, 1e-6, 1e-6), found, expected)
    assert np.array(env.reset(env.draw(5))[1]) == approx(twin.reset(seed=5)[0], abs=1e-6)
    assert (expected[2][-1], expected[3][-1]) == (runs_away, not runs_away)
    assert found[2][steps:].all()
    assert not found[1][steps:].any()
    assert expected[4]["cost"].any() == ("constraints" in keywords)


@pytest.mark.parametrize(
    "name",
    [
        "lags",
        "hidden_lags",
        "rates",
        "curves",
        "gains",
        "offsets",
        "sensor_lags",
        "sensor_drifts",
    ],
)
def test_a_gradient_passes_through_the_equipment(name):
    env, draw = smoothly_equipped()

    def summed(values):
        changed = dataclasses.replace(draw, **{name: values})
        obs, rewards, *_ = rollout(env, changed, np.full((20, 1), 0.8))
        return obs.sum() + rewards.sum()

    values = getattr(draw, name)
    difference = float(summed(values + 1e-6) - summed(values - 1e-6)) / 2e-6
    assert abs(difference) > 1e-3
    assert float(jax.grad(summed)(values).sum()) == approx(difference, rel=1e-4)


@functools.cache
def smoothly_equipped():
    actuator = {"delay": 0.1, "lag": 0.2, "rate": 0.3, "curve": 0.2, "gain": 0.9, "offset": 0.01}
    equipment = {"actuators": {"u": actuator}, "instruments": {"y": {"lag": 0.2, "drift": 0.01}}}
    env = decay(hidden=equipment, **equipment)
    return env, env.draw(0)


def decay(**keywords):
    benchmark = Benchmark("Decay", DECAY, 0.1, 1.5, {}, {"y": (0.25, 0.45)})
    return dpsgym.jax.make(benchmark, scenario="track", duration=2, **keywords)


def outlet(env, speed):
    draw = dataclasses.replace(env.draw(0), parameters=jnp.full((21, 1), speed))
    return rollout(env, draw, np.zeros((20, 1)))[4]["outputs"][-1, 0]


def test_at_a_whole_courant_number_the_gradient_by_the_speed_is_the_exact_one():
    env = decay()  # whose steady outlet is exp(-1 / v)
    assert jax.value_and_grad(lambda speed: outlet(env, speed))(1.0) == approx(
        [1 / np.e] * 2, rel=2e-3
    )


def test_a_speed_that_the_keywords_do_not_allow_for_ends_the_episode():
    draw = dataclasses.replace(decay().draw(0), parameters=np.full((21, 1), 4.0))
    assert decay().step(decay().reset(draw)[0], [0.0])[3]
    assert outlet(decay(mismatch={"v": [1, 4]}), 4.0) == approx(np.exp(-1 / 4), rel=1e-3)


def test_gradients_are_finite_at_a_root_of_0_and_past_a_case_that_is_not_taken():
    rate = -q.dx - sqrt(Max(q - 1, 0)) - q**1.5 + Piecewise((q * log(q - 1), q > 2), (0, True))
    plant = Plant(
        {q: rate}, [Eq(q.at(0), u)], {"y": dpsgym.norm(q)}, resolution=dpsgym.Resolution(10, 0.05)
    )
    benchmark = Benchmark("Roots", plant, 0.1, 1.0, {}, {"y": (0.4, 0.6)})
    env = dpsgym.jax.make(benchmark, scenario="track")

    def returned(start, actions):
        return rollout(env, dataclasses.replace(env.draw(0), start=start), actions)[1].sum()

    by_start, by_actions = jax.grad(returned, (0, 1))(np.zeros((1, 11)), np.full((5, 1), -0.5))
    assert np.isfinite(by_start).all()
    assert by_actions[0, 0] > 0


def test_it_follows_jaxs_precision_and_runs_a_coarse_batch():
    twin = gym.make("dps/Bleaching-v0")
    actions = actions_for(twin, 1, 40)
    with jax.enable_x64(False):
        env = dpsgym.jax.make("Bleaching", coarsen=2)
        obs = jax.jit(jax.vmap(lambda draw: rollout(env, draw, actions)[0]))(env.draw([0, 1]))
    assert (obs.dtype, env.grid.intervals) == (np.float32, 11)
    assert np.array(obs[1]) == approx(in_numba(twin, 1, actions)[0], abs=0.01)


def test_the_gymnax_adapter_goes_on_to_another_episode_of_its_pool():
    env = decay()
    adapter = env.gymnax(pool=64)
    keys = jax.random.split(jax.random.key(0), 61)
    assert adapter.action_space().sample(keys[0]).shape == (1,)

    def step(state, key):
        obs, state, reward, done, info = adapter.step(
            key, state, jnp.zeros(1), adapter.default_params
        )
        return state, (state.place, reward, done, info["final_obs"] - obs)

    _, first = adapter.reset(keys[0], adapter.default_params)
    places, rewards, dones, jumps = jax.lax.scan(step, first, keys[1:])[1]
    assert (
        np.flatnonzero(dones).tolist() == np.flatnonzero(jumps.any(axis=1)).tolist() == [19, 39, 59]
    )
    assert len({*places.tolist()}) > 2
    seed = training_seed(0) + int(first.place)
    assert rewards[:20] == approx(rollout(env, env.draw(seed), np.zeros((20, 1)))[1])


def test_the_adapter_heeds_a_shorter_episode_and_refuses_a_longer_one():
    adapter = decay().gymnax(pool=4, truncation=True)
    key = jax.random.key(0)
    _, state = adapter.reset(key)
    params = adapter.default_params.replace(max_steps_in_episode=1)
    _, state, _, terminated, truncated, _ = adapter.step(key, state, jnp.zeros(1), params)
    assert (bool(terminated), bool(truncated), int(state.episode.step)) == (False, True, 0)
    longer = params.replace(max_steps_in_episode=21)
    with pytest.raises(ValueError, match="longer duration"):
        adapter.step(key, state, jnp.zeros(1), longer)
    assert np.isnan(jax.jit(adapter.step)(key, state, jnp.zeros(1), longer)[2])


def test_a_key_draws_episodes_under_jit_from_the_same_distribution():
    env = dpsgym.jax.make("Slab", design=True, state_in_info=True)
    keys = jax.random.split(jax.random.key(0), 400)
    states, obs = jax.jit(jax.vmap(env.reset))(keys)
    seeded = env.draw(range(400))
    for name in ("gains", "setpoints", "lags", "parameters"):
        own, wanted = (
            np.reshape(getattr(draws, name), (400, -1))[:, -1] for draws in (states.draw, seeded)
        )
        assert scipy.stats.ks_2samp(own.round(6), wanted.round(6)).pvalue > 1e-3
    assert len(np.unique(obs[:, 0])) == 400
    assert env.reset(keys[7])[1] == approx(obs[7])
    assert env.reset(jax.random.PRNGKey(0))[1] != approx(obs[7])
    with pytest.raises(ValueError, match=r"env.draw\(seed\) or a key"):
        env.reset(7)


def test_a_failure_of_the_solver_is_told_from_a_runaway_of_the_plant():
    env = decay()
    draws = env.draw([0, 1])
    speeds = np.ones((2, 21, 1)) * [[[1.0]], [[4.0]]]
    states, _ = jax.vmap(env.reset)(dataclasses.replace(draws, parameters=speeds))
    *_, terminated, _, info = jax.jit(jax.vmap(env.step))(states, jnp.zeros((2, 1)))
    assert terminated.tolist() == info["solver_failed"].tolist() == [False, True]

    rod = dpsgym.jax.make("CatalyticRod")

    def step(state, _):
        state, _, _, terminated, _, info = rod.step(state, jnp.ones(1))
        return state, (terminated, info["solver_failed"])

    terminated, has_failed = jax.lax.scan(step, rod.reset(rod.draw(0))[0], length=120)[1]
    assert (terminated.any(), has_failed.any()) == (True, False)


@pytest.mark.parametrize(("level", "size"), [(1e7, 100), (0, 1e20), (0, 1e-21)])
def test_single_precision_is_refused_where_it_would_be_wrong(level, size):
    c = Field("c", (level, level + 2 * size))
    feed = Input("feed", (level, level + 2 * size))
    resolution = dpsgym.Resolution(10, 0.05)
    plant = Plant({c: -c.dx}, [Eq(c.at(0), feed)], {"y": c.at(1)}, resolution=resolution)
    benchmark = Benchmark("Scaled", plant, 0.1, 2.0, {}, {"y": (level + size / 2, level + size)})
    env = dpsgym.jax.make(benchmark)
    with jax.enable_x64(False):
        for attempt in (lambda: dpsgym.jax.make(benchmark), lambda: env.reset(env.draw(0))):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                attempt()


def test_every_built_in_plant_is_allowed_in_single_precision():
    with jax.enable_x64(False):
        for name in dpsgym.PLANTS:
            assert check_precision(dpsgym.find_benchmark(name).plant) is None


def test_every_matrix_product_asks_for_full_precision():
    env = dpsgym.jax.make("Slab")
    text = jax.jit(lambda draw: env.step(env.reset(draw)[0], [0.0])).lower(env.draw(0)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_an_action_that_is_no_number_gives_a_reward_that_is_none():
    env = decay()
    state, _ = env.reset(env.draw(0))
    assert np.isnan(jax.jit(env.step)(state, np.array([np.nan]))[2])


def test_a_batch_without_vmap_and_a_bad_coarsening_are_refused():
    env = decay()
    with pytest.raises(ValueError, match=r"jax.vmap\(env.reset\)"):
        env.reset(env.draw([0, 1]))
    with pytest.raises(ValueError, match=r"jax.vmap\(env.step\)"):
        env.step(env.reset(env.draw(0))[0], np.zeros((2, 1)))
    with pytest.raises(ValueError, match="coarsen"):
        decay(coarsen=0.5)


def test_without_jax_the_rest_runs_and_the_module_names_its_extra():
    code = (
        "import sys; sys.modules['jax'] = None\n"
        "import dpsgym\n"
        "assert dpsgym.evaluate('Slab', 'sac', episodes=1)[0].runs\n"
        "import dpsgym.jax"
    )
    ended = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False
    )
    assert 'pip install -e ".[jax]"' in ended.stderr
