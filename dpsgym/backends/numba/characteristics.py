"""The compiled form of `discretise.characteristics`: a semi-Lagrangian step for transport.

With the step h and the sources f, each node looks back along its characteristic to the foot:

    predicted = [q + h f](foot)
    corrected = [q + h f/2](foot) + h f(predicted)/2

The rows in square brackets are called the departure values. Positions are counted in cells.
"""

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

# The two stages of Heun's method.
PREDICTOR = 0
CORRECTOR = 1

ROW_MARGIN = 2 * WIDTH  # room on both sides of a row, for loads that hang over its ends
INTERPOLATION_OPERATIONS = 10  # for one field at one node, in one stage


class Characteristics(Block, Paths):
    """The constants of the scheme of characteristics, and the layout of its workspace."""

    equations: Equations
    substeps: int
    step: float
    last_stage: int  # stopping at the `PREDICTOR` freezes the sources along the path
    # Where each part of the workspace starts.
    sources: int  # at the start of the step
    predicted_sources: int
    predicted: int  # the predicted state
    speeds: int  # at the start of the step, followed by the unused diffusivities
    predicted_speeds: int
    departures: int  # a row with margins for each field and stage
    conditions: int
    old_inlets: int  # each field's inlet value at the start of the step
    new_inlets: int  # and at its end


def stepper(discretisation: Discretisation[Paths], *, corrected: bool = True) -> Stepper:
    """Return the stepper of a transport plant. Unless `corrected`, it takes only the predictor."""
    equations = bind(discretisation.plant, discretisation.grid)
    fields = equations.fields
    size = fields * equations.stride
    lengths = {
        "sources": size,
        "predicted_sources": size,
        "predicted": size,
        "speeds": 2 * size,
        "predicted_speeds": 2 * size,
        "departures": 2 * (size + 2 * ROW_MARGIN * fields),
        "conditions": padded(CONDITION_SIZE * fields),
        "old_inlets": padded(fields),
        "new_inlets": padded(fields),
    }
    scheme = Characteristics(
        **vars(discretisation.constants),
        equations=equations,
        substeps=discretisation.substeps,
        step=discretisation.step,
        last_stage=CORRECTOR if corrected else PREDICTOR,
        **starts_of(lengths),
    )
    node_operations = equations.source_cost + INTERPOLATION_OPERATIONS * fields
    operations = (scheme.last_stage + 1) * equations.nodes * node_operations
    work_size = sum(lengths.values())
    return make_stepper(_advance, scheme, discretisation.sample_time, work_size, operations)


_cubic_weights = inlined(cubic)


@inlined
def _departure_row(scheme: Characteristics, work: Pointer, stage: int, field: int) -> Pointer:
    """Return a pointer to the first node of a field's departure values for a stage."""
    width = scheme.equations.stride + 2 * ROW_MARGIN
    return at(work, scheme.departures + (2 * field + stage) * width + ROW_MARGIN)


@inlined
def _write_departures(scheme: Characteristics, state: Pointer, work: Pointer) -> None:
    """Write q + h f for the predictor and q + h f/2 for the corrector.

    Each row gets an extrapolated ghost node past each end, which the cubic interpolation reads.
    """
    eq = scheme.equations
    last = eq.nodes - 1
    for field in range(eq.fields):
        q = at(state, field * eq.stride)
        f = at(work, scheme.sources + field * eq.stride)
        q_left = q_right = 0.0
        f_left = f_right = 0.0
        for k in range(len(scheme.extrapolation)):
            weight = scheme.extrapolation[k]
            q_left += weight * q[k]
            q_right += weight * q[last - k]
            f_left += weight * f[k]
            f_right += weight * f[last - k]
        whole_step = scheme.step
        half_step = 0.5 * scheme.step
        predicting = _departure_row(scheme, work, PREDICTOR, field)
        correcting = _departure_row(scheme, work, CORRECTOR, field)
        for n in range(0, eq.nodes, WIDTH):
            values = load(q, n)
            sources = load(f, n)
            store(predicting, n, values + whole_step * sources)
            store(correcting, n, values + half_step * sources)
        predicting[-1] = q_left + whole_step * f_left
        predicting[last + 1] = q_right + whole_step * f_right
        correcting[-1] = q_left + half_step * f_left
        correcting[last + 1] = q_right + half_step * f_right


