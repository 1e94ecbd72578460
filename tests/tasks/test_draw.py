"""Parameters and equipment are drawn from their spreads and ranges."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers.episodes import RANGES, make


def test_spreads_and_ranges_are_drawn_over_their_whole_width():
    env = make("PFR", **RANGES).unwrapped
    draws = [*map(env.draw, range(300))]
    plant = env.problem.plant
    parameters = np.array([draw.parameters[0] for draw in draws])
    spans = np.array(
        [entry.span if entry.spread else [entry.value] * 2 for entry in plant.parameters]
    )
    for found, ends in [(parameters, spans.T), ([draw.lags for draw in draws], [[0.1], [0.5]])]:
        gaps = np.abs([np.min(found, axis=0), np.max(found, axis=0)] - np.array(ends))
        assert (gaps <= 0.03 * np.ptp(ends, axis=0)).all()
    assert {draw.delays[-1] for draw in draws} == {2, 3, 4}
    noises = [draw.noise[:, 0].std() / env.problem.sensors.ranges[0] for draw in draws]
    assert np.percentile(noises, [10, 90]) == approx([0.002, 0.018], abs=0.002)
    told = env.problem.actuators[0], env.problem.instruments[-1]
    assert (told[0].lag, told[0].lag_range, told[1].delay) == (approx(0.3), (0.1, 0.5), 3)


def test_an_episode_has_the_lag_that_was_drawn_and_the_oracle_is_told():
    env = make("PFR", **RANGES)
    oracle = dpsgym.make_agent("oracle", env)
    for seed in range(2):
        before = env.reset(seed=seed)[1]["inputs"]
        (lag,) = env.unwrapped.draw(seed).lags
        oracle.reset()
        after = env.step([1.0])[4]["inputs"]
        assert 400 - after == approx((400 - before) * np.exp(-0.1 / lag))
        assert oracle.actuators()[0].lag == approx(lag)


@pytest.mark.parametrize(
    "keywords",
    [{"mismatch": "wide"}, {"noise": [0.2, 0.1]}, {"actuators": {"Tj": {"lag": [-1, 1]}}}],
)
def test_a_bad_range_is_refused(keywords):
    with pytest.raises(ValueError, match=r"mismatch|noise|lag of Tj"):
        make("PFR", **keywords)
