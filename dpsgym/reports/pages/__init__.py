"""The leaderboard's pages: Markdown, HTML, CSV, LaTeX and a chart, all from the result files."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

import jinja2

from dpsgym import files
from dpsgym.catalogue import PLANTS
from dpsgym.envs import plots
from dpsgym.reports import formats, tables
from dpsgym.reports.pages.chart import front_figure
from dpsgym.scoring.results import Result
from dpsgym.scoring.standings import Row, across_plants, standings

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(table=formats.markdown, text=formats.markdown_text)
_SCORED = ("track", "robust")


def _place(result: Result) -> tuple[tuple[int, str], ...]:
    def order(name: str, known: Sequence[str]) -> tuple[int, str]:
        return known.index(name) if name in known else len(known), name

    return order(result.env, PLANTS), order(result.scenario, _SCORED)


def _section(results: list[Result]) -> files.Json:
    rows, by_agent = standings(results), {result.agent: result for result in results}
    return {
        "plant": results[0].env,
        "scenario": results[0].scenario,
        "table": tables.table(rows),
        "keys": [column.key for column in tables.columns(rows)],
        "rows": [
            vars(row)
            | {"trajectory": by_agent[row.agent].trajectory, "curves": by_agent[row.agent].curves}
            for row in rows
        ],
    }


def _machines(results: Sequence[Result]) -> list[str]:
    keys = "processor", "cores", "python"
    described = ("{}, {} cores, Python {}".format(*map(r.machine.get, keys)) for r in results)
    return sorted(set(described))


def write_pages(folder: Path, results: Sequence[Result]) -> None:
    ordered = sorted((result for result in results if not result.departures), key=_place)
    sections = [_section(list(group)) for _, group in itertools.groupby(ordered, _place)]
    by_scenario = {s: across_plants([r for r in ordered if r.scenario == s]) for s in _SCORED}
    overall: list[files.Json] = [
        {
            "scenario": scenario,
            "plants": plants,
            "table": [tables.OVERALL_HEADER, *map(tables.overall_cells, rows)],
            "rows": [vars(row) | {"low": row.interval[0]} for row in rows],
        }
        for scenario, groups in by_scenario.items()
        for plants, rows in groups.items()
    ]
    content = {
        "sections": sections,
        "overall": overall,
        "machines": _machines(results),
        "others": tables.other_tasks(sorted((r for r in results if r.departures), key=_place)),
    }
    for page in ("README.md", "index.html"):
        files.write_text(
            folder / page,
            _TEMPLATES.get_template(f"{page}.jinja").render(content=content, **content),
        )
    names = [entry.name for entry in dataclasses.fields(Row)]
    lines = [
        [s["plant"], s["scenario"], *map(row.get, names)] for s in sections for row in s["rows"]
    ]
    files.write_text(
        folder / "results.csv", formats.csv_text([["plant", "scenario", *names], *lines])
    )
    captioned = [(t["table"], f"{t['scenario']}, across {', '.join(t['plants'])}") for t in overall]
    captioned += [(s["table"], f"{s['plant']}, {s['scenario']}") for s in sections]
    files.write_text(
        folder / "results.tex", "\n".join(formats.latex(*entry) for entry in captioned)
    )
    if overall:
        widest = {
            scenario: next(iter(groups.items()))
            for scenario, groups in by_scenario.items()
            if groups
        }
        plots.save(front_figure(widest), folder / "front.png")
