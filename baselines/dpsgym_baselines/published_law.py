"""The automatic tuning of a law from the literature, which has no remedies of its own to offer."""

import numpy as np

from dpsgym.agents.protocol import SettingValues
from dpsgym.agents.settings import in_effect
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.baseline import Baseline, S

DRAWS = 16  # of the search space
# These have nothing to do with whether a loop settles, and are chosen in other ways.
LEFT_TO_THE_RULE = "lead", "margin", "back_off"


class PublishedLaw(Baseline[S]):
    """A base class for an agent whose candidates are its rule, and then draws of its search space.

    Any setting that a preset or the user states turns that search off. So the `paper` presets stay
    as they were published, whether or not they pass the loop check.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.autotuned = tuple(
            name for name in cls.settings_type.names() if name not in LEFT_TO_THE_RULE
        )

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        """Return the rule's tuning, and then tunings that are drawn from the continuous ranges."""
        rule = cls.rule(problem, {})
        ranges = {
            name: span
            for name, span in cls.search_space(problem).items()
            if isinstance(span, tuple) and isinstance(span[0], float) and name in cls.autotuned
        }
        tunings: list[SettingValues] = [{name: rule[name] for name in ranges}]
        if rule.get("estimator") == "observer":
            tunings.append({"estimator": "kalman"})
        generator = np.random.default_rng(0)
        for _ in range(DRAWS):
            tunings.append({name: _drawn(generator, *span) for name, span in ranges.items()})
        return Candidates([in_effect(cls, problem, tuning) for tuning in tunings])


def _drawn(generator: np.random.Generator, low: float, high: float, scale: str = "") -> float:
    """Return a random value from a range of a search space, with three significant digits."""
    share = generator.uniform()
    value = low * (high / low) ** share if scale == "log" else low + share * (high - low)
    return float(f"{value:.3g}")
