"""Results set against a reference's on the same episodes: on each plant, and across plants."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dpsgym._support import checks, loading
from dpsgym._support.arrays import Interval
from dpsgym.results import statistics
from dpsgym.results.overall import ratio_across
from dpsgym.results.result import Result
from dpsgym.results.standings import REFERENCE, first_episodes, paired_ratio

LEVEL = 0.01  # A plant is no win or loss if the ratio is within this of 1.


@dataclass(frozen=True)
class Difference:
    """An agent's comparison with the reference. Its intervals are of 95 %, and paired by episode.

    Attributes:
        plant: the plant's name. In a row across plants it says how many there are.
        keywords: the environment's keywords and wrappers.
        difference: the agent's mean loss less the reference's.
        ratio: the agent's mean loss divided by the reference's, after the floor is added to both.
            Across plants it is the geometric mean of the plants' ratios.
        population_interval: across plants, the ratio's interval if the plants are taken as a random
            sample. `ratio_interval` treats the set of plants as fixed.
        verdict: "better" or "worse" if the difference's interval leaves out 0. Across plants it
            says on how many plants the agent is either, by over 1 %. There is no verdict between
            different tasks, or from one training seed.
        loss_floor: what the ratio adds to the agent's loss.
        cost, running_loss: the constraints' cost and the charge for running costs, if there is any.
    """

    plant: str
    scenario: str
    agent: str
    keywords: str = ""
    runs: int | None = None
    episodes: int | None = None
    loss: float | None = None
    loss_interval: Interval | None = None
    difference: float | None = None
    difference_interval: Interval | None = None
    ratio: float | None = None
    ratio_interval: Interval | None = None
    runaways: int | None = None
    verdict: str = ""
    ism: float | None = None
    population_interval: Interval | None = None
    loss_floor: float | None = None
    cost: float | None = None
    running_loss: float | None = None

    @property
    def material_verdict(self) -> str:
        """The verdict, unless the ratio is so near 1 that the two count as level."""
        return self.verdict if abs((self.ratio or 1.0) - 1) > LEVEL else ""


class DifferenceRows(NamedTuple):
    """The rows of a comparison, on single plants and across plants, and the reference's name."""

    reference: str
    on_plants: list[Difference]
    across_plants: list[Difference]


class _Pair(NamedTuple):
    """An agent's and the reference's results on the same episodes, and the row made from them."""

    result: Result
    reference: Result
    row: Difference


def _check_comparable(results: Sequence[Result]) -> None:
    """Refuse results on one plant and scenario that repeat a label or differ in version."""
    place = f"{results[0].env}, {results[0].scenario}"
    keys = [(result.agent, result.departures) for result in results]
    for label, departures in keys:
        if keys.count((label, departures)) > 1:
            raise ValueError(
                f"Two results on {place} are of {label!r}. Leave one out, or "
                'label them apart, as in evaluate(env, {"short horizon": "nmpc"}).'
            )

    fingerprints = defaultdict(set)
    for result in results:
        if result.task:  # A result of format 1 has none, and has another kind of fingerprint.
            fingerprints[result.departures].add(result.env_fingerprint)
    if any(len(versions) > 1 for versions in fingerprints.values()):
        raise ValueError(
            f"The results on {place} are of different versions of that plant or "
            "scenario. Evaluate them again."
        )


def _by_name(results: Sequence[Result]) -> dict[str, Result]:
    """Return the results by label. Where two share a label, their keywords tell them apart."""
    labels = [result.agent for result in results]
    named = {}
    for result in results:
        if result.departures and labels.count(result.agent) > 1:
            named[f"{result.agent} with {result.departures}"] = result
        else:
            named[result.agent] = result
    return named


def _by_task(results: Sequence[Result]) -> dict[tuple[str, str], dict[str, Result]]:
    """Return the results by plant and scenario, and then by name."""
    groups = defaultdict(list)
    for result in results:
        groups[result.env, result.scenario].append(result)
    for group in groups.values():
        _check_comparable(group)
    return {task: _by_name(group) for task, group in groups.items()}


