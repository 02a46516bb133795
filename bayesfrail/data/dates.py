"""Dates as people write them, and whether the day or the month comes first."""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesfrail.runtime.arrays import Flags, Floats, Indices

_CLOCK = r"(?:(?:t|,? +)(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?z?)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_FORMS = tuple(
    re.compile(form + _CLOCK, re.ASCII)
    for form in (
        r"(?P<y>\d{4})(?P<sign>[-/.])(?P<m>\d\d?)(?P=sign)(?P<d>\d\d?)",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
        rf"(?P<a>\d\d?)(?P<sign>[-/.]) ?(?P<b>\d\d?)(?P=sign) ?{_YEAR}",
        rf"(?P<d>\d\d?)(?:er|st|nd|rd|th)?[-/. ]*(?P<name>[a-z]{{3,}})[-/., ]*{_YEAR}",
        r"(?P<name>[a-z]{3,})[. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[, ]+(?P<y>\d{4})",
    )
)
#: In English, French and German, without accents. Any beginning that fits one month alone will do.
_MONTHS = (
    *("january janvier januar janner", "february fevrier februar", "march mars marz mrz", "april avril"),
    *("may mai", "june juin juni", "july juillet juli", "august aout", "september septembre"),
    *("october octobre oktober", "november novembre", "december decembre dezember"),
)
_EPOCH = datetime.datetime(1970, 1, 1)
DAY = 86_400.0
#: As in POSIX, a year written 69 to 99 is in the 1900s.
_PIVOT = 69


@dataclass(frozen=True)
class Dates:
    """A column's moments, in seconds from 1970, under each order of day and month. NaN is no such date."""

    day_first: Floats
    month_first: Floats
    filled: Flags
    #: Written with the day and the month as numbers before the year, whose order is therefore in question.
    year_last: Flags
    #: The same with a year of two digits, which might as well come first.
    short_year: Flags

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        filled = values.notna().to_numpy()
        if values.dtype.kind == "M":
            # By the clock on the wall, so that a change to summer time does not shorten a day.
            moments = values.dt.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)
            seconds, never = np.where(filled, moments / 1e6, np.nan), np.zeros(len(values), bool)
            return cls(seconds, seconds, filled, never, never)
        codes: Indices
        codes, distinct = pd.factorize(values)
        # The code of an empty cell is -1, which picks the last of these.
        parsed = np.array([*map(_parsed, distinct), _parsed("")], np.float64)[codes]
        return cls(parsed[:, 0], parsed[:, 1], filled, parsed[:, 2] > 0, parsed[:, 2] == 2)

    @property
    def readable(self) -> Flags:
        return ~(np.isnan(self.day_first) & np.isnan(self.month_first))

    def only(self, dayfirst: bool) -> Flags:
        """The cells that are dates in this order and not in the other."""
        return self.readable & np.isnan(self.month_first if dayfirst else self.day_first)

    @property
    def doubtful(self) -> Flags:
        """The cells that are different dates in the two orders."""
        return np.abs(self.day_first - self.month_first) > 0


def looks_like_dates(values: pd.Series) -> bool:
    """Whether most of the first cells of a column of text are dates."""
    sample = values.dropna().iloc[:200]
    return len(sample) > 0 and bool(Dates.of(sample).readable.mean() > 0.5)


def seconds(moment: datetime.datetime) -> float:
    return (moment - _EPOCH).total_seconds()


def _parsed(value: object) -> tuple[float, float, int]:
    """The moment if the day is first, and if the month is; and the year's digits if the order is open."""
    if isinstance(value, datetime.datetime):
        value = value.replace(tzinfo=None)
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    letters = unicodedata.normalize("NFKD", str(value).strip().casefold())
    text = letters if letters.isascii() else "".join(c for c in letters if not unicodedata.combining(c))
    parts = next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)
    if parts is None:
        return np.nan, np.nan, 0
    if "a" in parts:
        a, b = int(parts["a"]), int(parts["b"])
        return _moment(parts, b, a), _moment(parts, a, b), len(parts["y"])
    moment = _moment(parts, _month(parts["name"]) if "name" in parts else int(parts["m"]), int(parts["d"]))
    return moment, moment, 0


def _month(name: str) -> int:
    found = [n for n, names in enumerate(_MONTHS, 1) if any(word.startswith(name) for word in names.split())]
    return found[0] if len(found) == 1 else 0


def _moment(parts: dict[str, str], month: int, day: int) -> float:
    year, hour = int(parts["y"]), int(parts["h"] or 0)
    if len(parts["y"]) == 2:
        year += 1900 if year >= _PIVOT else 2000
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    try:
        return seconds(datetime.datetime(year, month, day, hour, int(parts["min"] or 0))) + float(
            parts["s"] or 0
        )
    except ValueError:
        return np.nan
