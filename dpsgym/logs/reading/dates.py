"""The formats that a column's dates may have, in the codes of `strptime`."""

import calendar
import datetime
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

DATE_ORDERS = ("DMY", "MDY", "YMD")
DAY = 86_400  # seconds
LEAP_YEAR = 2024  # stands in for a year that is left out
_FIRST_DAY = datetime.date(1970, 1, 1)

_MONTHS = list(calendar.month_name)[1:]
_WEEKDAYS = list(calendar.day_name)
_CODES_BY_NAME = dict.fromkeys(_MONTHS, "%B") | dict.fromkeys(_WEEKDAYS, "%A")
_FULL_NAMES = {
    name[:length].casefold(): name for name in _CODES_BY_NAME for length in (3, 4, len(name))
}


class DateFormat(NamedTuple):
    """One way to read dates. `order` is one of `DATE_ORDERS`."""

    order: str
    pattern: str

    @property
    def has_year(self) -> bool:
        """Whether the dates state their year."""
        return "%y" in self.pattern.lower()

    def day_number(self, date: str) -> int | None:
        """Return the days from 1970 to a date, or None if it does not have this format."""
        text = " ".join(_parts(date))
        pattern = self.pattern
        if not self.has_year:
            text += f" {LEAP_YEAR}"
            pattern += " %Y"
        try:
            return (datetime.datetime.strptime(text, pattern).date() - _FIRST_DAY).days
        except ValueError:
            return None


def _parts(date: str) -> list[str]:
    """Return a date's numbers and words, without what separates them, and with names in full."""
    runs = itertools.groupby(date, lambda sign: (sign.isdigit(), sign.isalpha()))
    parts = ["".join(signs) for kind, signs in runs if any(kind)]
    endings = ("st", "nd", "rd", "th", "at")
    return [_FULL_NAMES.get(part.casefold(), part) for part in parts if part not in endings]


def formats_of(date: str, orders: Sequence[str]) -> Iterator[DateFormat]:
    """Yield each format that a date could have, with its day, month and year in such an order."""
    parts = _parts(date)
    codes = [_CODES_BY_NAME.get(part) for part in parts]
    places = [place for place, code in enumerate(codes) if code != "%A"]
    for order in orders:
        fields = [parts[place] for place in places]
        if len(fields) == 1 and len(fields[0]) in (6, 8):  # All the digits stand together.
            year = "%Y" if len(fields[0]) == 8 else "%y"
            own = ["".join({"D": "%d", "M": "%m", "Y": year}[letter] for letter in order)]
        else:
            letters = order.replace("Y", "") if len(fields) == 2 else order
            if len(letters) != len(fields):
                continue
            own = [_code(letter, field) for letter, field in zip(letters, fields, strict=True)]
        pattern = [code or "" for code in codes]
        for place, code in zip(places, own, strict=True):
            pattern[place] = code
        yield DateFormat(order, " ".join(pattern))


def _code(letter: str, field: str) -> str:
    if letter == "Y":
        return "%Y" if len(field) == 4 else "%y"
    if letter == "M":
        return "%m" if field.isdigit() else "%B"
    return "%d"
