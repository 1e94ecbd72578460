"""Agents are found by name and built for one environment, and a mistake names the fix."""

import pytest

import dpsgym
from tests.helpers.episodes import make

FEW = {"episodes": 2, "seeds": "validation"}


def test_a_misspelt_agent_or_setting_gets_the_nearest_name():
    env = make("PFR")
    with pytest.raises(ValueError, match="Did you mean 'cbmpc'"):
        dpsgym.make_agent("cmbpc", env)
    with pytest.raises(TypeError, match="Did you mean 'horizon'"):
        dpsgym.make_agent("cbmpc", env, horizen=2)
    with pytest.raises(ValueError, match="points must be a whole number"):
        dpsgym.make_agent("cbmpc", env, points=2.5)
    with pytest.raises(ValueError, match=r"does not fit PFR: it needs diffusion.*Try: cbmpc"):
        dpsgym.make_agent("mmpc", env)


@pytest.mark.parametrize(
    ("agent", "built_for", "message"),
    [
        ("oracle", "Slab", "true state"),
        ("pi", "PFR", "another plant"),
        ("sac", "CatalyticRod", "another plant"),
    ],
)
def test_an_agent_that_was_built_for_another_environment_is_refused(agent, built_for, message):
    built = dpsgym.make_agent(agent, make(built_for, "operate"))
    for env in ("Slab", make("Slab", "operate")):
        with pytest.raises(ValueError, match=message):
            dpsgym.evaluate(env, built, **FEW)
    with pytest.raises(ValueError, match=message):
        dpsgym.run_episode(make("Slab", "operate"), built)


def test_a_built_agent_is_scored_on_its_own_environment_and_takes_no_settings():
    env = make("Slab")
    oracle = dpsgym.make_agent("oracle", env)
    own, named = dpsgym.evaluate(env, [oracle, "oracle"], **FEW)
    assert own.ism == named.ism
    with pytest.raises(ValueError, match="built already"):
        dpsgym.evaluate(env, oracle, settings={"moves": 3}, **FEW)


def test_a_function_of_the_observation_is_told_what_an_agent_is():
    with pytest.raises(ValueError, match=r"reset\(\) and act"):
        dpsgym.make_agent(lambda obs: obs[:1], make("Slab"))
