"""The leaderboard's pages: Markdown, HTML, CSV, LaTeX and a chart, all from the result files."""

import dataclasses
from pathlib import Path

import jinja2

from dpsgym._support import output_files
from dpsgym.envs import plots
from dpsgym.reports import formats, latex, tables
from dpsgym.reports.pages import glossary
from dpsgym.reports.pages.chart import front_figure
from dpsgym.reports.pages.content import LeaderboardContent, Standing
from dpsgym.reports.pages.page_data import page_data
from dpsgym.reports.tables import FLOOR_NOTE
from dpsgym.results.overall import OverallRow
from dpsgym.results.standings import PlantRow

CHARTED_SCENARIOS = ("operate", "shift")

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(table=formats.markdown, text=formats.markdown_text)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def _field_names(row_class: type[PlantRow | OverallRow]) -> list[str]:
    return [field.name for field in dataclasses.fields(row_class)]


def _constraints_csv(shown: LeaderboardContent) -> str:
    header = ["plant", "scenario", "constraint", "agent", *tables.ConstraintRecord._fields]
    lines = []
    for section in shown.sections:
        for name, label in shown.constraint_labels(section).items():
            for result in section.scored:
                if name in result.constraints:
                    record = tables.constraint_record(result, name)
                    lines.append([section.plant, section.scenario, label, result.agent, *record])
    return formats.csv_text([header, *lines])


def _results_csv(shown: LeaderboardContent) -> str:
    header = ["plant", "scenario", *_field_names(PlantRow), "published"]
    lines = []
    for section in shown.sections:
        for row in section.rows:
            is_published = shown.is_published(section.plant, section.scenario, row.agent)
            lines.append([section.plant, section.scenario, *row.as_record().values(), is_published])
    return formats.csv_text([header, *lines])


def _overall_csv(shown: LeaderboardContent) -> str:
    header = ["scenario", *_field_names(OverallRow), "plants"]
    lines = []
    for standing in shown.overall:
        plants = standing.plants
        for row in standing.rows:
            figures = row.as_record().values()
            lines.append([standing.scenario, *figures, " ".join(plants)])
    return formats.csv_text([header, *lines])


def _results_latex(shown: LeaderboardContent) -> str:
    grids = [shown.ratio_grid(scenario) for scenario in shown.main_standings]
    return latex.tables(grid for grid in grids if grid)


def _charted_standings(shown: LeaderboardContent) -> list[Standing]:
    """Return the main standings of the charted scenarios, or of the others if those have none."""
    main = shown.main_standings
    return [main[name] for name in CHARTED_SCENARIOS if name in main] or list(main.values())


def write_pages(folder: Path, shown: LeaderboardContent) -> None:
    """Write the leaderboard's pages, its tables and its chart into a folder."""
    context = {
        "shown": shown,
        "glossary": glossary,
        "floor": FLOOR_NOTE,
        "content": page_data(shown),
    }
    texts = {
        "README.md": _TEMPLATES.get_template("README.md.jinja").render(context),
        "index.html": _TEMPLATES.get_template("index.html.jinja").render(context),
        "constraints.csv": _constraints_csv(shown),
        "results.csv": _results_csv(shown),
        "overall.csv": _overall_csv(shown),
        "results.tex": _results_latex(shown),
    }
    paths = [folder / name for name in (*texts, "front.png")]
    output_files.adopt_folder(folder / "index.html", "<title>dpsgym leaderboard</title>", paths)
    for name, text in texts.items():
        output_files.write_text(folder / name, text)
    if shown.overall:
        plots.save(front_figure(_charted_standings(shown)), folder / "front.png")
