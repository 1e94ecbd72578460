"""An episode's totals, read out of the compiled loop's arrays."""

from dataclasses import dataclass

from dpsgym.backends.numba.episodes.layout import (
    IAE,
    ISM,
    LOSS,
    MOVEMENT,
    PEAK_ERROR,
    TOTAL_COST,
    TOTALS_HEAD,
    BatchState,
)
from dpsgym.model import Plant
from dpsgym.model.objective import PARTS


@dataclass(frozen=True)
class Totals:
    """The loss and the other figures of an episode so far.

    Attributes:
        loss: the sum of the four parts below.
        ism: the integral of the weighted squared errors.
        error_loss: the charge for errors beyond their zones. With no zone, it equals `ism`.
        move_loss: the charge for the inputs' moves.
        cost_loss: the charge for broken constraints.
        running_loss: the charge for the running costs.
        cost: the sum of each step's `info["cost"]`.
        movement: the inputs' travel, which is the sum of their absolute changes, in half-ranges.
        iae: the integral of the absolute errors, each multiplied by the root of its weight.
        peak_error: the largest of those weighted errors.
        time_over: for each constraint, how long it was broken.
        peak_excess: for each constraint, the most that it was broken by, in its own units. This
            is negative if the constraint always held.
        running_costs: by name, the integral of each running cost that has a price.
    """

    loss: float
    ism: float
    error_loss: float
    move_loss: float
    cost_loss: float
    running_loss: float
    cost: float
    movement: float
    iae: float
    peak_error: float
    time_over: dict[str, float]
    peak_excess: dict[str, float]
    running_costs: dict[str, float]


def read_totals(plant: Plant, batch: BatchState, copy: int) -> Totals:
    """Return the totals of one copy's episode."""
    totals = batch.totals[copy].tolist()
    constraints = plant.constraints
    first_peak = TOTALS_HEAD + len(constraints)
    first_cost = first_peak + len(constraints)
    times_over = zip(constraints, totals[TOTALS_HEAD:first_peak], strict=True)
    peak_excesses = zip(constraints, totals[first_peak:first_cost], strict=True)
    loss_parts = dict(zip(PARTS, batch.losses[copy].tolist(), strict=True))
    return Totals(
        loss=float(batch.reports[copy, LOSS]),
        ism=float(batch.reports[copy, ISM]),
        **loss_parts,
        cost=totals[TOTAL_COST],
        movement=totals[MOVEMENT],
        iae=totals[IAE],
        peak_error=totals[PEAK_ERROR],
        time_over={constraint.name: time for constraint, time in times_over},
        peak_excess={
            constraint.name: peak * constraint.scale for constraint, peak in peak_excesses
        },
        running_costs=dict(zip(plant.cost_names, totals[first_cost:], strict=True)),
    )
