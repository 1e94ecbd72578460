"""Whether `operate` measures control, on the test episodes: python benchmarks/operate.py [FOLDER]

It takes the published rows, and runs some variations of them. Those are kept in FOLDER, so that a
run goes on where it stopped. Nothing is chosen by what it finds.
"""

import dataclasses
import functools
import sys
from pathlib import Path

import numpy as np
from measured import keep

import dpsgym
from dpsgym.experiments.environments import environment, setup_of
from dpsgym.experiments.evaluation import plan_evaluation, run_evaluations
from dpsgym.experiments.folders import result_path
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers.pool import Pool
from dpsgym.reports.tables import estimate, figure

STABLE = ["CounterFlowPFR", "HeatExchanger", "PFR", "Slab", "Bleaching", "DoublePipe"]
PLANTS = [*STABLE, "CatalyticRod", "RecycleReactor"]
HEDGES, DOUBLED = (0.02, 0.1, 0.25), ("moves", "horizon", "iterations")
OPERATE, ROBUST = {"scenario": "operate"}, {"scenario": "robust"}
LATE = ROBUST | {"instruments": {"CB_out": {"delay": 0.5, "period": 0.3}}}  # 5 and 3 samples
BOUND = OPERATE | {"constraints": {"Tr": [None, 336]}}
HERE = Path(__file__).resolve()


class Hedger:
    """`nmpc`, told that every setpoint is some fraction nearer the middle of its range."""

    def __init__(self, problem, hedge):
        self.problem, self.hedge, self.inner = problem, hedge, dpsgym.make_agent("nmpc", problem)

    def reset(self):
        self.inner.reset()

    def act(self, obs):
        obs, parts = obs.copy(), self.problem.sensors.parts
        obs[parts.errors] -= self.hedge * obs[parts.setpoints]
        obs[parts.setpoints] *= 1 - self.hedge
        obs[parts.preview] *= 1 - self.hedge
        return self.inner.act(obs)


class Ignoring:
    """`nmpc` as if PFR had no analyser, on the same noise as the others."""

    def __init__(self, problem):
        unmeasured = dataclasses.replace(dpsgym.find_benchmark("PFR"), unmeasured=["CB_out"])
        blind = setup_of(unmeasured, ROBUST).problem
        self.inner = dpsgym.make_agent("nmpc", blind)
        self.kept = [problem.sensors.names.index(name) for name in blind.sensors.names]

    def reset(self):
        self.inner.reset()

    def act(self, obs):
        return self.inner.act(obs[self.kept])


def variations():
    """Each is a plant, a label, an agent, its settings, the keywords and a number of episodes."""
    for plant in PLANTS:
        yield plant, "no point sensors", "nmpc", {}, OPERATE | {"sensors": {}}, 50
        for hedge in HEDGES:
            yield plant, f"hedged by {hedge}", f"{HERE}:Hedger", {"hedge": hedge}, OPERATE, 50
        oracle = dpsgym.make_agent("oracle", environment(plant, OPERATE))
        for name in DOUBLED:
            yield plant, f"doubled {name}", "oracle", {name: 2 * getattr(oracle, name)}, OPERATE, 20
    # The analyser's worth is too small to see in a hundred episodes.
    yield "PFR", "prompt", "nmpc", {}, ROBUST, 1000
    yield "PFR", "late", "nmpc", {}, LATE, 1000
    yield "PFR", "ignored", f"{HERE}:Ignoring", {}, LATE, 1000
    for agent in ("nmpc", "cbmpc"):
        yield "PFR", f"{agent} heeding", agent, {}, BOUND, 50
        yield "PFR", f"{agent} ignoring", agent, {"constraint_penalty": 0}, BOUND, 50


def scores(folder):
    entries = [
        plan_evaluation(plant, keywords, agent, seeds("test", count), label=label, settings=own)
        for plant, label, agent, own, keywords, count in variations()
    ]
    paths = [result_path(folder, entry.empty_result) for entry in entries]
    missing = [
        (entry, path)
        for entry, path in zip(entries, paths, strict=True)
        if not (path.exists() and entry.is_done_in(dpsgym.Result.load(path)))
    ]
    with Pool(jobs=2, timeout=600) as pool:
        for k, result in run_evaluations([entry for entry, _ in missing], pool):
            assert not result.error, result.error
            result.save(missing[k][1])
    return list(map(dpsgym.Result.load, paths))


