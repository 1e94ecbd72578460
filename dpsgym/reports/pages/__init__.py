"""The leaderboard's pages: Markdown, HTML, CSV, LaTeX and a chart, all from the result files."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import jinja2

from dpsgym._support import files
from dpsgym.envs import plots
from dpsgym.reports import formats, latex, tables
from dpsgym.reports.pages import glossary
from dpsgym.reports.pages.chart import front_figure
from dpsgym.reports.pages.content import Shown
from dpsgym.reports.pages.page_data import page_data
from dpsgym.reports.tables import FLOOR
from dpsgym.results.overall import Overall
from dpsgym.results.standings import Row

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(table=formats.markdown, text=formats.markdown_text)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def _constraint_rows(shown: Shown) -> Iterator[list[object]]:
    for section in shown.sections:
        for name, label in shown.constraint_labels(section).items():
            for result in (result for result in section.scored if name in result.constraints):
                kept = tables.constraint_record(result, name)
                yield [section.plant, section.scenario, label, result.agent, *kept]


def _csv_files(shown: Shown) -> dict[str, str]:
    def names(kind: type[Row | Overall]) -> list[str]:
        return [entry.name for entry in dataclasses.fields(kind)]

    by_plant = [
        [
            s.plant,
            s.scenario,
            *vars(row).values(),
            shown.is_published(s.plant, s.scenario, row.agent),
        ]
        for s in shown.sections
        for row in s.rows
    ]
    across = [
        [s.scenario, len(s.plants), *vars(row).values(), " ".join(s.plants)]
        for s in shown.overall
        for row in s.rows
    ]
    kept = [
        ["plant", "scenario", "constraint", "agent", "broken_share", "time_over", "peak_excess"]
    ]
    return {
        "constraints.csv": formats.csv_text([*kept, *_constraint_rows(shown)]),
        "results.csv": formats.csv_text(
            [["plant", "scenario", *names(Row), "published"], *by_plant]
        ),
        "overall.csv": formats.csv_text(
            [["scenario", "plant_count", *names(Overall), "plants"], *across]
        ),
    }


def _latex(shown: Shown) -> str:
    captioned = [(s.table, f"{s.scenario}, across {', '.join(s.plants)}") for s in shown.overall]
    captioned += [(s.table, f"{s.plant}, {s.scenario}") for s in shown.sections]
    return latex.tables((table, f"{about}. {FLOOR}") for table, about in captioned)


def write_pages(folder: Path, shown: Shown) -> None:
    context = {"shown": shown, "glossary": glossary, "floor": FLOOR, "content": page_data(shown)}
    context["has_manual"] = (folder / "../docs/protocol.md").exists()
    texts = {
        page: _TEMPLATES.get_template(f"{page}.jinja").render(context)
        for page in ("README.md", "index.html")
    }
    for name, text in (texts | _csv_files(shown) | {"results.tex": _latex(shown)}).items():
        files.write_text(folder / name, text)
    if shown.overall:
        plots.save(front_figure(shown.headline[:2]), folder / "front.png")
