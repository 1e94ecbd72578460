"""The four separate sets of episode seeds. Nothing may be tuned or chosen on the test set."""

from dpsgym._support import checks

SIZE = 1_000_000
FIRST = {"tuning": 1 * SIZE, "validation": 2 * SIZE, "test": 3 * SIZE, "training": 4 * SIZE}
MAX_EPISODES = 100_000


def seeds(purpose: str, count: int) -> range:
    first = FIRST[checks.choice("set of seeds", purpose, FIRST)]
    return range(first, first + checks.whole("episodes", count, 1, MAX_EPISODES))


def training_seed(run: int, restart: int = 0) -> int:
    """The first copy's seed. Each run, and each restart of one, has room for 4096 copies."""
    return FIRST["training"] + 4096 * (run + 2**32 * restart)
