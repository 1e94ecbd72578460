"""A plant's lowered expressions, evaluated by NumPy."""

import functools
from types import CodeType

import numpy as np

from dpsgym._support.arrays import Array, shaped
from dpsgym.discretise.conditions import CONDITION_SIZE, Conditions
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.lowering import Lowered, lower_plant, source_orders, tables_of
from dpsgym.discretise.printer import Printer
from dpsgym.discretise.readings import Readings
from dpsgym.model import Plant
from dpsgym.model.numeric import erf

_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "sqrt", "fabs", "power")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "erf": erf,
    "where": np.where,
    "larger": np.maximum,
    "smaller": np.minimum,
    "end_value": lambda row, side: row[..., -1:] if side else row[..., :1],
    "probe": lambda row, weights: row @ weights[:, None],
}


@functools.lru_cache(maxsize=512)
def code_of(lowered: Lowered, group: str, printer: type[Printer] = Printer) -> CodeType:
    """A list of a group's expressions, in the rows `q`, the values `v` and the tables `p`."""
    arrays = {"q": lowered.rows, "v": lowered.values, "p": lowered.table_symbols}
    names = {s: f"{name}[{k}]" for name, symbols in arrays.items() for k, s in enumerate(symbols)}
    texts = map(printer(names).doprint, lowered.groups[group])
    return compile(f"[{', '.join(texts)}]", f"<{group}>", "eval")


class Pointwise:
    """Profiles have the shape (fields, nodes), and `values` is from `Plant.values`.

    A stack of profiles gives a stack of results. Its `values` may be one vector, or one for each.
    """

    def __init__(self, plant: Plant, grid: Grid) -> None:
        self.plant = plant
        self.grid = grid
        self.shape = len(plant.fields), grid.intervals + 1
        self.parts = Readings.of(plant, grid.intervals + 1)
        self._lowered = lower_plant(plant)
        self._orders = source_orders(plant)
        self._tables = tables_of(self._lowered, grid)

    def _integral(self, row: Array) -> Array:
        return (row * self._tables[0]).sum(axis=-1, keepdims=True)

    def _running_integral(self, row: Array) -> Array:
        parts = row * self._tables[0]
        return parts.cumsum(axis=-1) - parts / 2

    def _evaluate(self, group: str, profiles: Array, values: Array, width: int = 1) -> Array:
        """Of shape (..., expressions, width)."""
        stack = np.shape(profiles)[:-2]
        count = len(self._lowered.values)
        rows = [shaped("The profiles", profiles, stack + self.shape)]
        values = shaped("The values", values, (*stack, count) if np.ndim(values) > 1 else (count,))
        for _ in range(self._orders if group == "sources" else 0):
            rows.append(rows[-1] @ self.differentiation.T)
        names = {
            "q": [order[..., field, :] for order in rows for field in range(self.shape[0])],
            "v": values if values.ndim == 1 else np.moveaxis(values, -1, 0)[..., None],
            "p": self._tables,
            "integral": self._integral,
            "running_integral": self._running_integral,
        }
        with np.errstate(all="ignore"):
            results = eval(code_of(self._lowered, group), _FUNCTIONS, names)
        out = np.empty((*stack, len(results), width))
        for k, result in enumerate(results):
            out[..., k, :] = result
        return out

    @functools.cached_property
    def differentiation(self) -> Array:
        return self.grid.differentiation()

    def sources(self, profiles: Array, values: Array) -> Array:
        return self._evaluate("sources", profiles, values, self.shape[1])

    def coefficients(self, profiles: Array, values: Array) -> tuple[Array, Array]:
        """The speeds and the diffusivities."""
        rows = self._evaluate("coefficients", profiles, values, self.shape[1])
        return rows[..., : self.shape[0], :], rows[..., self.shape[0] :, :]

    def boundary(self, profiles: Array, values: Array) -> Conditions:
        stored = self._evaluate("boundary", profiles, values)
        count = len(self.plant.conditions)
        return Conditions.unpack(stored.reshape(*stored.shape[:-2], count, CONDITION_SIZE))

    def measurements(self, profiles: Array, values: Array) -> Array:
        """As flat rows."""
        return self._evaluate("measurements", profiles, values, self.shape[1])

    def outputs(self, profiles: Array, values: Array) -> Array:
        return self._evaluate("outputs", profiles, values)[..., 0]

    def readings(self, profiles: Array, values: Array) -> Array:
        """See `parts`."""
        outputs = self.outputs(profiles, values)
        if self.parts.size == self.parts.output_count:
            return outputs
        costs = self._evaluate("costs", profiles, values)[..., 0]
        rows = self._evaluate("profiles", profiles, values, self.shape[1])
        return np.concatenate([outputs, costs, rows.reshape(*rows.shape[:-2], -1)], axis=-1)

    def has_run_away(self, profiles: Array, values: Array) -> bool:
        excess, everything = self._evaluate("excess", profiles, values)[:, 0]
        return bool(excess > 0 or not np.isfinite(everything))

    def typical(self) -> Array:
        """Flat profiles at the middle of each field's range."""
        return np.outer([field.value for field in self.plant.fields], np.ones(self.shape[1]))

    def flat_starts(self) -> list[Array]:
        """`typical`, and the same with the fields at the bottom and at the top of their ranges."""
        is_field = np.array([[not field.is_lumped] for field in self.plant.fields])
        return [self.typical() + side * is_field * self.plant.field_spreads for side in (0, -1, 1)]
