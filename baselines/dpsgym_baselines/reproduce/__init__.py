"""The papers' tables and claims beside our figures, worked out afresh."""

from collections.abc import Callable, Sequence
from pathlib import Path

from dpsgym._support import checks, output_files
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
from dpsgym_baselines.reproduce.findings import Claim, Finding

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
    """Return the paragraphs of Markdown for the experiment `name`."""
    header = ["Claim", "Published", "Ours", "Verdict"]
    rows = [
        [claim.statement, claim.published, claim.ours, claim.verdict] for claim in finding.claims
    ]
    paragraphs = [f"## {finding.title}", markdown([header, *rows])]
    for claim in finding.claims:
        if claim.why and not claim.holds:
            paragraphs.append(f"*{claim.statement}* {claim.why}")
    if finding.table:
        paragraphs.append(markdown(finding.table))
    if finding.method:
        paragraphs.append(finding.method)
    paragraphs.append(f"![{finding.title}]({name}.png)")
    return paragraphs


def _tally(claims: Sequence[Claim]) -> str:
    """Return how many of the claims hold, as in "3 of 4"."""
    return f"{sum(bool(claim.holds) for claim in claims)} of {len(claims)}"


def _page(findings: dict[str, Finding]) -> str:
    claims = [claim for finding in findings.values() for claim in finding.claims]
    introduction = INTRODUCTION.format(
        published=_tally([claim for claim in claims if not claim.is_ours]),
        ours=_tally([claim for claim in claims if claim.is_ours]),
    )
    paragraphs = []
    for name, finding in findings.items():
        paragraphs += _section(name, finding)
    return introduction + "\n" + "\n\n".join(paragraphs) + "\n"


def reproduce(
    names: Sequence[str] | None = None,
    out: str | Path = "reproduced",
    progress: Progress | None = None,
) -> dict[str, Finding]:
    """Run the named experiments, by default all, and write `index.md` and its plots into `out`."""
    if isinstance(names, str):
        names = [names]
    chosen = [checks.choice("experiment", name, EXPERIMENTS) for name in names or EXPERIMENTS]
    page = Path(out, "index.md")
    paths = [page, *(Path(out, f"{name}.png") for name in chosen)]
    output_files.adopt_folder(page, INTRODUCTION.partition("{")[0], paths)
    findings = {}
    for done, name in enumerate(chosen, 1):
        findings[name] = EXPERIMENTS[name]()
        plots.save(findings[name].figure, Path(out, f"{name}.png"), dpi=80)
        if progress:
            progress(done, len(chosen))
    output_files.write_text(page, _page(findings))
    return findings
