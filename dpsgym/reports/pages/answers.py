"""The three things that a visitor asks first, answered from one scenario's results."""

from collections.abc import Collection, Sequence

from dpsgym.reports.pages.glossary import MPCS
from dpsgym.reports.tables import estimate, figure, seconds
from dpsgym.results.differences import differences
from dpsgym.results.overall import OverallRow
from dpsgym.results.result import Result
from dpsgym.results.standings import REFERENCE


def _who_is_best(rows: Sequence[OverallRow]) -> str:
    best = _best_row(rows)
    winners = [row.agent for row in rows if row.rank and row.rank.place == 1] or [best.agent]
    names = " and ".join(winners)
    if len(winners) > 1:
        names += ", level"
    if best.agent == best.divisor:
        figures = f"{figure(best.over_oracle)} times the oracle's loss"
    else:
        figures = f"{figure(best.ratio)} times the loss of {best.divisor}"
    return f"{names}. Over {best.plant_count} plants, {best.agent} has {figures}."


def _best_row(rows: Sequence[OverallRow]) -> OverallRow:
    """Return the first row that has a rank, or if none has, the first that is not the oracle's."""
    return min(rows, key=lambda row: (not row.rank, row.agent == REFERENCE))


def _does_learning_win(learner: str, mpc: str, results: Sequence[Result]) -> str:
    """Compare two agents on all the plants that both have.

    A standing would not do, since it may leave out the learner's worst plants.
    """
    rows = differences([result for result in results if result.agent in (learner, mpc)], mpc)
    (overall,) = rows.across_plants
    ratio = estimate(overall.ratio, overall.ratio_interval)
    comparison = f"{learner} has {ratio} times the loss of {mpc}."
    if not overall.verdict:
        return f"One seed cannot tell. {comparison}"

    low, high = overall.ratio_interval or (0.0, float("inf"))
    if high < 1:
        answer = "Yes"
    elif low > 1:
        answer = "Not overall"
    else:
        answer = "They tie"
    plant_count = sum(row.ratio is not None for row in rows.on_plants)
    return f"{answer}. {comparison} It is {overall.verdict} of {plant_count} plants."


def _computing_cost(row: OverallRow) -> str:
    offline = f" after {seconds(row.offline_seconds)} offline" if row.offline_seconds else ""
    return f"{row.agent} takes {seconds(row.median_seconds)} a step{offline}"


def _best_of(agents: Collection[str], rows: Sequence[OverallRow]) -> OverallRow | None:
    return next((row for row in rows if row.agent in agents), None)


def answers(
    standings: Sequence[tuple[Sequence[str], Sequence[OverallRow]]], results: Sequence[Result]
) -> dict[str, str]:
    """Return the answer to each question.

    `standings` has the plants and the rows of each standing, with the main one first. The best
    learner and the best MPC are those of the first standing that has both kinds of agent.
    """
    _, main_rows = standings[0]
    by_question = {"Who is best?": _who_is_best(main_rows)}
    featured = [_best_row(main_rows)]
    learners = {result.agent for result in results if result.is_learned}
    for _, rows in standings:
        learner = _best_of(learners, rows)
        mpc = _best_of(MPCS, rows)
        if learner and mpc:
            answer = _does_learning_win(learner.agent, mpc.agent, results)
            by_question["Does learning beat MPC?"] = answer
            featured = [learner, mpc]
            break
    by_question["At what cost?"] = ", and ".join(map(_computing_cost, featured)) + "."
    return by_question
