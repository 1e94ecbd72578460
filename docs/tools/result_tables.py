"""The tables that the README and the page on results take from the leaderboard's files."""

import dataclasses
import functools

import numpy as np

import dpsgym
from dpsgym._support.scenarios import UNRANKED
from dpsgym.reports import tables
from dpsgym.reports.tables import estimate, figure
from dpsgym.results.overall import across_plants, ratio_across

HEADLINE = "operate", "shift"
CHOSEN = "learner"  # on each plant, the better of ppo and sac on validation episodes


@functools.cache
def results(scenario):
    """By agent, and then by plant."""
    found = {}
    for result in dpsgym.published("all", scenario):
        found.setdefault(result.agent, {})[result.env] = result
    return found


def scored_plants():
    """Those whose published rows are current, in both main scenarios."""
    return tuple(p for p in dpsgym.PLANTS if all(p in results(s)["oracle"] for s in HEADLINE))


def validation_loss(result):
    """Of the checkpoints that were kept, as a mean over training seeds."""
    return np.mean([min(loss for _, loss in curve) for curve in result.curves])


def chosen(plant):
    return min(("ppo", "sac"), key=lambda name: validation_loss(results("operate")[name][plant]))


def of(agent, scenario):
    if agent != CHOSEN:
        return {p: r for p, r in results(scenario)[agent].items() if p in scored_plants()}
    own = {plant: results(scenario)[chosen(plant)][plant] for plant in scored_plants()}
    return {plant: dataclasses.replace(result, agent=CHOSEN) for plant, result in own.items()}


@functools.cache
def against(agent, reference, scenario):
    """By plant, the agent's difference from the reference. The one across plants is under "all"."""
    own, bases = of(agent, scenario), of(reference, scenario)
    plants = [plant for plant in own if plant in bases]
    table = dpsgym.compare([both[p] for p in plants for both in (own, bases)], reference)
    rows = {row.plant: row for row in table.rows if row.agent == agent}
    return rows | {"all": [*table.across, *rows.values()][0]}


def ism_ratio(agent, reference, plants):
    own, bases = ([of(name, "operate")[plant] for plant in plants] for name in (agent, reference))
    return figure(ratio_across(own, bases, name="ism").value)


def ratio(row):
    return estimate(row.ratio, row.ratio_interval)


@functools.cache
def overall(scenario):
    plants = tuple(p for p in dpsgym.PLANTS if p in results(scenario)["oracle"])
    scored = [own[p] for p in plants for own in results(scenario).values() if p in own]
    return {row.agent: row for row in across_plants(scored)[plants]}


def rises():
    return tables.rises(*([*overall(scenario).values()] for scenario in HEADLINE))


def standing(scenario):
    rows = list(overall(scenario).values())
    return tables.cells(tables.overall_columns(rises() if scenario == "shift" else {}), rows)


def summary():
    costs = "Runaways on operate, shift", "Time per step", "Operations per step"
    yield ["Agent", "Loss over the oracle's", "Rise on shift", "Worst plant", *costs]
    for agent, row in overall("operate").items():
        yield [
            agent,
            estimate(row.over_oracle, row.interval),
            f"{figure(rises()[agent])} times",
            f"{figure(row.worst_ratio)} {row.worst_plant}",
            ", ".join(str(overall(scenario)[agent].runaways) for scenario in HEADLINE),
            tables.seconds(row.median_seconds),
            tables.count(row.operations),
        ]


def pairs(listed):
    """A row for each pair of an agent and a reference, across the plants that they share."""
    header = [
        "Loss on operate",
        "Significantly",
        "ISM on operate",
        "Loss on shift",
        "Significantly",
    ]
    yield ["Agent", "Divided by", "Plants", *header]
    for agent, reference in listed:
        operate, shift = (against(agent, reference, scenario) for scenario in HEADLINE)
        plants = [plant for plant in operate if plant != "all"]
        yield [
            *(agent, reference, str(len(plants))),
            *(ratio(operate["all"]), operate["all"].verdict, ism_ratio(agent, reference, plants)),
            *(ratio(shift["all"]), shift["all"].verdict),
        ]


def learners():
    listed = [(CHOSEN, name) for name in ("nmpc", "fd-mpc", "cbmpc", "dmc", "pid")]
    return pairs([*listed, ("imitation", "nmpc"), ("imitation", "pid")])


def specialists():
    """The agents that apply to only some plants, from the most plants to the fewest."""
    counts = {agent: len(own) for agent, own in results("operate").items()}
    some = [agent for agent, count in counts.items() if count < counts["oracle"]]
    return pairs([(agent, "nmpc") for agent in sorted(some, key=counts.get, reverse=True)])


def by_plant():
    def cell(agent, scenario, plant):
        row = against(agent, "nmpc", scenario)[plant]
        ending = f", {row.runaways} ran away" if row.runaways else ""
        return f"{figure(row.ratio)} {row.verdict}".strip() + ending

    learner = "Loss on operate", "ISM on operate", "Loss on shift"
    yield ["Plant", "Learner", *learner, "imitation on operate", "imitation on shift"]
    for plant in scored_plants():
        own, copied = ([cell(a, s, plant) for s in HEADLINE] for a in (CHOSEN, "imitation"))
        yield [plant, chosen(plant), own[0], ism_ratio(CHOSEN, "nmpc", [plant]), own[1], *copied]


def costs():
    yield ["Agent", "nmpc's operations over its own", "nmpc's time over its own", "Training steps"]
    nmpc = overall("operate")["nmpc"]
    for agent in ("sac", "ppo", "imitation"):
        row = overall("operate")[agent]
        steps = np.median([result.curves[0][-1][0] for result in of(agent, "operate").values()])
        times = nmpc.operations / row.operations, nmpc.median_seconds / row.median_seconds
        yield [agent, *(figure(factor, 2) for factor in times), tables.count(steps)]


def runaways():
    """Leaving out the two agents that have no feedback."""
    yield ["Agent", *HEADLINE]
    for agent in sorted(results("operate").keys() - {"hold", "open-loop"}):
        cells = [
            ", ".join(
                f"{plant} {count:.0f} of {result.column('runaway').size}"
                for plant, result in of(agent, scenario).items()
                if (count := result.column("runaway").sum())
            )
            for scenario in HEADLINE
        ]
        if any(cells):
            yield [agent, *cells]


def below_oracle():
    yield ["Scenario", "Significantly better than the oracle"]
    for scenario in (*HEADLINE, *UNRANKED):
        rows = dpsgym.compare([r for own in results(scenario).values() for r in own.values()]).rows
        better = [f"{r.agent} on {r.plant} ({r.ratio:.3f})" for r in rows if r.verdict == "better"]
        yield [scenario, ", ".join(better) or "none"]


TABLES = {name: functools.partial(standing, name) for name in HEADLINE} | {
    table.__name__: table
    for table in (
        summary,
        learners,
        by_plant,
        costs,
        specialists,
        runaways,
        below_oracle,
    )
}
