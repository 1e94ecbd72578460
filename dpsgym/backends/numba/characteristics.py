"""The kernel of `discretise.characteristics`."""

import math

from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inlined
from dpsgym.backends.numba.native.lanes import WIDTH, load, padded, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.stepper import Stepper, make_stepper, scheme_routine, starts_of
from dpsgym.discretise.characteristics import SNAP, Paths, cubic
from dpsgym.discretise.conditions import CONDITION_SIZE, RIGHT_HAND_SIDE
from dpsgym.discretise.scheme import Discretisation

MARGIN = 2 * WIDTH  # room on both sides of a row for loads that hang over its ends


class Characteristics(Block, Paths):
    equations: Equations
    substeps: int
    step: float
    corrected: bool  # False stops at the predictor, which freezes the sources along the path
    # Where each part of the workspace starts.
    sources: int
    new_sources: int
    predicted: int
    speeds: int
    new_speeds: int
    departures: int
    conditions: int
    entering: int
    entered: int


def stepper(discretisation: Discretisation[Paths], *, corrected: bool = True) -> Stepper:
    equations = bind(discretisation.plant, discretisation.grid)
    fields = equations.fields
    nodes = equations.nodes
    size = fields * equations.stride
    lengths = {
        "sources": size,
        "new_sources": size,
        "predicted": size,
        "speeds": 2 * size,
        "new_speeds": 2 * size,
        "departures": 2 * (size + 2 * MARGIN * fields),
        "conditions": padded(CONDITION_SIZE * fields),
        "entering": padded(fields),
        "entered": padded(fields),
    }
    scheme = Characteristics(
        **vars(discretisation.constants),
        equations=equations,
        substeps=discretisation.substeps,
        step=discretisation.step,
        corrected=corrected,
        **starts_of(lengths),
    )
    cost = (1 + corrected) * nodes * (equations.source_cost + 10 * fields)
    return make_stepper(_advance, scheme, discretisation.sample_time, sum(lengths.values()), cost)


_cubic = inlined(cubic)


@inlined
def _departures(scheme: Characteristics, work: Pointer, stage: int, field: int) -> Pointer:
    width = scheme.equations.stride + 2 * MARGIN
    return at(work, scheme.departures + (2 * field + stage) * width + MARGIN)


@inlined
def _depart(scheme: Characteristics, state: Pointer, work: Pointer) -> None:
    """q + h f for the predictor and q + h f/2 for the corrector, with a ghost past each end."""
    eq = scheme.equations
    last = eq.nodes - 1
    for field in range(eq.fields):
        q = at(state, field * eq.stride)
        f = at(work, scheme.sources + field * eq.stride)
        q_left = q_right = f_left = f_right = 0.0
        for k in range(len(scheme.extrapolation)):
            weight = scheme.extrapolation[k]
            q_left = q_left + weight * q[k]
            q_right = q_right + weight * q[last - k]
            f_left = f_left + weight * f[k]
            f_right = f_right + weight * f[last - k]
        for stage in range(2):
            h = scheme.step * (1 - 0.5 * stage)
            out = _departures(scheme, work, stage, field)
            combine(1.0, q, h, f, eq.nodes, out)
            out[-1], out[last + 1] = q_left + h * f_left, q_right + h * f_right


@inlined
def _shift(source: Pointer, offset: float, nodes: int, out: Pointer) -> None:
    """out[j] = source at j + offset, wherever that lies inside the plant."""
    base = math.floor(offset + SNAP)
    fraction = offset - base
    first = max(0, -base) // WIDTH * WIDTH
    stop = min(nodes, nodes - base)
    if fraction < SNAP:
        for n in range(first, stop, WIDTH):
            store(out, n, load(source, n + base))
        return
    a, b, c, d = _cubic(fraction)
    for n in range(first, stop, WIDTH):
        k = n + base
        left = a * load(source, k - 1) + b * load(source, k)
        store(out, n, left + (c * load(source, k + 1) + d * load(source, k + 2)))


@inlined
def _gather(source: Pointer, position: float, nodes: int) -> float:
    position = min(max(position, 0.0), nodes - 1.0) if math.isfinite(position) else 0.0
    k = min(int(position), nodes - 2)
    a, b, c, d = _cubic(position - k)
    return a * source[k - 1] + b * source[k] + c * source[k + 1] + d * source[k + 2]