def _unpaired_row(result: Result) -> Difference:
    """Return a row with the agent's own figures, and no comparison."""
    row = Difference(loading.name_of(result.env), result.scenario, result.agent, result.departures)
    if not result.runs:
        return dataclasses.replace(row, verdict="failed")
    return dataclasses.replace(
        row,
        runs=len(result.runs),
        episodes=len(result.seeds),
        loss=result.loss,
        ism=result.ism,
        cost=result.constraint_cost,
        running_loss=result.mean("running_loss") or None,
        loss_interval=result.loss_interval if len(result.seeds) > 1 else None,
        runaways=int(result.column("runaway").sum()),
    )


def _can_judge(result: Result, reference: Result) -> bool:
    """Return whether both results are of one task, and neither is of a single training seed."""
    is_one_task = (
        result.departures == reference.departures
        or result.env_fingerprint == reference.env_fingerprint
    )
    return is_one_task and not (result.is_one_seed or reference.is_one_seed)


def _paired_row(result: Result, reference: Result) -> Difference:
    """Return the row that compares two results on the same episodes."""
    ratio, ratio_interval = paired_ratio(result, reference)
    row = dataclasses.replace(
        _unpaired_row(result),
        difference=result.loss - reference.loss,
        ratio=ratio,
        ratio_interval=ratio_interval,
        loss_floor=result.loss_floor,
    )
    if len(result.seeds) == 1:
        return row
    losses = result.column("loss")
    reference_losses = reference.column("loss")
    verdict = statistics.verdict(losses, reference_losses) if _can_judge(result, reference) else ""
    interval = statistics.difference(losses, reference_losses)
    return dataclasses.replace(row, difference_interval=interval, verdict=verdict)


def _pair(result: Result, reference: Result) -> _Pair:
    """Cut two results to the episodes that both have, and compare them."""
    count = min(len(result.seeds), len(reference.seeds))
    if result.seeds[:count] != reference.seeds[:count]:
        raise ValueError(
            f"On {result.env}, {result.agent} and {reference.agent} were scored on different "
            'episodes. Evaluate both with the same `seeds`; published results are on "test".'
        )
    result = first_episodes(result, count)
    reference = first_episodes(reference, count)
    return _Pair(result, reference, _paired_row(result, reference))


def _row_across_plants(name: str, pairs: Sequence[_Pair]) -> Difference:
    """Return the row that sums up one agent's comparisons on several plants."""
    ratio = ratio_across([pair.result for pair in pairs], [pair.reference for pair in pairs])
    verdict = ""
    if any(_can_judge(pair.result, pair.reference) for pair in pairs):
        verdicts = [pair.row.material_verdict for pair in pairs]
        better = verdicts.count(statistics.BETTER)
        worse = verdicts.count(statistics.WORSE)
        verdict = f"better on {better}, worse on {worse}"
    return Difference(
        plant=f"{len(pairs)} plants",
        scenario=pairs[0].row.scenario,
        agent=name,
        ratio=ratio.value,
        ratio_interval=ratio.interval,
        population_interval=ratio.population,
        runaways=sum(pair.row.runaways or 0 for pair in pairs),
        verdict=verdict,
    )


def differences(results: Sequence[Result], reference: str | None) -> DifferenceRows:
    """Compare each result with the reference's on its plant, and each agent across plants.

    By default the reference is the oracle if every task has it, or else the first agent.
    """
    if not results or not all(isinstance(result, Result) for result in results):
        raise ValueError("Give one list of results, such as evaluate(...) + published(...).")
    tasks = _by_task(results)
    names = list(dict.fromkeys(name for named in tasks.values() for name in named))
    if reference is None:
        reference = REFERENCE if all(REFERENCE in named for named in tasks.values()) else names[0]
    checks.choice("reference", reference, names)

    rows = []
    pairs_by_agent = defaultdict(list)
    for (_, scenario), named in tasks.items():
        base = named.get(reference)
        for name, result in named.items():
            if base is None or result is base or not base.runs or not result.runs:
                rows.append(_unpaired_row(result))
                continue
            pair = _pair(result, base)
            rows.append(pair.row)
            if pair.row.ratio is not None:
                pairs_by_agent[scenario, name].append(pair)
    across = [
        _row_across_plants(name, pairs)
        for (_, name), pairs in pairs_by_agent.items()
        if len(pairs) > 1
    ]
    return DifferenceRows(reference, rows, across)
