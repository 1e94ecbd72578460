"""The factors on a rule's gains that the automatic tuning of `pi` and `pid` tries."""

import itertools
import math

GAIN_FACTORS = 0.1, 0.25, 0.5, 0.7, 1.0, 1.5, 2.5, 5.0, 10.0
INTEGRAL_FACTORS = 0.05, 0.12, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0


def factor_pairs() -> list[tuple[float, float]]:
    """Return each pair of factors on the proportional and the integral gain, the rule's own first.

    The others follow by their distance from that. An unstable plant may need more gain at a corner,
    and a slow one more integral action. Less integral action counts as furthest, since it leaves a
    load for longer.
    """

    def distance(pair: tuple[float, float]) -> float:
        of_gain, of_integral = map(math.log, pair)
        return math.hypot(of_gain, of_integral * (2 if of_integral < 0 else 1))

    return sorted(itertools.product(GAIN_FACTORS, INTEGRAL_FACTORS), key=distance)
