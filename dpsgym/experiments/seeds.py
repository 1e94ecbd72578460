"""The four separate sets of episode seeds. Nothing may be tuned or chosen on the test set."""

from dpsgym._support import checks

SPACING = 1_000_000  # from one set's first seed to the next one's
# The training set comes last, since it has no end.
FIRST_SEEDS = {
    "tuning": 1 * SPACING,
    "validation": 2 * SPACING,
    "test": 3 * SPACING,
    "training": 4 * SPACING,
}
MAX_EPISODES = 100_000

_SEEDS_PER_RUN = 4096  # one for each copy of the plant that a training run may step
_RUNS_PER_RESTART = 2**32


def seeds(purpose: str, count: int) -> range:
    """Return the first `count` seeds of a set, such as "test"."""
    first = FIRST_SEEDS[checks.choice("set of seeds", purpose, FIRST_SEEDS)]
    return range(first, first + checks.whole("episodes", count, 1, MAX_EPISODES))


def training_seed(run: int, restart: int = 0) -> int:
    """Return the seed of a training run's first copy of the plant.

    Each run, and each restart of a run, has room for 4096 copies with seeds of their own.
    """
    return FIRST_SEEDS["training"] + _SEEDS_PER_RUN * (run + _RUNS_PER_RESTART * restart)