def compared(results, label, reference, plants=PLANTS):
    """The row across plants, or that of the one plant, and then each plant's row."""
    pair = [r for r in results if r.agent in (label, reference) and r.env in plants]
    table = dpsgym.compare(pair, reference)
    rows = [row for row in table.rows if row.agent == label]
    return [*table.across, *rows][0], rows


def shown(row):
    return estimate(row.ratio, row.ratio_interval)


def listed(rows):
    return ", ".join(f"{row.plant} ({figure(row.ratio)})" for row in rows) or "none"


def separation(ratio):
    """Each line is a check, its goal, what was measured, and whether the goal is met."""
    row, _ = ratio("open-loop", "nmpc", STABLE)
    yield "open-loop over nmpc, on the stable six", "at least 2", shown(row), row.ratio >= 2
    row, _ = ratio("pid", "nmpc")
    yield "pid over nmpc", "at least 1.3", shown(row), row.ratio >= 1.3
    row, rows = ratio("pid", "pi")
    worse = listed(own for own in rows if own.verdict == "worse")
    yield "pid over pi", "at most 1", f"{shown(row)}; worse on: {worse}", row.ratio <= 1
    row, _ = ratio("nmpc", "oracle")
    yield "nmpc over the oracle", "1.3 to 10", shown(row), 1.3 <= row.ratio <= 10
    yield "Runaways under nmpc", "none", str(row.runaways), not row.runaways


def oracle_checks(ratio, published):
    better = [row for row in dpsgym.compare(published, "oracle").rows if row.verdict == "better"]
    named = ", ".join(f"{row.agent} on {row.plant} ({figure(row.ratio)})" for row in better)
    yield "Agents significantly better than the oracle", "none", named or "none", not better
    for name in DOUBLED:
        row, rows = ratio(f"doubled {name}", "oracle")
        text = f"{shown(row)}; under 0.97 on: {listed(own for own in rows if own.ratio < 0.97)}"
        yield (
            f"The oracle with twice the {name}, over the oracle",
            "over 0.97",
            text,
            row.ratio > 0.97,
        )


def shortcuts(ratio):
    for hedge in HEDGES:
        row, _ = ratio(f"hedged by {hedge}", "nmpc")
        check = f"nmpc aiming {100 * hedge:.0f} % nearer mid-range, over nmpc"
        yield check, "at least 1", shown(row), row.ratio >= 1
    _, rows = ratio("no point sensors", "nmpc")
    worse = [row for row in rows if row.ratio >= 1.2]
    check = "Plants where nmpc is 1.2 times worse without point sensors"
    yield check, "at least 4", listed(worse), len(worse) >= 4


def equipment(ratio, results):
    row, _ = ratio("late", "prompt", ["PFR"])
    yield (
        "nmpc with a late analyser, over a prompt one",
        "at most 1.1",
        shown(row),
        row.ratio <= 1.1,
    )
    row, _ = ratio("ignored", "late", ["PFR"])
    check = "nmpc ignoring that analyser, over using it"
    yield check, "significantly over 1", shown(row), row.verdict == "worse"
    costs = {r.agent: np.mean(r.column("cost_loss")) for r in results if r.env == "PFR"}
    for agent in ("nmpc", "cbmpc"):
        share = costs[f"{agent} heeding"] / costs[f"{agent} ignoring"]
        check = f"{agent}'s constraint charge, over that when it ignores the constraint"
        yield check, "under 0.1", figure(share, 2), share < 0.1


if __name__ == "__main__":
    published = dpsgym.published(PLANTS, "operate")
    results = published + scores(Path(*sys.argv[1:2] or ["runs/operate"]))
    ratio = functools.partial(compared, results)
    checks = [*separation(ratio), *oracle_checks(ratio, published), *shortcuts(ratio)]
    for name, lines in (
        ("operate_checks", checks),
        ("equipment_checks", equipment(ratio, results)),
    ):
        rows = [[*cells, "yes" if is_met else "no"] for *cells, is_met in lines]
        keep(name, [["Check", "Goal", "Measured", "Met"], *rows])
