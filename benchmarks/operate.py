"""Whether `operate` measures control, on the test episodes: python benchmarks/operate.py [FOLDER]

It takes the published rows, and runs some variations of them. Those are kept in FOLDER, so that a
run goes on where it stopped. Nothing is chosen by what it finds.
"""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measured import keep

import dpsgym
from dpsgym.agents.settings import in_effect
from dpsgym.experiments.environments import environment, setup_of
from dpsgym.experiments.evaluation import plan_evaluation, run_evaluations
from dpsgym.experiments.folders import result_path
from dpsgym.experiments.seeds import seeds
from dpsgym.experiments.workers.pool import Pool
from dpsgym.reports.tables import estimate, figure

STABLE = ["CounterFlowPFR", "HeatExchanger", "PFR", "Slab", "Bleaching", "DoublePipe"]
PLANTS = [*STABLE, "CatalyticRod", "RecycleReactor"]
HEDGES = (0.02, 0.1, 0.25)
DOUBLED = ("moves", "horizon", "iterations")
OPERATE = {"scenario": "operate"}
ROBUST = {"scenario": "robust"}
LATE = ROBUST | {"instruments": {"CB_out": {"delay": 0.5, "period": 0.3}}}  # 5 and 3 samples
BOUND = OPERATE | {"constraints": {"Tr": [None, 336]}}
HERE = Path(__file__).resolve()


class Hedger:
    """`nmpc`, told that every setpoint is some fraction nearer the middle of its range."""

    def __init__(self, problem, hedge):
        self.problem = problem
        self.hedge = hedge
        self.inner = dpsgym.make_agent("nmpc", problem)

    def reset(self):
        self.inner.reset()

    def act(self, obs):
        obs = obs.copy()
        parts = self.problem.sensors.parts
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


class Variation(NamedTuple):
    """An evaluation that the published rows do not have."""

    plant: str
    label: str
    agent: str
    settings: dict
    keywords: dict
    episodes: int


def variations():
    """Yield every variation that the checks need."""
    for plant in PLANTS:
        yield Variation(plant, "no point sensors", "nmpc", {}, OPERATE | {"sensors": {}}, 50)
        for hedge in HEDGES:
            label = f"hedged by {hedge}"
            yield Variation(plant, label, f"{HERE}:Hedger", {"hedge": hedge}, OPERATE, 50)
        oracle = dpsgym.make_agent("oracle", environment(plant, OPERATE))
        for name in DOUBLED:
            doubled = {name: 2 * getattr(oracle.settings.planning, name)}
            doubled = in_effect("oracle", oracle.problem, doubled)
            yield Variation(plant, f"doubled {name}", "oracle", doubled, OPERATE, 20)
    # The analyser's worth is too small to see in a hundred episodes.
    yield Variation("PFR", "prompt", "nmpc", {}, ROBUST, 1000)
    yield Variation("PFR", "late", "nmpc", {}, LATE, 1000)
    yield Variation("PFR", "ignored", f"{HERE}:Ignoring", {}, LATE, 1000)
    for agent in ("nmpc", "cbmpc"):
        yield Variation("PFR", f"{agent} heeding", agent, {}, BOUND, 50)
        yield Variation("PFR", f"{agent} ignoring", agent, {"constraint_penalty": 0}, BOUND, 50)


def scores(folder):
    """Run the variations whose results are not in the folder yet, and return all the results."""
    entries = [
        plan_evaluation(
            variation.plant,
            variation.keywords,
            variation.agent,
            seeds("test", variation.episodes),
            label=variation.label,
            settings=variation.settings,
        )
        for variation in variations()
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
    """Compare the agent `label` with `reference`, and return an overall row and each plant's row.

    With only one plant, the overall row is that plant's.
    """
    pair = [r for r in results if r.agent in (label, reference) and r.env in plants]
    table = dpsgym.compare(pair, reference)
    rows = [row for row in table.rows if row.agent == label]
    overall = table.across[0] if table.across else rows[0]
    return overall, rows


def shown(row):
    """Return a row's ratio and its interval as text."""
    return estimate(row.ratio, row.ratio_interval)


def listed(rows):
    """Return the rows' plants and ratios as text."""
    return ", ".join(f"{row.plant} ({figure(row.ratio)})" for row in rows) or "none"


def separation(ratio):
    """Yield the checks that better kinds of controller score better, each with its measurement."""
    yield "open-loop over nmpc, on the stable six", shown(ratio("open-loop", "nmpc", STABLE)[0])
    yield "pid over nmpc", shown(ratio("pid", "nmpc")[0])
    across, rows = ratio("pid", "pi")
    worse = listed(row for row in rows if row.verdict == "worse")
    yield "pid over pi", f"{shown(across)}; worse on: {worse}"
    across, _ = ratio("nmpc", "oracle")
    yield "nmpc over the oracle", shown(across)
    yield "Runaways under nmpc", str(across.runaways)


def oracle_checks(ratio, published):
    """Yield the checks that no agent beats the oracle, and that more work would not improve it."""
    better = [row for row in dpsgym.compare(published, "oracle").rows if row.verdict == "better"]
    named = ", ".join(f"{row.agent} on {row.plant} ({figure(row.ratio)})" for row in better)
    yield "Agents significantly better than the oracle", named or "none"
    for name in DOUBLED:
        across, rows = ratio(f"doubled {name}", "oracle")
        text = f"{shown(across)}; under 0.97 on: {listed(row for row in rows if row.ratio < 0.97)}"
        yield f"The oracle with twice the {name}, over the oracle", text


def shortcuts(ratio):
    """Yield the checks that neither aiming short nor ignoring the sensors pays."""
    for hedge in HEDGES:
        across, _ = ratio(f"hedged by {hedge}", "nmpc")
        yield f"nmpc aiming {100 * hedge:.0f} % nearer mid-range, over nmpc", shown(across)
    worse = [row for row in ratio("no point sensors", "nmpc")[1] if row.ratio >= 1.2]
    yield "Plants where nmpc is 1.2 times worse without point sensors", listed(worse)


def equipment(ratio, results):
    """Yield the checks that a late analyser and a constraint matter."""
    late, _ = ratio("late", "prompt", ["PFR"])
    ignored, _ = ratio("ignored", "late", ["PFR"])
    yield "nmpc with a late analyser, over a prompt one", shown(late)
    yield "nmpc ignoring that analyser, over using it", shown(ignored)
    costs = {r.agent: np.mean(r.column("cost_loss")) for r in results if r.env == "PFR"}
    for agent in ("nmpc", "cbmpc"):
        share = figure(costs[f"{agent} heeding"] / costs[f"{agent} ignoring"], 2)
        yield f"{agent}'s constraint charge, over that when it ignores the constraint", share


if __name__ == "__main__":
    published = dpsgym.published(PLANTS, "operate")
    folder = Path(sys.argv[1] if sys.argv[1:] else "runs/operate")
    results = published + scores(folder)
    ratio = functools.partial(compared, results)
    head = ["Check", "Measured"]
    checks = [*separation(ratio), *oracle_checks(ratio, published), *shortcuts(ratio)]
    keep("operate_checks", [head, *checks])
    keep("equipment_checks", [head, *equipment(ratio, results)])
