"""A learner whose training takes seconds, for the tests of a search."""

from dpsgym_baselines.learned.shipped import Imitation

BRIEF = {"steps": 320, "validations": 1, "teacher": "pi", "validation_episodes": 2}


class BriefImitation(Imitation):
    @classmethod
    def train(cls, env, out, progress, settings):
        return super().train(env, out, progress, BRIEF | {"within_spreads": False} | settings)
