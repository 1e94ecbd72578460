"""The tables that the README and the page on results take from the leaderboard's files."""

import functools

import numpy as np

import dpsgym
from dpsgym.reports import tables
from dpsgym.reports.tables import estimate, figure
from dpsgym.results.overall import across_plants, with_main_table

HEADLINE = "operate", "shift"
LEARNERS = "dpc", "sac", "ppo", "imitation"


@functools.cache
def results(scenario):
    """By agent, and then by plant."""
    found = {}
    for result in dpsgym.published("all", scenario):
        found.setdefault(result.agent, {})[result.env] = result
    return found


def listed(agent, scenario):
    return list(results(scenario)[agent].values())


@functools.cache
def against(agent, scenario):
    """By plant, the agent's difference from nmpc. The one across plants is under "all"."""
    own, bases = (results(scenario)[name] for name in (agent, "nmpc"))
    shared = [plant for plant in own if plant in bases]
    table = dpsgym.compare([both[plant] for plant in shared for both in (own, bases)], "nmpc")
    rows = {row.plant: row for row in table.rows if row.agent == agent}
    return rows | {"all": [*table.across, *rows.values()][0]}


def ratio(agent, scenario):
    if agent == "nmpc":
        return "1"
    row = against(agent, scenario)["all"]
    return estimate(row.ratio, row.ratio_interval)


@functools.cache
def overall(scenario, agent):
    """By agent, the rows of the table for the plants that this one applies to."""
    plants = results(scenario)[agent].keys()
    scored = [own[plant] for plant in plants for own in results(scenario).values() if plant in own]
    return {row.agent: row for row in next(iter(across_plants(scored).values()))}


def headline(scenario):
    """By agent, the rows of the main table, which the leaderboard's pages open on."""
    tables_by_plants = with_main_table(across_plants(dpsgym.published("all", scenario)))
    return {row.agent: row for row in next(iter(tables_by_plants.values()))}


def summary():
    yield [
        "Agent",
        "Plants",
        "Loss over nmpc's on operate",
        "Median",
        "On shift",
        "Median",
        "Runaways on operate, shift",
        "Time per step",
        "Operations per step",
    ]
    on_shift = headline("shift")
    for agent, row in headline("operate").items():
        both = row, on_shift[agent]
        yield [
            agent,
            str(row.plant_count),
            *(text for one in both for text in (tables.ratio_text(one), figure(one.median_ratio))),
            ", ".join(tables.share(one.runaway_share) for one in both),
            tables.seconds(row.median_seconds),
            tables.count(row.operations),
        ]


def over_nmpc(agent):
    return 1.0 if agent == "nmpc" else against(agent, "operate")["all"].ratio


def pairs(agents):
    yield ["Agent", "Plants", "On operate", "Significantly", "On shift", "Significantly"]
    for agent in agents:
        cells = [(ratio(agent, name), against(agent, name)["all"].verdict) for name in HEADLINE]
        yield [agent, str(len(listed(agent, "operate"))), *cells[0], *cells[1]]


def learners():
    return pairs(sorted(LEARNERS, key=over_nmpc))


def controllers():
    others = results("operate").keys() - {*LEARNERS, "nmpc", "oracle", "hold"}
    return pairs(sorted(others, key=lambda agent: (-len(listed(agent, "operate")), agent)))


def cell(agent, scenario, plant):
    if (row := against(agent, scenario).get(plant)) is None:
        return ""
    share = tables.share(row.runaways / (row.runs * row.episodes))
    ending = f", {share} ran away" if row.runaways else ""
    return f"{figure(row.ratio)} {row.material_verdict}".strip() + ending


def by_plant():
    columns = [(agent, scenario) for agent in ("dpc", "sac") for scenario in HEADLINE]
    yield ["Plant", *(f"{agent} on {scenario}" for agent, scenario in columns)]
    for plant in results("operate")["dpc"]:
        yield [plant, *(cell(*column, plant) for column in columns)]


def on_economise():
    agents = *LEARNERS, "pid"
    yield ["Plant", *agents]
    for plant in results("economise")["nmpc"]:
        yield [plant, *(cell(agent, "economise", plant) for agent in agents)]


def costs():
    yield ["Agent", "nmpc's operations over its own", "nmpc's time over its own", "Training steps"]
    for agent in LEARNERS:
        row, nmpc = (overall("operate", agent)[name] for name in (agent, "nmpc"))
        steps = np.median([result.curves[0][-1][0] for result in listed(agent, "operate")])
        times = nmpc.operations / row.operations, nmpc.median_seconds / row.median_seconds
        yield [agent, *(figure(factor, 2) for factor in times), tables.count(steps)]


def runaways():
    """Leaving out the two agents that have no feedback."""
    yield ["Plant", "Episodes that ran away"]
    for scenario in (*HEADLINE, "economise"):
        found = {}
        for result in dpsgym.published("all", scenario):
            share = result.column("runaway").mean()
            if share and result.agent not in ("hold", "open-loop"):
                found.setdefault(result.env, {}).setdefault(round(100 * share), []).append(result)
        for plant, shares in found.items():
            parts = [f"{k} %: {', '.join(r.agent for r in shares[k])}" for k in sorted(shares)]
            yield [f"{plant}'s {scenario}", "; ".join(parts)]


TABLES = {
    table.__name__: table
    for table in (summary, learners, by_plant, on_economise, costs, controllers, runaways)
}
