"""Reading a user's inputs or setpoints, which have one number for each name."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array

Named: TypeAlias = ArrayLike | Mapping[str, float]  # what `named_vector` accepts


def named_vector(noun: str, values: object, names: tuple[str, ...]) -> Array:
    """Return one number for each name, from a dict, a list, or a lone number if there is one name.

    `noun` says in error messages what the names are, such as "input".
    """
    if isinstance(values, Mapping):
        by_name = checks.by_name(noun, values, names, "")
        values = [by_name[name] for name in names if name in by_name]
    entries = list(values) if checks.is_list(values) else [values]
    if len(entries) != len(names):
        raise ValueError(f"Give one value for each {noun} ({', '.join(names)}), not {values!r}.")
    numbers = [
        checks.number(f"The {noun} {name}", entry)
        for name, entry in zip(names, entries, strict=True)
    ]
    return np.array(numbers)
