"""The papers' tables and claims beside our figures, worked out afresh."""

from collections.abc import Callable, Sequence
from pathlib import Path

from dpsgym._support import checks, files
from dpsgym.envs import plots
from dpsgym.experiments.evaluation import Progress
from dpsgym.reports.formats import markdown
from dpsgym_baselines.reproduce import (
    adp,
    hard_plants,
    modal_feedback,
    recycle,
    thesis_feedback,
    thesis_parabolic,
    thesis_predictive,
)
from dpsgym_baselines.reproduce.findings import Finding

EXPERIMENTS: dict[str, Callable[[], Finding]] = {
    "exchanger-setpoint": thesis_feedback.exchanger_setpoint,
    "exchanger-disturbances": thesis_feedback.exchanger_disturbances,
    "reactor-feedback": thesis_feedback.reactor_feedback,
    "observers": thesis_feedback.observers,
    "exchanger-mpc": thesis_predictive.exchanger_mpc,
    "table-4.1": thesis_predictive.table_4_1,
    "reactor-mpc": thesis_predictive.reactor_mpc,
    "table-4.2": thesis_predictive.table_4_2,
    "table-4.3": thesis_predictive.table_4_3,
    "table-5.1": thesis_predictive.table_5_1,
    "compensation": thesis_parabolic.compensation,
    "table-6.1": thesis_parabolic.table_6_1,
    "table-6.2": thesis_parabolic.table_6_2,
    "rod": modal_feedback.rod,
    "tubular-reactor": modal_feedback.tubular_reactor,
    "recycle-reactor": recycle.recycle_reactor,
    "adp": adp.characteristics_and_adp,
    "draw-resonance": hard_plants.draw_resonance,
    "crystalliser": hard_plants.crystalliser_cycle,
    "heated-bar": hard_plants.heated_bar,
}

INTRODUCTION = """\
# The papers, reproduced

`dpsgym reproduce --out docs/reproduced` works out every figure here, and writes this page. Each
verdict is a test on those figures. {published} of the sources' claims hold.
Those marked "our own" are in no source, and are counted apart: {ours} hold.

Numbered tables and figures are those of H. Shang, *Characteristic-based Control of Distributed
Parameter Systems*. Agents have their `paper` presets, and the thesis's have the whole state. An
output is back at its setpoint when it ends within 2 % of it.

The thesis counts MATLAB's flops. Ours are a move's [operations](../protocol.md#operations) without
the state estimate, so only ratios compare. Our finite differences (FD) take the longest stable
Euler step. The thesis does not say how its own were integrated; a general ODE solver would explain
their cost.
"""


def _section(name: str, finding: Finding) -> list[str]:
    rows = [[c.statement, c.published, c.ours, c.verdict] for c in finding.claims]
    parts = [f"## {finding.title}", markdown([["Claim", "Published", "Ours", "Verdict"], *rows])]
    parts += [f"*{c.statement}* {c.why}" for c in finding.claims if c.why and not c.holds]
    parts += [markdown(finding.table)] if finding.table else []
    return [*parts, *filter(None, [finding.method]), f"![{finding.title}]({name}.png)"]


def reproduce(
    names: Sequence[str] | None = None,
    out: str | Path = "reproduced",
    progress: Progress | None = None,
) -> dict[str, Finding]:
    """Run the named experiments, by default all, and write `index.md` and its plots into `out`."""
    listed = [names] if isinstance(names, str) else names or EXPERIMENTS
    chosen = [checks.choice("experiment", name, EXPERIMENTS) for name in listed]
    findings = {}
    for done, name in enumerate(chosen, 1):
        findings[name] = EXPERIMENTS[name]()
        plots.save(findings[name].figure, Path(out, f"{name}.png"), dpi=80)
        if progress:
            progress(done, len(chosen))
    claims = [claim for finding in findings.values() for claim in finding.claims]
    published, ours = (
        f"{sum(verdicts)} of {len(verdicts)}"
        for verdicts in (
            [bool(c.holds) for c in claims if c.is_ours == kind] for kind in (False, True)
        )
    )
    parts = [part for name, finding in findings.items() for part in _section(name, finding)]
    introduction = INTRODUCTION.format(published=published, ours=ours)
    files.write_text(Path(out, "index.md"), introduction + "\n" + "\n\n".join(parts) + "\n")
    return findings