@inlined
def _shift(
    departures: Pointer, offset: float, nodes: int, time: float, sources: Pointer, out: Pointer
) -> None:
    """Set out[j] to the departure value at j + offset, wherever that lies inside the plant.

    Unless `time` is 0, it adds `time` times the source at node j.
    """
    whole = math.floor(offset + SNAP)
    fraction = offset - whole
    w0, w1, w2, w3 = _cubic_weights(fraction)
    for n in range(max(0, -whole) // WIDTH * WIDTH, min(nodes, nodes - whole), WIDTH):
        k = n + whole
        at_foot = load(departures, k)
        if fraction >= SNAP:
            left_pair = w0 * load(departures, k - 1) + w1 * at_foot
            at_foot = left_pair + (w2 * load(departures, k + 1) + w3 * load(departures, k + 2))
        store(out, n, at_foot + time * load(sources, n) if time else at_foot)


@inlined
def _locate(position: float, nodes: int) -> tuple[int, float]:
    """Return the cell that holds a position, and the fraction of the way across that cell.

    The position is clipped to the plant. A position that is not finite counts as 0, so that a state
    that has run away never leads to a read outside the row.
    """
    clipped = 0.0
    if math.isfinite(position):
        clipped = min(max(position, 0.0), nodes - 1.0)
    cell = min(int(clipped), nodes - 2)
    return cell, clipped - cell


@inlined
def _interpolate(row: Pointer, position: float, nodes: int) -> float:
    """Return the cubic interpolant of a row with ghost nodes, at one position."""
    k, fraction = _locate(position, nodes)
    w0, w1, w2, w3 = _cubic_weights(fraction)
    return w0 * row[k - 1] + w1 * row[k] + w2 * row[k + 1] + w3 * row[k + 2]


@inlined
def _cells_moved(
    scheme: Characteristics, work: Pointer, stage: int, field: int, node: int
) -> float:
    """Return the signed number of cells that the characteristic ending at `node` covers in a step.

    A speed that varies is averaged between the node and a first estimate of the foot.
    """
    eq = scheme.equations
    cells_per_speed = scheme.step / scheme.spacing
    speeds = at(work, scheme.speeds + field * eq.stride)
    if not scheme.curved:
        return speeds[0] * cells_per_speed
    k, fraction = _locate(node - speeds[node] * cells_per_speed, eq.nodes)
    speed_at_foot = speeds[k] + fraction * (speeds[k + 1] - speeds[k])
    if stage == CORRECTOR:
        speed_at_node = work[scheme.predicted_speeds + field * eq.stride + node]
    else:
        speed_at_node = speeds[node]
    return 0.5 * (speed_at_foot + speed_at_node) * cells_per_speed


@inlined
def _update_inlets(scheme: Characteristics, state: Pointer, values: Pointer, work: Pointer) -> None:
    """Evaluate the boundary conditions on a state, and store them as the new inlet values."""
    eq = scheme.equations
    conditions = at(work, scheme.conditions)
    new_inlets = at(work, scheme.new_inlets)
    evaluate(eq.boundary, eq, state, values, conditions)
    for k in range(len(eq.condition_fields)):
        new_inlets[eq.condition_fields[k]] = conditions[CONDITION_SIZE * k + RIGHT_HAND_SIDE]


@inlined
def _fill_from_inlet(
    scheme: Characteristics, work: Pointer, stage: int, field: int, profile: Pointer
) -> bool:
    """Set the nodes whose characteristics came in through the inlet during this step.

    Each starts from the inlet's value when it entered, and gains the source since then. Return
    whether all the nodes came in so.
    """
    eq = scheme.equations
    inlet = scheme.inlets[field]
    old_inlet = work[scheme.old_inlets + field]
    new_inlet = work[scheme.new_inlets + field]
    sources = at(work, scheme.sources + field * eq.stride)
    predicted_sources = at(work, scheme.predicted_sources + field * eq.stride)
    profile[inlet] = new_inlet
    cells = abs(_cells_moved(scheme, work, stage, field, inlet))
    for distance in range(1, eq.nodes):
        node = distance if inlet == 0 else inlet - distance
        if scheme.curved:
            cells = abs(_cells_moved(scheme, work, stage, field, node))
        has_entered = distance < cells - SNAP
        if not has_entered:
            return False
        age = distance / cells  # the fraction of the step that it has spent in the plant
        source = sources[inlet]
        if stage == CORRECTOR:
            source_at_entry = predicted_sources[inlet] + age * (source - predicted_sources[inlet])
            source = 0.5 * (source_at_entry + predicted_sources[node])
        profile[node] = new_inlet + age * (old_inlet - new_inlet + scheme.step * source)
    return True


@inlined
def _take_stage(
    scheme: Characteristics, values: Pointer, work: Pointer, stage: int, out: Pointer
) -> None:
    """Write the predicted or the corrected state to `out`."""
    eq = scheme.equations
    time = 0.5 * scheme.step if stage == CORRECTOR else 0.0  # for which the predicted sources act
    for field in range(eq.fields):
        departures = _departure_row(scheme, work, stage, field)
        sources = at(work, scheme.predicted_sources + field * eq.stride)
        profile = at(out, field * eq.stride)
        if scheme.curved:
            for node in range(eq.nodes):
                foot = node - _cells_moved(scheme, work, stage, field, node)
                profile[node] = _interpolate(departures, foot, eq.nodes)
            if time:
                combine(1.0, profile, time, sources, eq.nodes, profile)
        else:
            cells = _cells_moved(scheme, work, stage, field, 0)
            # A move that is NaN, or longer than the plant, leaves no foot inside the plant.
            offset = -cells if abs(cells) < eq.nodes else eq.nodes
            _shift(departures, offset, eq.nodes, time, sources, profile)

    # A field that is flushed within one step has its outlet only once it is filled. That outlet may
    # feed another inlet, so each such field needs one more pass, over the inlets that have changed.
    flushed = 0
    for passes in range(eq.fields):
        if eq.feeds_back:
            _update_inlets(scheme, out, values, work)
        for field in range(eq.fields):
            inlet = scheme.inlets[field]
            profile = at(out, field * eq.stride)
            if inlet >= 0 and (passes == 0 or profile[inlet] != work[scheme.new_inlets + field]):
                is_flushed = _fill_from_inlet(scheme, work, stage, field, profile)
                flushed += is_flushed and passes == 0
        if passes >= flushed or not eq.feeds_back:
            break


@scheme_routine(Characteristics)
def _advance(
    scheme: Characteristics, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Advance the state by one sample."""
    eq = scheme.equations
    new_inlets = at(work, scheme.new_inlets)
    predicted = at(work, scheme.predicted)
    evaluate(eq.measure, eq, state, values, trace)

    # A step in an inlet value is a jump that lies on the inlet node. Giving that node the mean of
    # both sides puts the jump there.
    _update_inlets(scheme, state, values, work)
    for field in range(eq.fields):
        if scheme.inlets[field] >= 0:
            node = field * eq.stride + scheme.inlets[field]
            state[node] = 0.5 * (state[node] + new_inlets[field])

    for substep in range(scheme.substeps):
        copy(new_inlets, eq.fields, at(work, scheme.old_inlets))
        if scheme.curved or substep == 0:  # a uniform speed holds for the whole sample
            evaluate(eq.coefficients, eq, state, values, at(work, scheme.speeds))
        evaluate(eq.sources, eq, state, values, at(work, scheme.sources))
        _write_departures(scheme, state, work)
        for stage in range(scheme.last_stage + 1):
            if stage == CORRECTOR:
                evaluate(eq.sources, eq, predicted, values, at(work, scheme.predicted_sources))
                if scheme.curved:
                    predicted_speeds = at(work, scheme.predicted_speeds)
                    evaluate(eq.coefficients, eq, predicted, values, predicted_speeds)
            out = state if stage == scheme.last_stage else predicted
            _take_stage(scheme, values, work, stage, out)
        evaluate(eq.measure, eq, state, values, at(trace, (substep + 1) * eq.readings))
