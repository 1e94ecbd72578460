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
from dpsgym.discretise.roots import find_root
from dpsgym.model import Plant
from dpsgym.model.numeric import erf

# These are the functions that printed code calls. The integrals need a grid, so `Pointwise` adds
# them. A sum along the plant keeps its axis, so that it broadcasts against a row.
_FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "erf": erf,
    "sqrt": np.sqrt,
    "fabs": np.fabs,
    "power": np.power,
    "where": np.where,
    "root": find_root,
    "larger": np.maximum,
    "smaller": np.minimum,
    "end_value": lambda row, side: row[..., -1:] if side else row[..., :1],
    "probe": lambda row, weights: row @ weights[:, None],
}


@functools.lru_cache(maxsize=512)
def code_of(lowered: Lowered, group: str, printer: type[Printer] = Printer) -> CodeType:
    """Compile code that evaluates to the list of a group's expressions.

    The code reads the rows of the state from `q`, the values from `v` and the tables from `p`.
    """
    arrays = {"q": lowered.rows, "v": lowered.values, "p": lowered.table_symbols}
    names = {}
    for array, symbols in arrays.items():
        for index, symbol in enumerate(symbols):
            names[symbol] = f"{array}[{index}]"
    return compile(printer(names).as_list(lowered.groups[group]), f"<{group}>", "eval")


class Pointwise:
    """A plant's sources, coefficients, boundary conditions and outputs, on a grid.

    Profiles have the shape (fields, nodes), and `values` is from `Plant.values`. A stack of
    profiles gives a stack of results. Its `values` may be one vector, or one for each.

    Attributes:
        shape: the numbers of fields and of nodes.
        parts: the layout of what `readings` returns.
    """

    def __init__(self, plant: Plant, grid: Grid) -> None:
        self.plant = plant
        self.grid = grid
        self.shape = (len(plant.fields), grid.intervals + 1)
        self.parts = Readings.of(plant, grid.intervals + 1)
        self._lowered = lower_plant(plant)
        self._source_orders = source_orders(plant)
        self._tables = tables_of(self._lowered, grid)
        self._quadrature = self._tables[0]

    @functools.cached_property
    def differentiation(self) -> Array:
        """The grid's differentiation matrix."""
        return self.grid.differentiation()

    def sources(self, profiles: Array, values: Array) -> Array:
        """Return the source terms, with the shape (fields, nodes)."""
        return self._evaluate("sources", profiles, values, self.shape[1])

    def coefficients(self, profiles: Array, values: Array) -> tuple[Array, Array]:
        """Return the speeds and the diffusivities, each with the shape (fields, nodes)."""
        field_count, node_count = self.shape
        rows = self._evaluate("coefficients", profiles, values, node_count)
        return rows[..., :field_count, :], rows[..., field_count:, :]

    def boundary(self, profiles: Array, values: Array) -> Conditions:
        """Return the weights and the right-hand sides of the linear boundary conditions."""
        stored = self._evaluate("boundary", profiles, values)
        count = len(self.plant.conditions)
        return Conditions.unpack(stored.reshape(*stored.shape[:-2], count, CONDITION_SIZE))

    def measurements(self, profiles: Array, values: Array) -> Array:
        """Return each measurement as a flat row, with the shape (measurements, nodes)."""
        return self._evaluate("measurements", profiles, values, self.shape[1])

    def outputs(self, profiles: Array, values: Array) -> Array:
        """Return the outputs, with the shape (outputs,)."""
        return self._evaluate("outputs", profiles, values)[..., 0]

    def readings(self, profiles: Array, values: Array) -> Array:
        """Return the vector of outputs, costs and profiles that `parts` describes."""
        outputs = self.outputs(profiles, values)
        if self.parts.size == self.parts.output_count:
            return outputs
        costs = self._evaluate("costs", profiles, values)[..., 0]
        rows = self._evaluate("profiles", profiles, values, self.shape[1])
        return np.concatenate([outputs, costs, rows.reshape(*rows.shape[:-2], -1)], axis=-1)

    def has_run_away(self, profiles: Array, values: Array) -> bool:
        """Return whether one state, not a stack, breaks a limit or is not finite."""
        excess, state_sum = self._evaluate("excess", profiles, values)[:, 0]
        return bool(excess > 0 or not np.isfinite(state_sum))

    def typical(self) -> Array:
        """Return flat profiles at the middle of each field's range."""
        return np.outer([field.value for field in self.plant.fields], np.ones(self.shape[1]))

    def flat_starts(self) -> list[Array]:
        """Return flat profiles at the middle, the bottom and the top of the fields' ranges.

        Lumped states stay at their middle.
        """
        is_distributed = np.array([[not field.is_lumped] for field in self.plant.fields])
        spreads = self.plant.field_spreads
        return [self.typical() + sign * is_distributed * spreads for sign in (0, -1, 1)]

    def _integral(self, row: Array) -> Array:
        return (row * self._quadrature).sum(axis=-1, keepdims=True)

    def _running_integral(self, row: Array) -> Array:
        """Return the integral up to each node, which takes half of that node's own share."""
        shares = row * self._quadrature
        return shares.cumsum(axis=-1) - shares / 2

    def _evaluate(self, group: str, profiles: Array, values: Array, width: int = 1) -> Array:
        """Evaluate a group of `pointwise_groups`, giving the shape (..., expressions, width)."""
        stack = np.shape(profiles)[:-2]
        value_count = len(self._lowered.values)
        by_order = [shaped("The profiles", profiles, stack + self.shape)]
        if np.ndim(values) > 1:
            values = shaped("The values", values, (*stack, value_count))
            # Each value gets the shape (..., 1), so that it broadcasts against a row.
            values = np.moveaxis(values, -1, 0)[..., None]
        else:
            values = shaped("The values", values, (value_count,))
        if group == "sources":  # no other group needs rows of derivatives
            for _ in range(self._source_orders):
                by_order.append(by_order[-1] @ self.differentiation.T)
        names = {
            "q": [rows[..., field, :] for rows in by_order for field in range(self.shape[0])],
            "v": values,
            "p": self._tables,
            "integral": self._integral,
            "running_integral": self._running_integral,
        }
        with np.errstate(all="ignore"):
            results = eval(code_of(self._lowered, group), _FUNCTIONS | names)
        stacked = np.empty((*stack, len(results), width))
        for k, result in enumerate(results):
            stacked[..., k, :] = result
        return stacked
