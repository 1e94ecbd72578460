"""The design episodes and the scenario `worn` have the errors that the manual states."""

import dataclasses
import math

import numpy as np
import pytest
from gymnasium.utils import seeding
from pytest import approx

import dpsgym
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import setup_of
from dpsgym.tasks import identity
from dpsgym.tasks.margins import dead_time_samples, design_score
from tests.helpers.episodes import make, record
from tests.helpers.marks import mostly_slow

# PFR settles in 2 and has a sample of 0.1. Tj has a half-range of 40, and Tr's sensors a range of
# 25. The last of its instruments is an output's.
UW = dpsgym.find_benchmark("PFR").plant.parameter_names.index("Uw")


def draws(count=2000, plant="PFR", scenario="operate", **keywords):
    batch = make(plant, scenario, **keywords).unwrapped.batch
    return batch.draw([seeding.np_random(seed)[0] for seed in range(count)])


def ends(values):
    return np.min(values), np.max(values)


def fingerprint(env, **keywords):
    return identity.fingerprint(setup_of(env, keywords))


def test_the_design_episodes_have_their_shares_of_parameters_and_lags():
    drawn = draws(design=True)
    spreads = np.abs(drawn.parameters[:, 0, UW] - 0.2) / 0.02
    assert np.mean(spreads < 1e-9) == approx(0.45, abs=0.03)
    assert np.mean(spreads > 1) == approx(0.20 / 3, abs=0.015)
    assert spreads.max() == approx(1.5, abs=0.03)

    slowdowns = drawn.lags[:, 0] / draws(1).lags[0, 0]
    assert np.mean(slowdowns > 1) == approx(0.20, abs=0.025)
    assert ends(slowdowns) == approx((1, 2), abs=0.02)
    assert ends(drawn.delays[:, -1]) == (2, 4)
    assert (slowdowns[spreads > 1] > 1).all()


@pytest.mark.parametrize("margins", [1.0, 0.5])
def test_half_of_the_design_episodes_have_hidden_errors(margins):
    drawn = draws(design=True, margins=margins)
    gains = drawn.gains[:, 1, 0]
    has_errors = gains != 1
    assert has_errors.mean() == approx(0.5, abs=0.03)
    assert ends(np.log2(gains)) == approx((-margins, margins), rel=0.06)

    loads = drawn.offsets[:, :, 1, 0]
    assert not loads[:, 0].any()
    assert ends(loads) == approx((-6 * margins, 6 * margins), rel=0.02)
    assert ends(drawn.actuator_delays[:, 1]) == (0, 1 if margins == 1 else 0)
    assert ends(drawn.hidden_lags) == approx((0, 0.16 * margins), rel=0.02)
    assert ends(drawn.sensor_lags[:, 1]) == approx((0, 0.08 * margins), rel=0.02)
    further_biases = drawn.biases - draws().biases
    assert ends(further_biases[:, :-1]) == approx((-0.25 * margins, 0.25 * margins), rel=0.02)
    assert not further_biases[:, -1].any()

    for errors in (loads, drawn.hidden_lags, drawn.sensor_lags, further_biases):
        assert not errors[~has_errors].any()
    for wear in (drawn.stictions, drawn.curves, drawn.resolutions, drawn.sensor_drifts):
        assert not wear.any()


def test_a_batch_of_draws_is_the_episodes_of_single_resets():
    env = make("PFR", "operate", design=True).unwrapped
    batch = draws(8, design=True)
    for seed in range(8):
        for name, value in vars(env.draw(seed)).items():
            assert np.array_equal(getattr(batch, name)[seed], value), name


def test_without_margins_the_design_episodes_are_the_scenarios_own():
    plain = record(make("PFR", "operate"), 30)
    designed = record(make("PFR", "operate", design=True, margins=0), 30)
    assert all(np.array_equal(designed[name], column) for name, column in plain.items())


def test_agents_are_told_the_margins_and_nothing_of_the_design_episodes():
    problem = make("PFR", "operate", margins=0.5).unwrapped.problem
    assert problem.margins == 0.5
    assert make("PFR", "operate", margins=0.5, design=True).unwrapped.problem == problem


