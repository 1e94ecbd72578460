"""A `Controller`'s memory as plain lists, numbers and text, and back from each format."""

import base64
import dataclasses
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym._support.files import Json

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

FORMAT = 3
# The fields that an earlier format may lack. They start as in a new controller.
_LATER_FIELDS = {
    *("held_back", "arriving"),
    *("spikes", "setpoints", "in_charge", "handed_over", "failures"),
    *("least_steps", "last_changes", "roughness"),
    *("last_time", "stalls"),
}

Record = TypeVar("Record", bound="DataclassInstance")


class JournalEntry(NamedTuple):
    """What an agent was told for one move: the gap to track, the observation, and the lost gauges.

    A journal is saved in place of the agent's own memory. It serves any agent, a user's too, and
    it still opens when a later release has changed what the agent keeps.
    """

    gap: Array
    obs: Signal
    is_lost: Mask


Journal: TypeAlias = Sequence[JournalEntry]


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


def _row_type(inputs: int, entries: int, gauges: int) -> np.dtype[np.void]:
    return np.dtype([("gap", "<f8", inputs), ("obs", "<f4", entries), ("is_lost", "?", gauges)])


def packed(journal: Journal) -> str:
    """Return a journal as text. Most of it is previews that overlap, which compress well."""
    content = b""
    if journal:
        gap, obs, is_lost = journal[0]
        content = np.array(list(journal), _row_type(len(gap), len(obs), len(is_lost))).tobytes()
    return base64.b64encode(zlib.compress(content, 1)).decode()


def unpacked(
    saved: str | list[list[list[float]]], inputs: int, entries: int, gauges: int
) -> Journal:
    """Return the journal of a saved state. Before format 3 it was a list, with no lost gauges."""
    if not isinstance(saved, str):
        none_lost = np.zeros(gauges, bool)
        return [JournalEntry(np.array(gap), np.array(obs, "f4"), none_lost) for gap, obs in saved]
    content = zlib.decompress(base64.b64decode(saved))
    rows = np.frombuffer(content, _row_type(inputs, entries, gauges))
    return [JournalEntry(*(np.array(part) for part in row)) for row in rows]
