"""Settings are composed of parts, frozen and checked, and keep their released names."""

import dataclasses
import json

import pytest

import dpsgym
from dpsgym.agents.finding import find_agent
from tests.helpers.episodes import make
from tests.helpers.paths import ROOT

RELEASED = json.loads((ROOT / "tests/release/362363d/release.json").read_text())["settings"]


@pytest.mark.parametrize("agent", [name for name in RELEASED if RELEASED[name]])
def test_every_released_setting_keeps_its_flat_name(agent):
    kind = find_agent(agent)
    names = kind.settings_type.names() if hasattr(kind, "settings_type") else ["seed", "run"]
    assert set(RELEASED[agent]) - {"truth"} <= set(names)


def test_a_setting_with_no_effect_is_refused_but_dropped_from_a_preset(tmp_path):
    env = make("Slab")
    settings = {"estimator": "kalman", "observer_gain": 0.3}
    with pytest.raises(ValueError, match="observer_gain"):
        dpsgym.make_agent("fd-mpc", env, "default", **settings)
    (tmp_path / "p.json").write_text(json.dumps({"settings": settings}))
    (result,) = dpsgym.evaluate(
        "Slab", "fd-mpc", preset=str(tmp_path / "p.json"), episodes=1, seeds="validation"
    )
    assert result.settings == {"estimator": "kalman"}


def test_a_tiny_move_penalty_changes_the_moves_by_as_little():
    free, charged = (
        dpsgym.run_episode(env, dpsgym.make_agent("nmpc", env, "default", move_weight=0.01), seed=1)
        for env in (make("Slab", scenario="robust", move_penalty=p) for p in (0, 1e-9))
    )
    assert charged.inputs == pytest.approx(free.inputs, abs=1e-5)


def test_settings_are_frozen_and_checked():
    env = make("PFR", duration=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        dpsgym.make_agent("cbmpc", env, "default").settings.points = 5
    with pytest.raises(ValueError, match="points must be a whole number"):
        dpsgym.make_agent("cbmpc", env, "default", points=0)
