"""The three things that a visitor asks first, answered from one scenario's results."""

from collections.abc import Sequence

from dpsgym.reports.pages.glossary import MPCS
from dpsgym.reports.tables import estimate, figure, seconds
from dpsgym.results.differences import differences
from dpsgym.results.overall import Overall
from dpsgym.results.result import Result


def _best(plants: Sequence[str], rows: Sequence[Overall]) -> str:
    first = [row.agent for row in rows if row.rank.rstrip("=") == "1"] or [rows[0].agent]
    return (
        f"{' and '.join(first)}{', level' if first[1:] else ''}. Over {len(plants)} plants, "
        f"{rows[0].agent} has {figure(rows[0].over_oracle)} times the oracle's loss."
    )


def _learning(learner: Overall, mpc: Overall, results: Sequence[Result]) -> str:
    """On all the plants that both have, since a standing may leave out the learner's worst."""
    agents = learner.agent, mpc.agent
    plants = set.intersection(
        *({r.env for r in results if r.agent == a and r.runs} for a in agents)
    )
    pair = [result for result in results if result.agent in agents and result.env in plants]
    (row,) = differences(pair, mpc.agent)[2]
    low, high = row.ratio_interval or (0.0, float("inf"))
    word = "Yes" if high < 1 else "Not overall" if low > 1 else "They tie"
    return (
        f"{word if row.verdict else 'One seed cannot tell'}. {learner.agent} has "
        f"{estimate(row.ratio, row.ratio_interval)} times the loss of {mpc.agent}"
        + (f". It is {row.verdict} of {len(plants)} plants." if row.verdict else ".")
    )


def _cost(row: Overall) -> str:
    offline = f" after {seconds(row.offline_seconds)} offline" if row.offline_seconds else ""
    return f"{row.agent} takes {seconds(row.median_seconds)} a step{offline}"


def answers(
    standings: Sequence[tuple[Sequence[str], Sequence[Overall]]], results: Sequence[Result]
) -> dict[str, str]:
    """By question. The best learner and the best MPC are those of the first standing with both."""
    found = {"Who is best?": _best(*standings[0])}
    costly = [standings[0][1][0]]
    learned = {result.agent for result in results if result.is_learned}
    for _, rows in standings:
        learner, mpc = (
            next((r for r in rows if r.agent in kind), None) for kind in (learned, MPCS)
        )
        if learner and mpc:
            found["Does learning beat MPC?"] = _learning(learner, mpc, results)
            costly = [learner, mpc]
            break
    return found | {"At what cost?": f"{', and '.join(map(_cost, costly))}."}
