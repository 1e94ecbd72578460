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
from dpsgym.model.boundary import LEFT


@functools.lru_cache(maxsize=64)
def unknown_constants(plant: Plant) -> tuple[str, str] | None:
    """Return the names of the parameters that stand for ϑ and θ, or None if the plant lacks one.

    ϑ is the diffusivity, and θ is the first uncertain parameter that multiplies a reaction.
    """
    term = plant.terms[0]
    field = plant.fields[0].symbol
    diffusivities = []
    reaction_sizes = []
    for parameter in plant.parameters:
        if parameter.symbol == term.diffusivity:
            diffusivities.append(parameter.name)
        if parameter.spread:
            reaction = term.source.diff(parameter.symbol)
            if reaction.has(field) and not reaction.has(parameter.symbol):
                reaction_sizes.append(parameter.name)
    if not diffusivities or not reaction_sizes:
        return None
    return diffusivities[0], reaction_sizes[0]


class SplitModel:
    """Galerkin's model of one field in weak form, for the coefficients a of its modes:

        da/dt = ϑ A a + F(a) + θ G(a) + B u.

    No part depends on the diffusivity ϑ or on the reaction's size θ. F holds the flow, the flux
    through the ends and the known sources.

    Attributes:
        A: the diffusion for ϑ = 1, with the shape (modes, modes).
        B: the inputs' effect, with the shape (modes, inputs).
        cost: the operations in one call of `known_and_reaction`.
    """

    def __init__(self, plant: Plant, basis: Basis, names: tuple[str, str]) -> None:
        """Project the plant on the basis. `names` are those of ϑ and θ."""
        self.basis = basis
        self.pointwise = Collocation(plant, basis.grid.intervals)
        self._input_count = len(plant.inputs)
        self._shapes = basis.modes[:, 0]  # with the shape (modes, nodes)

        # The sources are linear in θ, so their values at 0 and at 1 give both F and G.
        diffusivity, reaction = names
        no_inputs = np.zeros(self._input_count)
        self._without_reaction = plant.values(no_inputs, {diffusivity: 1.0, reaction: 0.0})
        self._with_reaction = plant.values(no_inputs, {diffusivity: 1.0, reaction: 1.0})

        gradients = self._shapes @ frame(plant).differentiation.T
        self.A = -(gradients * basis.grid.quadrature()) @ gradients.T

        origin = np.zeros(len(basis) + self._input_count)
        linear_part = jacobian(self._transport_and_inputs, origin, np.ones(len(origin)))
        self._transport = linear_part[:, : len(basis)]
        self.B = linear_part[:, len(basis) :]
        self._feed = self._transport_and_inputs(origin)

        source_cost = count_operations(lower_plant(plant).groups["sources"])
        self.cost = (basis.grid.intervals + 1) * (2 * source_cost + 6 * len(basis))

    def _transport_and_inputs(self, modes_and_inputs: Array) -> Array:
        """Return the part of da/dt from the inputs, the flow and the flux through each end."""
        model = self.pointwise
        inputs = self._input_count
        values = self._without_reaction.copy()
        values[:inputs] = modes_and_inputs[-inputs:]
        profile = modes_and_inputs[None, :-inputs] @ self._shapes

        rates = model.sources(profile, values) - model.sources(profile, self._without_reaction)
        speeds = model.coefficients(profile, values)[0]
        rates -= speeds * (profile @ model.differentiation.T)
        mode_rates = self.basis.project(rates)

        # Integrating the diffusion by parts leaves each mode's value times the flux at each end.
        end_values = profile[0, [0, -1]]
        conditions = zip(model.plant.conditions, *model.boundary(profile, values), strict=True)
        for condition, value_weights, slope_weights, right_hand_side in conditions:
            slope_weight = slope_weights[condition.side]
            if not slope_weight:
                continue  # The value is fixed at 0 there, and so is every mode's.
            flux = (right_hand_side - value_weights @ end_values) / slope_weight
            if condition.side == LEFT:
                mode_rates -= self._shapes[:, 0] * flux
            else:
                mode_rates += self._shapes[:, -1] * flux
        return mode_rates

    def known_and_reaction(self, modes: Array) -> tuple[Array, Array]:
        """Return F(a) and G(a), each with the shape (modes,)."""
        profile = modes[None] @ self._shapes
        projection = self.basis.weighted[:, 0]
        known_sources = projection @ self.pointwise.sources(profile, self._without_reaction)[0]
        all_sources = projection @ self.pointwise.sources(profile, self._with_reaction)[0]
        known = known_sources + self._transport @ modes + self._feed
        return known, all_sources - known_sources

    def output_jacobian(self) -> Array:
        """Return the outputs' Jacobian at a = 0, with the shape (outputs, modes)."""

        def outputs(modes: Array) -> Array:
            return self.pointwise.outputs(modes[None] @ self._shapes, self._without_reaction)

        return jacobian(outputs, np.zeros(len(self.basis)), np.ones(len(self.basis)))
