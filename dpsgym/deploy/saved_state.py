"""A `Controller`'s memory as plain lists, numbers and text, and back from each format."""

import base64
import dataclasses
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from dpsgym._support.arrays import Array, Signal
from dpsgym._support.files import Json

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

FORMAT = 3
# The fields that an earlier format may lack. They start as in a new controller.
_LATER_FIELDS = {
    *("held_back", "arriving"),
    *("spikes", "setpoints", "in_charge", "handed_over", "failures"),
    *("least_steps", "last_changes", "roughness"),
}

Record = TypeVar("Record", bound="DataclassInstance")
# What the agent has been told since it started: each gap, and the observation after it.
Journal: TypeAlias = Sequence[tuple[Array, Signal]]


def as_json(*records: "DataclassInstance") -> Json:
    """Return the fields of some records together, with lists in place of arrays."""
    return {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for record in records
        for name, value in vars(record).items()
    }


def restored(new: Record, saved: Json) -> Record:
    """Return a record like a `new` one, with the saved fields in arrays of the same shapes."""
    fields = {}
    for name, value in vars(new).items():
        if name in saved or name not in _LATER_FIELDS:
            is_array = isinstance(value, np.ndarray)
            fields[name] = (
                np.array(saved[name], float).reshape(value.shape) if is_array else saved[name]
            )
    return dataclasses.replace(new, **fields)


def packed(journal: Journal) -> str:
    """Return a journal as text. Most of it is previews that overlap, which compress well."""
    gaps = np.array([gap for gap, _ in journal], "<f8")
    observations = np.array([obs for _, obs in journal], "<f4")
    return base64.b64encode(zlib.compress(gaps.tobytes() + observations.tobytes(), 1)).decode()


def unpacked(saved: str | list[list[list[float]]], inputs: int, entries: int) -> Journal:
    """Return the journal of a saved state. Before format 3 it was a list."""
    if not isinstance(saved, str):
        return [(np.array(gap), np.array(obs, np.float32)) for gap, obs in saved]
    content = zlib.decompress(base64.b64decode(saved))
    samples = len(content) // (8 * inputs + 4 * entries)
    gaps = np.frombuffer(content, "<f8", samples * inputs).reshape(samples, inputs)
    observations = np.frombuffer(content[gaps.nbytes :], "<f4").reshape(samples, entries)
    return list(zip(gaps.copy(), observations.copy(), strict=True))
