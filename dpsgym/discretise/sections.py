"""Reading the fields that vary across from a solver's rows, and changing their number of points."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.model import Plant
from dpsgym.model.radial_grid import radial_interpolation


def whole_fields(plant: Plant) -> list[str]:
    """Return the names of the plant's rows, with one name for each field that varies across."""
    whole = {row: section.declared.name for section in plant.sections for row in section.rows}
    return list(dict.fromkeys(whole.get(name, name) for name in plant.field_names))


def mean_weights(plant: Plant) -> Array:
    """Return the matrix from the rows to the mean of each of `whole_fields` across its body."""
    names = whole_fields(plant)
    weights = np.zeros((len(names), len(plant.fields)))
    shares = {section.declared.name: section.weights for section in plant.sections}
    for index, name in enumerate(names):
        weights[index, plant.rows_of(name)] = shares.get(name, 1.0)
    return weights


def centre_weights(plant: Plant) -> Array:
    """Return the matrix from the rows to the value at the centre of each of `whole_fields`."""
    return np.eye(len(plant.fields))[[plant.rows_of(name)[0] for name in whole_fields(plant)]]


def row_change(source: Plant, target: Plant) -> Array:
    """Return the matrix from the rows of a plant to its rows at another number of points across."""
    change = centre_weights(target).T @ centre_weights(source)
    for old, new in zip(source.sections, target.sections, strict=True):
        name = old.declared.name
        block = np.ix_(target.rows_of(name), source.rows_of(name))
        change[block] = radial_interpolation(old.radii, new.radii)
    return change
