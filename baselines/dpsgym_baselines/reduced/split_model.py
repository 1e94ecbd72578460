"""The reduced model of `adaptive-pod`, with its two unknown constants kept apart."""

import functools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.bases import Basis
from dpsgym.analysis.collocation import Collocation, jacobian
from dpsgym.analysis.shapes import frame
from dpsgym.discretise.lowering import lower_plant
from dpsgym.discretise.printer import count_operations
from dpsgym.model import Plant


@functools.lru_cache(maxsize=64)
def unknowns(plant: Plant) -> tuple[str, str] | None:
    """The diffusivity's name, and that of the uncertain parameter that multiplies the reaction."""
    term = plant.terms[0]
    q = plant.fields[0].symbol
    diffusivities = [p.name for p in plant.parameters if p.symbol == term.diffusivity]
    slopes = {p: term.source.diff(p.symbol) for p in plant.parameters if p.spread}
    reactions = [p.name for p, slope in slopes.items() if slope.has(q) and not slope.has(p.symbol)]
    return (diffusivities[0], reactions[0]) if diffusivities and reactions else None


class SplitModel:
    """da/dt = ϑ A a + F(a) + θ G(a) + B u, in weak form, with neither ϑ nor θ in any part."""

    def __init__(self, plant: Plant, basis: Basis, names: tuple[str, str]) -> None:
        self.basis = basis
        self.pointwise = Collocation(plant, basis.grid.intervals)
        self.count = len(plant.inputs)
        self._modes = basis.modes[:, 0]
        rest = np.zeros(self.count)
        self._without, self._with = (
            plant.values(rest, {names[0]: 1.0, names[1]: k}) for k in (0.0, 1.0)
        )
        slopes = self._modes @ frame(plant).slopes.T
        self.A = -(slopes * basis.grid.quadrature()) @ slopes.T
        origin = np.zeros(len(basis) + self.count)
        linear = jacobian(self._transport_and_inputs, origin, np.ones(len(origin)))
        self._transport, self.B = np.split(linear, [len(basis)], axis=1)
        self._feed = self._transport_and_inputs(origin)
        nodes = basis.grid.intervals + 1
        self.cost = nodes * (
            2 * count_operations(lower_plant(plant).groups["sources"]) + 6 * len(basis)
        )

    def _transport_and_inputs(self, point: Array) -> Array:
        """Flow, the flux through each end, and what the inputs add to the sources."""
        model = self.pointwise
        values = self._without.copy()
        values[: self.count] = point[-self.count :]
        profile = point[None, : -self.count] @ self._modes
        rates = model.sources(profile, values) - model.sources(profile, self._without)
        rates -= model.coefficients(profile, values)[0] * (profile @ model.differentiation.T)
        result = self.basis.project(rates)
        conditions = zip(model.plant.conditions, *model.boundary(profile, values), strict=True)
        for condition, of_value, of_slope, boundary in conditions:
            if of_slope[side := condition.side]:
                flux = (boundary - of_value @ profile[0, [0, -1]]) / of_slope[side]
                result += (2 * side - 1) * self._modes[:, -side] * flux
        return result

    def known_and_reaction(self, modes: Array) -> tuple[Array, Array]:
        profile = modes[None] @ self._modes
        tests = self.basis.weighted[:, 0]
        without = tests @ self.pointwise.sources(profile, self._without)[0]
        reaction = tests @ self.pointwise.sources(profile, self._with)[0] - without
        return without + self._transport @ modes + self._feed, reaction

    def output_slopes(self) -> Array:
        def outputs(modes: Array) -> Array:
            return self.pointwise.outputs(modes[None] @ self._modes, self._without)

        return jacobian(outputs, np.zeros(len(self.basis)), np.ones(len(self.basis)))
