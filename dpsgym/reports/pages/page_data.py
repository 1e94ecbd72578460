"""The data that the HTML page's scripts read."""

from collections.abc import Sequence

from dpsgym._support.arrays import Interval
from dpsgym._support.files import Json
from dpsgym.reports import latex, tables
from dpsgym.reports.pages import glossary
from dpsgym.reports.pages.content import LeaderboardContent, Section, Standing
from dpsgym.reports.pages.portrait import portrait
from dpsgym.reports.tables import RowT, TableColumn
from dpsgym.results.budgets import CURVE_EPISODES
from dpsgym.results.overall import OverallRow
from dpsgym.results.result import Result, curve_scenario
from dpsgym.results.standings import DIVISOR, REFERENCE, PlantRow, floored, paired_ratio


def _rounded(value: float | str | None) -> float | str | None:
    """Round a float to six digits, which keeps the page small."""
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _sort_values(
    columns: Sequence[TableColumn[RowT]], rows: Sequence[RowT]
) -> list[list[float | str | None]]:
    """Return the value by which each cell of a table is sorted."""
    return [[_rounded(column.sort_value(row)) for column in columns] for row in rows]


def _chart_point(
    row: PlantRow | OverallRow, ratio: float | None, interval: Interval | None
) -> Json:
    """Return an agent's point on the chart of loss against computing cost."""
    low, high = interval or (ratio, ratio)
    return {
        "agent": row.agent,
        "rank": row.rank_text,
        "ratio": _rounded(ratio),
        "low": _rounded(low),
        "high": _rounded(high),
        "operations": _rounded(row.operations),
        "claimed": row.claims_operations,
        "seconds": _rounded(row.median_seconds),
    }


def _is_own(shown: LeaderboardContent, plants: Sequence[str], scenario: str, agent: str) -> bool:
    """Return whether to shade a row, to set it apart from the published rows beside it."""
    is_published = all(shown.is_published(plant, scenario, agent) for plant in plants)
    return bool(shown.published) and not is_published


def _standing_data(shown: LeaderboardContent, standing: Standing) -> Json:
    rows = []
    for row in standing.rows:
        point = _chart_point(row, row.ratio, row.interval)
        point["own"] = _is_own(shown, standing.plants, standing.scenario, row.agent)
        rows.append(point)
    return {
        "scenario": standing.scenario,
        "plants": standing.plants,
        "divisor": standing.rows[0].divisor,
        "table": standing.table,
        "values": _sort_values(standing.columns, standing.rows),
        "rows": rows,
    }


def _learning_data(shown: LeaderboardContent, section: Section) -> Json:
    """Return a section's learning curves, and the baselines' levels to draw beside them.

    A curve is "paired" if it was validated on the same episodes as those levels.
    """
    learners = [result for result in section.scored if result.curves]
    validated_on = [name for name in map(curve_scenario, learners) if name]
    if section.scenario in validated_on:
        scenario = section.scenario
    elif validated_on:
        scenario = validated_on[0]
    else:
        scenario = None

    levels = [
        {"agent": result.agent, "loss": _rounded(result.loss)}
        for result in shown.levels
        if result.env == section.plant and result.scenario == scenario
    ]
    curves = []
    for result in learners:
        is_paired = scenario is not None and curve_scenario(result) == scenario
        curves.append({"agent": result.agent, "runs": result.curves, "paired": is_paired})
    return {"scenario": scenario, "episodes": CURVE_EPISODES, "levels": levels, "curves": curves}


def _reference_of(section: Section) -> Result | None:
    """Return the result that ratios are taken to: that of nmpc, the oracle or the first row."""
    scored = section.scored
    for agent in (DIVISOR, REFERENCE):
        for result in scored:
            if result.agent == agent:
                return result
    return scored[0] if scored else None


def _row_data(
    shown: LeaderboardContent, section: Section, row: PlantRow, reference: Result | None
) -> Json:
    """Return an agent's point on a plant's chart and its first episode, or else its error."""
    is_own = _is_own(shown, [section.plant], section.scenario, row.agent)
    if reference is None or row.error is not None:
        return {"agent": row.agent, "error": row.error, "own": is_own}

    result = section.results[row.agent]
    ratio, interval = paired_ratio(result, reference)
    ism = float(floored(result, "ism").mean())
    reference_ism = float(floored(reference, "ism").mean())
    episode = result.trajectory or {}
    return {
        **_chart_point(row, ratio, interval),
        "own": is_own,
        "ism": _rounded(ism / reference_ism) if reference.ism else None,
        "runaways": tables.share(row.runaway_share or None),
        "outputs": episode.get("outputs", []),
        "inputs": episode.get("inputs", []),
        "excesses": episode.get("excesses", []),
    }


def _section_data(shown: LeaderboardContent, section: Section) -> Json:
    reference = _reference_of(section)
    # An episode in which the plant ran away is cut short, so the longest gives the times.
    episodes = [result.trajectory for result in section.scored if result.trajectory]
    longest = max(episodes, key=lambda episode: len(episode.get("times", [])), default={})
    return {
        "plant": section.plant,
        "scenario": section.scenario,
        "tables": [
            {"table": tables.table(section.rows, half), "values": _sort_values(half, section.rows)}
            for half in tables.halves(section.rows)
        ],
        "rows": [_row_data(shown, section, row, reference) for row in section.rows],
        "reference": reference.agent if reference else None,
        "times": longest.get("times", []),
        "setpoints": longest.get("setpoints", []) if reference and reference.ism else [],
        "floor": tables.figure(reference.loss_floor or None) if reference else None,
        "constraints": [
            {"label": label, "table": tables.constraint_table(section.scored, name)}
            for name, label in shown.constraint_labels(section).items()
        ],
        "learning": _learning_data(shown, section),
    }


def _scenario_data(shown: LeaderboardContent, name: str) -> Json:
    grid = shown.ratio_grid(name)
    return {
        "name": name,
        "latex": latex.tables([grid]) if grid else None,
        "about": glossary.SCENARIOS.get(name, ""),
        "answers": list(shown.answers(name).items()),
    }


def _plant_data(shown: LeaderboardContent, name: str) -> Json:
    setup = shown.setups.get(name)
    return {"name": name, "portrait": portrait(setup) if setup else None}


def page_data(shown: LeaderboardContent) -> Json:
    """Return the JSON that is embedded in `index.html`."""
    scenarios = dict.fromkeys(section.scenario for section in shown.sections)
    return {
        "scenarios": [_scenario_data(shown, name) for name in scenarios],
        "agents": list(shown.agents.items()),
        "builtIn": list(glossary.AGENTS),
        "columns": glossary.COLUMNS,
        "plants": [_plant_data(shown, name) for name in shown.plants],
        "overall": [_standing_data(shown, standing) for standing in shown.overall],
        "sections": [_section_data(shown, section) for section in shown.sections],
    }
