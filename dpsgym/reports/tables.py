"""The rows of the standings as cells of text."""

from dpsgym.scoring.standings import Overall, Row

HEADER = (
    *("Rank", "Agent", "Knows", "ISM", "95 % interval", "Over oracle", "Runaways", "Failures"),
    *("Movement", "Median step", "Worst step", "Operations", "Off line"),
)
OVERALL_HEADER = (
    "Rank",
    "Agent",
    "Over oracle",
    "95 % interval",
    "Runaways",
    "Median step",
    "Operations",
)


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return ""
    text = f"{value:#.{digits}g}".rstrip(".")
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e9 else text


def _in_units(value: float | None, units: dict[str, float]) -> str:
    if value is None:
        return ""
    unit = next(
        (name for name, size in reversed(units.items()) if value >= size), next(iter(units))
    )
    return f"{float(f'{value / units[unit]:.2g}'):g} {unit}".strip()


def seconds(value: float | None) -> str:
    return _in_units(value, {"µs": 1e-6, "ms": 1e-3, "s": 1.0})


def count(value: float | None) -> str:
    return _in_units(value, {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9})


def cells(row: Row) -> list[str]:
    if row.error is not None:
        return ["", row.agent, row.knows, "failed", *[""] * (len(HEADER) - 4)]
    return [
        row.rank,
        row.agent,
        row.knows,
        figure(row.ism),
        "" if row.ism_low is None else f"{figure(row.ism_low)} to {figure(row.ism_high)}",
        figure(row.over_oracle),
        str(row.runaways),
        str(row.failures),
        figure(row.movement),
        seconds(row.median_seconds),
        seconds(row.worst_seconds),
        count(row.operations),
        seconds(row.offline_seconds),
    ]


def overall_cells(row: Overall) -> list[str]:
    return [
        row.rank,
        row.agent,
        figure(row.over_oracle),
        " to ".join(map(figure, row.interval)),
        str(row.runaways),
        seconds(row.median_seconds),
        count(row.operations),
    ]
