"""A plant's equations as five compiled routines; see `writer`.

sources       one row for each field
coefficients  a row of speeds for each field, then a row of diffusivities for each
boundary      each condition's weights and right-hand side; see `conditions`
measure       the outputs, the weighted profile inside each norm, and each constraint's excess.
              It also writes the measurements into their rows of the state.
excess        a number that is positive if a limit is broken, and a sum of the whole state
"""

import functools
from dataclasses import dataclass

import sympy

from dpsgym.backends.numba.writer import TO_ROWS, Source, Writer, rooted
from dpsgym.model import Plant
from dpsgym.model.symbols import integral, norm
from dpsgym.model.transport import derivatives


@dataclass(frozen=True)
class Program:
    source: Source
    orders: int  # `state` holds derivatives of the fields up to this order, for `sources`
    source_cost: int  # operations at one node
    profile_readings: int  # the rows that `measure` writes after the outputs


def _excess(limit: sympy.Rel) -> sympy.Expr:
    over = limit.lts - limit.gts
    return integral(sympy.Max(over, 0))


def _write_measure(writer: Writer, plant: Plant) -> int:
    writer.begin("measure")
    writer.results(plant.outputs)
    profiles = [output.args[0] for output in plant.outputs if isinstance(output, norm)]
    if profiles:
        weighted = "where(load(tables, n), sqrt(load(tables, n)) * {value}, 0)"
        writer.loop(profiles, f"store(out, {len(plant.outputs)} + {{k}} * stride + n, {weighted})")
    for row, constraint in enumerate(plant.constraints, len(profiles)):
        # The bound is data, so that a sweep of it compiles nothing.
        level, rest = constraint.excess.as_coeff_Add()
        bound, place = writer.tabulated(level / constraint.scale), f"{row} * stride + n"
        writer.loop(
            [rest / constraint.scale],
            f"store(out, {len(plant.outputs)} + {place}, {{value}} + {bound})",
            bound,
        )
    if plant.measurements:
        place = f"({plant.state_count} + {{k}}) * stride + n"
        writer.loop(plant.measurements, f"store(state, {place}, {{value}})")
    return len(profiles) + len(plant.constraints)


@functools.lru_cache(maxsize=128)
def generate(plant: Plant) -> Program:
    terms = plant.terms
    coefficients = [term.speed for term in terms] + [term.diffusivity for term in terms]
    read = [*plant.outputs, *plant.limits, *(c.excess for c in plant.constraints)]
    writer = Writer(
        plant, [*read, *plant.measurements, *coefficients, *(c.value for c in plant.conditions)]
    )
    writer.begin("sources")
    source_cost = writer.loop([rooted(term.source, plant) for term in terms], TO_ROWS)
    writer.begin("coefficients")
    writer.loop([rooted(part, plant) for part in coefficients], TO_ROWS)
    writer.begin("boundary")
    writer.results([part for c in plant.conditions for part in (*c.weights, c.value)])
    profile_readings = _write_measure(writer, plant)
    writer.begin("excess")
    everything = integral(sympy.Add(*derivatives(plant.fields, 0)))
    writer.results([sympy.Add(*map(_excess, plant.limits)), everything])
    needed = [k for k in (1, 2) for t in terms if t.source.has(*derivatives(plant.fields, k))]
    return Program(writer.source(), max(needed, default=0), source_cost, profile_readings)
