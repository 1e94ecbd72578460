"""A running cost that can be negative is refused, and both pieces of advice hold."""

import numpy as np
import pytest
from pytest import approx
from sympy import Max, Rational

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Parameter, Plant, Resolution, integral, x
from dpsgym.envs.env import PlantEnv
from dpsgym.tasks.declaration import source_of

c = Field("c", (0, 4))
feed = Input("feed", (0, 4))
price = Parameter("price", 0.1, spread=0.3)
tariff = Parameter("tariff", 1.0, spread=0.2)
MARGIN = (tariff - 0.75) * feed  # which is not negative within the spread


def dosing(rate):
    """Return a pipe whose outlet, feed / √e at rest, must lie between 0.8 and 2."""
    plant = Plant(
        {c: -c.dx - 0.5 * c},
        [Eq(c.at(0), feed)],
        {"dose": c.at(1)},
        costs={"power": rate},
        constraints={"enough": c.at(1) >= 0.8, "most": c.at(1) <= 2},
        resolution=Resolution(40, 0.025),
    )
    rest = dpsgym.Scenario(2.0, dpsgym.Steady({"feed": 2.0}), {"dose": [(0, 1)]})
    return Benchmark(
        "Spot", plant, 0.1, 3.0, {"c": [1.0]}, {"dose": (1, 2)}, experiments={"rest": rest}
    )


def priced(rate, scenario="rest", **keywords):
    return PlantEnv(dosing(rate), scenario=scenario, prices={"power": 1}, **keywords)


@pytest.mark.parametrize(
    ("rate", "least"),
    [
        (price * feed, r"-0\.8 at feed = 4, price = -0\.2\."),
        ((feed - 1) ** 2 - 0.01, r"-0\.01 at feed = 1\."),
        (c.at(0) - c.at(1) + 1, r"-3 at c\(0\) = 0, c\(1\) = 4\."),
        (integral(c) - 1, "-1 at c = 0 all along the plant"),
        (integral(c * (x - 0.5)) + 0.1, r"-0\.4\d* at c between 0 and 4 along the plant"),
    ],
    ids=str,
)
def test_a_cost_that_can_be_negative_within_the_declared_ranges_is_refused(rate, least):
    with pytest.raises(ValueError, match=f"power can be negative.*{least}.*constant.*Max"):
        priced(rate)


@pytest.mark.parametrize(
    ("keywords", "lowest"),
    [
        ({"parameters": {"tariff": 0.9}}, 0.7),
        ({"mismatch": {"tariff": [0.6, 1]}}, 0.6),
        ({"disturbances": {"tariff": [[1, -2]]}}, -2),
        ({"drift": {"tariff": {"size": 0.3, "time": 1}}}, 0.7),
        ({"dips": {"tariff": {"fraction": 0.5, "time": 1, "every": 2}}}, 0.5),
        (
            {"dips": {"tariff": {"fraction": 0.1, "time": 1, "every": 2}}, "mismatch": "spread"},
            0.72,
        ),
        ({"scenario": "shift"}, 0.5),
    ],
    ids=str,
)
def test_a_cost_that_the_scenario_can_make_negative_is_refused(keywords, lowest):
    with pytest.raises(ValueError, match=rf"negative.*feed = 4, tariff = {lowest}\."):
        priced(MARGIN, **keywords)


@pytest.mark.parametrize(
    "rate",
    [
        MARGIN,
        (feed - c.at(1)) ** 2,
        integral(c**2) - integral(c) ** 2 + feed,
        Rational(4, 3) - integral(c * x**2),
        Max(price, 0) * feed,
    ],
    ids=str,
)
def test_a_cost_that_only_comes_down_to_0_is_accepted(rate):
    priced(rate)


def test_a_drift_that_is_stopped_by_a_bound_is_accepted():
    priced(tariff * feed, drift={"tariff": {"size": 5, "time": 1}})


def test_a_cost_with_no_price_may_be_negative():
    PlantEnv(dosing(price * feed), scenario="track")


def test_with_a_constant_added_a_negative_price_buys_the_most_that_is_allowed():
    env = PlantEnv(dosing(price * feed + 2), scenario="economise", parameters={"price": -0.05})
    assert dpsgym.steady_state(env.problem).inputs == approx([2 * np.exp(0.5)], rel=1e-3)


@pytest.mark.parametrize(("level", "charged"), [(-0.05, 0), (0.25, 0.25 * 2 * 2)])
@pytest.mark.parametrize("rate", [Max(price * feed, 0), Max(price * feed / 2, 0) * 2], ids=str)
def test_a_cost_that_is_cut_off_at_0_earns_nothing(rate, level, charged):
    env = priced(rate, parameters={"price": level})
    env.reset(seed=0)
    while not any(env.step(env.to_action([2.0]))[2:4]):
        pass
    assert env.totals().running_loss == approx(charged)


def test_a_saved_plant_keeps_its_cost_cut_off():
    names = {}
    exec(source_of(dosing(Max(price * feed, 0))), names)
    PlantEnv(names["benchmark"], scenario="economise")
