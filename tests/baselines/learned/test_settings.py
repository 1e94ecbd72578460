"""The defaults of a training run."""

import pytest

from dpsgym import TrainingSettings
from dpsgym_baselines.learned.settings import BY_ALGORITHM, DEFAULTS, UNUSED


@pytest.mark.parametrize(
    ("method", "algo"), [(method, algo) for method in DEFAULTS for algo in DEFAULTS[method]]
)
def test_the_docstring_shows_the_values_that_are_filled_in(method, algo):
    settings = TrainingSettings("Slab", algo=algo, method=method)
    cells = [method, algo]
    for name in BY_ALGORITHM:
        cells.append("unused" if name in UNUSED[algo] else f"{getattr(settings, name):,.10g}")
    assert f"| {' | '.join(cells)} |" in TrainingSettings.__doc__


@pytest.mark.parametrize("name", BY_ALGORITHM)
def test_none_takes_the_default_and_zero_is_refused(name):
    usual = TrainingSettings.usual("Slab", {"algo": "ppo", "scenario": "track", "method": "memory"})
    given = {"algo": "ppo", "scenario": "track", "method": "memory", name: None}
    assert TrainingSettings.usual("Slab", given) == usual
    with pytest.raises(ValueError, match=f"{name} must be"):
        TrainingSettings("Slab", **{name: 0})


def test_dpc_is_the_default_and_clones_only_where_the_plant_is_unstable():
    stable, unstable = (TrainingSettings.usual(plant, {}) for plant in ("Slab", "CatalyticRod"))
    assert (stable.algo, stable.clones, unstable.clones) == ("dpc", False, True)
