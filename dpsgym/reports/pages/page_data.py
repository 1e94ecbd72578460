"""The data that the HTML page's scripts read."""

from collections.abc import Sequence

from dpsgym._support.files import Json
from dpsgym.reports import tables
from dpsgym.reports.pages import glossary
from dpsgym.reports.pages.content import Section, Shown, Standing
from dpsgym.reports.pages.portrait import portrait
from dpsgym.results.budgets import CURVE_EPISODES
from dpsgym.results.overall import Overall
from dpsgym.results.result import curve_scenario
from dpsgym.results.standings import REFERENCE, Row, floored, paired_ratio


def _sortable(columns: Sequence[tables.Column[tables.R]], rows: Sequence[tables.R]) -> list[object]:
    values = ([column.value(row) for column in columns] for row in rows)
    return [[_brief(value) for value in line] for line in values]


def _brief(value: float | str | None) -> float | str | None:
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _point(
    row: Row | Overall, ratio: float | None, interval: Sequence[float] | None
) -> dict[str, object]:
    """An agent on the chart of loss against cost."""
    low, high = interval or (ratio, ratio)
    figures = {"ratio": ratio, "low": low, "high": high}
    figures |= {"operations": row.operations, "seconds": row.median_seconds}
    return {"agent": row.agent, "rank": row.rank} | {k: _brief(v) for k, v in figures.items()}


def _is_own(shown: Shown, plants: Sequence[str], scenario: str, agent: str) -> bool:
    """Whether to set a row apart from published ones."""
    is_published = all(shown.is_published(plant, scenario, agent) for plant in plants)
    return bool(shown.published) and not is_published


def _standing(shown: Shown, standing: Standing) -> Json:
    return {
        "scenario": standing.scenario,
        "plants": standing.plants,
        "table": standing.table,
        "values": _sortable(standing.columns, standing.rows),
        "rows": [
            _point(row, row.over_oracle, row.interval)
            | {"own": _is_own(shown, standing.plants, standing.scenario, row.agent)}
            for row in standing.rows
        ],
    }


def _learning(shown: Shown, section: Section) -> Json:
    """Curves of other episodes than the baselines' are marked as such."""
    learners = [result for result in section.scored if result.curves]
    stated = [name for name in map(curve_scenario, learners) if name]
    scenario = section.scenario if section.scenario in stated else next(iter(stated), None)
    levels = [r for r in shown.levels if (r.env, r.scenario) == (section.plant, scenario)]
    return {
        "scenario": scenario,
        "episodes": CURVE_EPISODES,
        "levels": [{"agent": result.agent, "loss": _brief(result.loss)} for result in levels],
        "curves": [
            {"agent": r.agent, "runs": r.curves, "paired": bool(scenario) and name == scenario}
            for r, name in zip(learners, map(curve_scenario, learners), strict=True)
        ],
    }


def _section(shown: Shown, section: Section) -> Json:
    """Ratios are to the oracle, or where it was not run to the best agent."""
    scored = section.scored
    rows = list[Json]()
    reference = next((r for r in scored if r.agent == REFERENCE), next(iter(scored), None))
    for row in section.rows:
        result = section.results[row.agent]
        own = {"own": _is_own(shown, [section.plant], section.scenario, row.agent)}
        if reference is None or row.error is not None:
            rows.append({"agent": row.agent, "error": row.error} | own)
            continue
        base = float(floored(reference, "ism").mean())
        episode = result.trajectory or {}
        rows.append(
            _point(row, *paired_ratio(result, reference))
            | own
            | {"ism": _brief(float(floored(result, "ism").mean()) / base) if base else None}
            | {"runaways": row.runaways}
            | {name: episode.get(name, []) for name in ("outputs", "inputs", "excesses")}
        )
    header, *kept = tables.constraint_table(scored) or [[]]
    episodes = [result.trajectory for result in scored if result.trajectory]
    longest = max(episodes, key=lambda episode: len(episode.get("times", [])), default={})
    return {
        "plant": section.plant,
        "scenario": section.scenario,
        "tables": [
            {"table": tables.table(section.rows, half), "values": _sortable(half, section.rows)}
            for half in tables.halves(section.rows)
        ],
        "rows": rows,
        "reference": reference and reference.agent,
        "times": longest.get("times", []),
        "setpoints": longest.get("setpoints", []),
        "floor": reference and tables.figure(reference.loss_floor or None),
        "constraints": [
            {"label": label, "table": [header[1:], *(row[1:] for row in kept if row[0] == name)]}
            for name, label in shown.constraint_labels(section).items()
        ],
        "learning": _learning(shown, section),
    }


def page_data(shown: Shown) -> Json:
    return {
        "scenarios": [
            {
                "name": name,
                "about": glossary.SCENARIOS.get(name, ""),
                "answers": [*shown.answers(name).items()],
            }
            for name in dict.fromkeys(section.scenario for section in shown.sections)
        ],
        "agents": [*shown.agents.items()],
        "builtIn": [*glossary.AGENTS],
        "columns": glossary.COLUMNS,
        "plants": [
            {
                "name": name,
                "portrait": portrait(shown.setups[name]) if name in shown.setups else None,
            }
            for name in shown.plants
        ],
        "overall": [_standing(shown, standing) for standing in shown.overall],
        "sections": [_section(shown, section) for section in shown.sections],
    }
