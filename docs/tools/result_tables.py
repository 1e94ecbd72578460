"""The tables that the README and the page on results take from the leaderboard's files."""

import functools
from pathlib import Path

import dpsgym
from dpsgym.catalogue import FIRST_PLANTS
from dpsgym.reports import formats, tables
from dpsgym.scoring import statistics
from dpsgym.scoring.standings import across_plants

RESULTS = Path(__file__).parents[2] / "leaderboards/results"
LEARNED, SCENARIOS = ("ppo", "sac"), ("track", "robust")


@functools.cache
def results(plant, scenario):
    return {
        path.stem: dpsgym.Result.load(path)
        for path in sorted((RESULTS / plant / scenario).glob("*.json"))
    }


def overall(scenario):
    everything = [r for plant in FIRST_PLANTS for r in results(plant, scenario).values()]
    return {row.agent: row for row in across_plants(everything)[FIRST_PLANTS]}


def headline():
    track, robust = map(overall, SCENARIOS)
    rows = []
    for agent, row in track.items():
        ratios = [
            f"{r.over_oracle:.2f} ({r.interval[0]:.2f} to {r.interval[1]:.2f})"
            for r in (row, robust[agent])
        ]
        rows.append(
            [agent, *ratios, tables.seconds(row.median_seconds), tables.count(row.operations)]
        )
    return formats.markdown(
        [["Agent", "track", "robust", "Time per step", "Operations per step"], *rows]
    )


def compared(first, second):
    low, high = statistics.difference(first.column("ism"), second.column("ism"))
    return "lower" if high < 0 else "higher" if low > 0 else "tie"


def by_plant(scenario):
    rows = []
    for plant in FIRST_PLANTS:
        own = results(plant, scenario)
        learned = min((own[name] for name in LEARNED), key=lambda r: r.ism)
        others = [r for r in own.values() if r.knows == "model" and r.agent != "nmpc"]
        best = min(others, key=lambda r: r.ism)
        ratios = [
            f"{r.ism / own['oracle'].ism:.2f}" for r in (own["nmpc"], best, own["pi"], learned)
        ]
        ratios[1], ratios[3] = f"{ratios[1]} {best.agent}", f"{ratios[3]} {learned.agent}"
        rows.append(
            [
                plant,
                *ratios,
                *(compared(learned, other) for other in (own["pi"], best, own["nmpc"])),
            ]
        )
    header = ["Plant", "nmpc", "Best other model-based", "pi", "Better learned"]
    return formats.markdown([[*header, "Against pi", "Against best other", "Against nmpc"], *rows])


def oddities():
    """Runaways, failed solves, and agents that are significantly better than the oracle."""
    rows = []
    for plant in FIRST_PLANTS:
        for scenario in SCENARIOS:
            own = results(plant, scenario)
            for result in (r for r in own.values() if r.agent != "hold"):
                runaways, failures = (
                    int(result.column(name).sum()) for name in ("runaway", "failures")
                )
                notes = [f"{runaways} runaways in {result.column('ism').size} episodes"] * bool(
                    runaways
                )
                notes += [f"{failures} failed solves"] * bool(failures)
                if compared(result, own["oracle"]) == "lower":
                    notes.append(f"below the oracle by {1 - result.ism / own['oracle'].ism:.2%}")
                rows += [[plant, scenario, result.agent, "; ".join(notes)]] * bool(notes)
    return formats.markdown([["Plant", "Scenario", "Agent", "What"], *rows])


BLOCKS = {
    "headline": headline,
    "track": functools.partial(by_plant, "track"),
    "robust": functools.partial(by_plant, "robust"),
    "oddities": oddities,
}
