"""Whether `operate` tells controllers apart: python benchmarks/operate.py [FOLDER]

Each agent gets 10 trials of tuning, and is then scored on validation episodes that its search has
not seen. A figure is the loss over the oracle's, with the floor and the cap, as a geometric mean
over plants. Searches and results are kept in FOLDER, so a run goes on where it stopped.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np

import dpsgym
from dpsgym.agents.finding import misfit
from dpsgym.reports import formats, tables
from dpsgym.scoring import statistics, tuning
from dpsgym.scoring.environments import environment, setup_of
from dpsgym.scoring.evaluation import plan_evaluation, run_evaluations
from dpsgym.scoring.folders import result_path
from dpsgym.scoring.seeds import seeds
from dpsgym.scoring.standings import across_plants, floored
from dpsgym.workers.pool import Pool

STABLE = ["CounterFlowPFR", "HeatExchanger", "PFR", "Slab", "Bleaching", "DoublePipe"]
PLANTS = [*STABLE, "CatalyticRod", "RecycleReactor"]
AGENTS = ["oracle", "nmpc", "fd-mpc", "cbmpc", "dmc", "pid", "pi", "open-loop", "hold"]
TRIALS, EPISODES = 10, 20
SEEDS = seeds("validation", tuning.VALIDATION_EPISODES + EPISODES)[-EPISODES:]
OPERATE = {"scenario": "operate"}
HEDGER = f"{Path(__file__).resolve()}:Hedger"
HEDGES = (0.02, 0.1, 0.25)


class Hedger:
    """`nmpc`, told that every setpoint is some fraction nearer the middle of its range."""

    def __init__(self, problem, hedge, **settings):
        self.problem, self.hedge = problem, hedge
        self.inner = dpsgym.make_agent("nmpc", problem, "default", **settings)

    def reset(self):
        self.inner.reset()

    def act(self, obs):
        obs, parts = obs.copy(), self.problem.sensors.parts
        obs[parts.errors] -= self.hedge * obs[parts.setpoints]
        obs[parts.setpoints] *= 1 - self.hedge
        obs[parts.preview] *= 1 - self.hedge
        return self.inner.act(obs)


def tuned_settings(pool, folder):
    problems = {plant: setup_of(plant, OPERATE).problem for plant in PLANTS}
    pairs = [(p, a) for p in PLANTS for a in AGENTS if not misfit(a, problems[p])]
    studies = [
        tuning.Study(plant, agent, OPERATE, TRIALS, tuning.TUNING_EPISODES, folder)
        for plant, agent in pairs
        if tuning.search_space(agent, problems[plant])
    ]
    tuning.run_studies(studies, pool)
    return {pair: {} for pair in pairs} | {(s.env, s.agent): s.record["settings"] for s in studies}


def requests(settings):
    """By plant and label: the agent, its settings and the keywords."""
    found = {(plant, agent): (agent, own, OPERATE) for (plant, agent), own in settings.items()}
    for plant in PLANTS:
        own = settings[plant, "nmpc"]
        found[plant, "no point sensors"] = "nmpc", own, OPERATE | {"sensors": {}}
        for hedge in HEDGES:
            found[plant, f"hedged by {hedge:.0%}"] = HEDGER, own | {"hedge": hedge}, OPERATE
        oracle = dpsgym.make_agent("oracle", environment(plant, OPERATE))
        for name in ("moves", "horizon", "iterations"):
            found[plant, f"doubled {name}"] = "oracle", {name: 2 * getattr(oracle, name)}, OPERATE
        for agent in ("oracle", "nmpc", "pid"):
            found[plant, f"{agent} on shift"] = agent, settings[plant, agent], {"scenario": "shift"}
    return found


def scores(pool, wanted, folder):
    entries = [
        plan_evaluation(plant, keywords, agent, SEEDS, label=label, preset="default", settings=own)
        for (plant, label), (agent, own, keywords) in wanted.items()
    ]
    paths = [result_path(folder, entry.empty_result) for entry in entries]
    missing = [
        (entry, path)
        for entry, path in zip(entries, paths, strict=True)
        if not (path.exists() and entry.is_done_in(dpsgym.Result.load(path)))
    ]
    for k, result in run_evaluations([entry for entry, _ in missing], pool):
        assert not result.error, result.error
        result.save(missing[k][1])
    return dict(zip(wanted, map(dpsgym.Result.load, paths), strict=True))


def ratio_table(results, reference, labels):
    """A row for each label: over the reference, on each plant and then across them."""
    lines = [[f"Over {reference}", *PLANTS, "Stable", "All", "Runaways"]]
    for label in labels:
        own = {plant: results[plant, label] for plant in PLANTS if (plant, label) in results}
        bases = {plant: results[plant, reference] for plant in own}
        cells = [
            tables.figure(floored(own[p]).mean() / floored(bases[p]).mean()) if p in own else ""
            for p in PLANTS
        ]
        for plants in (STABLE, PLANTS):
            rows = [
                dataclasses.replace(
                    bases.get(p) or results[p, reference], agent="oracle", knows="true state"
                )
                for p in plants
            ]
            rows += [dataclasses.replace(own[p], knows="model") for p in plants if p in own]
            (row,) = across_plants(rows).get(tuple(plants), [None])
            cells.append(
                f"{row.over_oracle:.3f} ({row.interval[0]:.3f} to {row.interval[1]:.3f})"
                if row
                else ""
            )
        lines.append([label, *cells, str(int(np.sum([r.column("runaway") for r in own.values()])))])
    return formats.markdown(lines)


if __name__ == "__main__":
    folder = Path(*sys.argv[1:2] or ["runs/operate"])
    with Pool(jobs=2, timeout=600) as pool:
        results = scores(pool, requests(tuned_settings(pool, folder)), folder)
    hedged = [f"hedged by {hedge:.0%}" for hedge in HEDGES]
    for reference, labels in [
        ("oracle", [*AGENTS[1:], "doubled moves", "doubled horizon", "doubled iterations"]),
        ("nmpc", ["open-loop", "pid", *hedged, "no point sensors"]),
        ("pi", ["pid"]),
        ("oracle on shift", ["nmpc on shift", "pid on shift"]),
    ]:
        print(ratio_table(results, reference, labels), end="\n\n")
    better = [
        f"{agent} on {plant}"
        for (plant, agent), own in results.items()
        if agent in AGENTS[1:]
        and statistics.difference(own.column("loss"), results[plant, "oracle"].column("loss"))[1]
        < 0
    ]
    print("Significantly better than the oracle:", ", ".join(better) or "none")
