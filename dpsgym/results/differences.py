"""Results set against a reference's on the same episodes: on each plant, and across plants."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from dpsgym._support import checks, loading
from dpsgym._support.arrays import Interval
from dpsgym.results import statistics
from dpsgym.results.overall import ratio_across
from dpsgym.results.result import Result
from dpsgym.results.standings import REFERENCE, first_episodes, paired_ratio


@dataclass(frozen=True)
class Difference:
    """An agent against the reference. Its intervals are of 95 %, and paired by episode.

    Attributes:
        plant: a name; or, across plants, how many there are.
        keywords: those of the environment, and its wrappers.
        difference: of the mean losses, the agent's less the reference's.
        ratio: of the mean losses with their floor. Across plants it is the protocol's figure.
        population_interval: across plants, the ratio's on plants like these. `ratio_interval` is
            on these very plants.
        verdict: "better" or "worse" if the difference's interval leaves out 0. Across plants, on
            how many it is either. There is none between different tasks, or from one training seed.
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


def _by_task(results: Sequence[Result]) -> dict[tuple[str, str], dict[str, Result]]:
    """By plant and scenario, then by name. Keywords join a label that needs them to differ."""
    groups = defaultdict(list)
    tasks = {}
    for result in results:
        groups[result.env, result.scenario].append(result)
    for (env, scenario), group in groups.items():
        keys = [(result.agent, result.departures) for result in group]
        if repeated := [label for label, given in keys if keys.count((label, given)) > 1]:
            raise ValueError(
                f"Two results on {env}, {scenario} are of {repeated[0]!r}. Leave one out, or "
                'label them apart, as in evaluate(env, {"short horizon": "nmpc"}).'
            )
        described = {(r.departures, r.env_fingerprint) for r in group if r.task}
        if len(described) > len(dict(described)):
            raise ValueError(
                f"The results on {env}, {scenario} are of different versions of that plant or "
                "scenario. Evaluate them again."
            )
        labels = [result.agent for result in group]
        tasks[env, scenario] = {
            f"{r.agent} with {r.departures}"
            if r.departures and labels.count(r.agent) > 1
            else r.agent: r
            for r in group
        }
    return tasks


def _paired(result: Result, reference: Result) -> tuple[Result, Result]:
    count = min(len(result.seeds), len(reference.seeds))
    if result.seeds[:count] != reference.seeds[:count]:
        raise ValueError(
            f"On {result.env}, {result.agent} and {reference.agent} were scored on different "
            'episodes. Evaluate both with the same `seeds`; published results are on "test".'
        )
    return first_episodes(result, count), first_episodes(reference, count)


def _alone(result: Result) -> Difference:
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
    is_one_task = (
        result.departures == reference.departures
        or result.env_fingerprint == reference.env_fingerprint
    )
    return is_one_task and not (result.is_one_seed or reference.is_one_seed)


def _against(result: Result, reference: Result) -> Difference:
    ratio, interval = paired_ratio(result, reference)
    row = dataclasses.replace(
        _alone(result),
        difference=result.loss - reference.loss,
        ratio=ratio,
        ratio_interval=interval,
        loss_floor=result.loss_floor,
    )
    if len(result.seeds) == 1:
        return row
    losses = result.column("loss"), reference.column("loss")
    verdict = statistics.verdict(*losses) if _can_judge(result, reference) else ""
    return dataclasses.replace(
        row, difference_interval=statistics.difference(*losses), verdict=verdict
    )


def _across(name: str, pairs: Sequence[tuple[Result, Result, Difference]]) -> Difference:
    results, references, rows = zip(*pairs, strict=True)
    ratio = ratio_across(results, references)
    verdicts = [row.verdict for row in rows]
    counts = f"better on {verdicts.count('better')}, worse on {verdicts.count('worse')}"
    return Difference(
        plant=f"{len(rows)} plants",
        scenario=rows[0].scenario,
        agent=name,
        ratio=ratio.value,
        ratio_interval=ratio.interval,
        population_interval=ratio.population,
        runaways=sum(row.runaways or 0 for row in rows),
        verdict=counts if any(map(_can_judge, results, references)) else "",
    )


def differences(
    results: Sequence[Result], reference: str | None
) -> tuple[str, list[Difference], list[Difference]]:
    """The reference's name, the rows of each plant, and those across plants."""
    if not results or not all(isinstance(result, Result) for result in results):
        raise ValueError("Give one list of results, such as evaluate(...) + published(...).")
    tasks = _by_task(results)
    names = list(dict.fromkeys(name for named in tasks.values() for name in named))
    if reference is None:
        reference = REFERENCE if all(REFERENCE in named for named in tasks.values()) else names[0]
    checks.choice("reference", reference, names)
    rows = []
    pairs = defaultdict(list)
    for (_, scenario), named in tasks.items():
        base = named.get(reference)
        for name, result in named.items():
            if base is None or result is base or not (base.runs and result.runs):
                rows.append(_alone(result))
                continue
            pair = _paired(result, base)
            rows.append(_against(*pair))
            if rows[-1].ratio is not None:
                pairs[scenario, name].append((*pair, rows[-1]))
    return (
        reference,
        rows,
        [_across(name, both) for (_, name), both in pairs.items() if len(both) > 1],
    )