@inlined
def _cells_moved(
    scheme: Characteristics, work: Pointer, stage: int, field: int, node: int
) -> float:
    """How many cells the characteristic that ends at `node` covers in one step."""
    eq = scheme.equations
    scale = scheme.step / scheme.spacing
    speeds = at(work, scheme.speeds + field * eq.stride)
    if not scheme.curved:
        return speeds[0] * scale
    foot = node - speeds[node] * scale
    foot = min(max(foot, 0.0), eq.nodes - 1.0) if math.isfinite(foot) else 0.0
    k = min(int(foot), eq.nodes - 2)
    at_foot = speeds[k] + (foot - k) * (speeds[k + 1] - speeds[k])
    at_node = work[scheme.new_speeds + field * eq.stride + node] if stage else speeds[node]
    return 0.5 * (at_foot + at_node) * scale


@inlined
def _inlet_values(
    scheme: Characteristics, state: Pointer, values: Pointer, work: Pointer, out: Pointer
) -> None:
    eq = scheme.equations
    evaluate(eq.boundary, eq, state, values, at(work, scheme.conditions))
    for k in range(len(eq.condition_fields)):
        out[eq.condition_fields[k]] = work[scheme.conditions + CONDITION_SIZE * k + RIGHT_HAND_SIDE]


@inlined
def _enter(scheme: Characteristics, work: Pointer, stage: int, field: int, out: Pointer) -> None:
    """The nodes whose characteristics came in through the inlet during this step."""
    eq = scheme.equations
    inlet = scheme.inlets[field]
    first = field * eq.stride
    before = work[scheme.entering + field]
    after = work[scheme.entered + field]
    new_sources = at(work, scheme.new_sources + first)
    out[inlet] = after
    for distance in range(1, eq.nodes):
        node = inlet - distance if inlet else distance
        cells = abs(_cells_moved(scheme, work, stage, field, node))
        if not distance < cells - SNAP:
            break
        inside = distance / cells  # the fraction of the step that it has spent in the plant
        source = work[scheme.sources + first + inlet]
        if stage:
            at_entry = new_sources[inlet] + inside * (source - new_sources[inlet])
            source = 0.5 * (at_entry + new_sources[node])
        out[node] = after + inside * (before - after + scheme.step * source)


@inlined
def _arrive(
    scheme: Characteristics, values: Pointer, work: Pointer, stage: int, out: Pointer
) -> None:
    """The predictor (stage 0) or the corrector (stage 1) at every node."""
    eq = scheme.equations
    for field in range(eq.fields):
        source = _departures(scheme, work, stage, field)
        profile = at(out, field * eq.stride)
        if scheme.curved:
            for node in range(eq.nodes):
                foot = node - _cells_moved(scheme, work, stage, field, node)
                profile[node] = _gather(source, foot, eq.nodes)
        else:
            cells = _cells_moved(scheme, work, stage, field, 0)
            _shift(source, -cells if abs(cells) < eq.nodes else eq.nodes, eq.nodes, profile)
    if stage:
        size = eq.fields * eq.stride
        combine(1.0, out, 0.5 * scheme.step, at(work, scheme.new_sources), size, out)
    if eq.feeds_back:
        _inlet_values(scheme, out, values, work, at(work, scheme.entered))
    for field in range(eq.fields):
        if scheme.inlets[field] >= 0:
            _enter(scheme, work, stage, field, at(out, field * eq.stride))


@scheme_routine(Characteristics)
def _advance(
    scheme: Characteristics, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    eq = scheme.equations
    entering = at(work, scheme.entering)
    entered = at(work, scheme.entered)
    evaluate(eq.measure, eq, state, values, trace)
    _inlet_values(scheme, state, values, work, entered)
    for field in range(eq.fields):
        if scheme.inlets[field] >= 0:
            # A step at the inlet is a jump on its node. The mean of both sides puts it there.
            node = field * eq.stride + scheme.inlets[field]
            state[node] = 0.5 * (state[node] + entered[field])
    for substep in range(scheme.substeps):
        copy(entered, eq.fields, entering)
        if scheme.curved or substep == 0:
            evaluate(eq.coefficients, eq, state, values, at(work, scheme.speeds))
        evaluate(eq.sources, eq, state, values, at(work, scheme.sources))
        _depart(scheme, state, work)
        for stage in range(1 + scheme.corrected):
            predicted = at(work, scheme.predicted)
            if stage:
                evaluate(eq.sources, eq, predicted, values, at(work, scheme.new_sources))
                if scheme.curved:
                    evaluate(eq.coefficients, eq, predicted, values, at(work, scheme.new_speeds))
            _arrive(scheme, values, work, stage, state if stage == scheme.corrected else predicted)
        evaluate(eq.measure, eq, state, values, at(trace, (substep + 1) * eq.readings))