def test_a_dead_time_is_at_least_a_sample_only_at_full_margins():
    problem = make("PFR", sample_time=0.2).unwrapped.problem  # 4 % is 0.4 samples.
    assert [dead_time_samples(problem, margins) for margins in (0.9, 1, 4)] == [0, 1, 2]


def test_the_score_is_a_mean_of_logarithms_above_a_floor():
    assert design_score([0, 10, 97]) == approx(math.log(3 * 13 * 100) / 3)


def test_worn_has_half_the_errors_in_every_episode_and_four_more_kinds():
    drawn = draws(scenario="worn")
    assert (drawn.gains[:, 1] != 1).all()
    assert ends(np.log2(drawn.gains[:, 1])) == approx((-0.5, 0.5), rel=0.06)
    assert ends(drawn.offsets[:, :, 1]) == approx((-3, 3), rel=0.02)
    assert ends(drawn.stictions[:, 1]) == approx((0.8, 1.6), rel=0.02)
    assert set(drawn.curves[:, 1, 0]) == {-0.3, 0.3}
    assert drawn.resolutions[:, 1] == approx(np.tile([0.125] * 5 + [0.003], (2000, 1)))
    assert ends(8 * drawn.sensor_drifts[:, :-1]) == approx((-0.25, 0.25), rel=0.02)
    assert not drawn.sensor_drifts[:, -1].any()

    operate = draws()
    assert np.array_equal(drawn.setpoints, operate.setpoints)
    assert np.array_equal(drawn.parameters, operate.parameters)


def test_only_a_benchmarks_own_margins_scale_worn():
    benchmark = dpsgym.find_benchmark("PFR")
    halved = dataclasses.replace(benchmark, margins=0.5)
    assert abs(PlantEnv(halved, scenario="worn").draw(0).curves[1, 0]) == 0.15
    assert abs(PlantEnv(benchmark, scenario="worn", margins=0.5).draw(0).curves[1, 0]) == 0.3

    assert fingerprint(halved, scenario="worn") != fingerprint(benchmark, scenario="worn")
    assert fingerprint(halved) == fingerprint(benchmark)
    for scenario in ("operate", "worn"):
        plain = fingerprint(benchmark, scenario=scenario)
        assert fingerprint(benchmark, scenario=scenario, margins=0.5) == plain


@pytest.mark.parametrize("plant", mostly_slow(dpsgym.PLANTS, "PFR", "BleachingMIMO", "Slab"))
def test_every_plant_has_worn_and_design_episodes_with_the_problem_of_operate(plant):
    operate = make(plant, "operate")
    for env in (make(plant, "worn"), make(plant, "operate", design=True)):
        assert env.unwrapped.problem == operate.unwrapped.problem
        for seed in range(5):
            run = dpsgym.run_episode(env, dpsgym.make_agent("hold", env), seed)
            assert np.isfinite(run.metrics.loss)


def test_nothing_is_tuned_or_trained_on_worn(tmp_path):
    with pytest.raises(ValueError, match="Nothing is tuned or trained on worn"):
        dpsgym.tune("PFR", "pi", scenario="worn", out=tmp_path)
    with pytest.raises(ValueError, match="Nothing is tuned or trained on worn"):
        dpsgym.train("PFR", tmp_path, algo="dpc", scenario="worn")
    with pytest.raises(ValueError, match="no design episodes"):
        make("PFR", "worn", design=True)


@pytest.mark.parametrize(
    "keywords", [{"scenario": "worn"}, {"hidden": {"actuators": {"Tj": {"gain": 2}}}}]
)
def test_the_oracle_refuses_hidden_equipment(keywords):
    with pytest.raises(ValueError, match="Compare with nmpc"):
        dpsgym.make_agent("oracle", make("PFR", **keywords))
    with pytest.raises(ValueError, match="Compare with nmpc"):
        dpsgym.evaluate("PFR", "oracle", **keywords)


def test_a_leaderboard_of_worn_leaves_the_oracle_out(tmp_path):
    board = dpsgym.leaderboard(
        tmp_path, envs=["PFR"], scenarios=["worn"], agents=["oracle", "hold"], episodes=2, jobs=None
    )
    assert [(row.agent, row.scenario) for row in board.results] == [("hold", "worn")]
    assert "worn" in (tmp_path / "README.md").read_text()
