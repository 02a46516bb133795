"""What fits but misleads: too few groups, groups of one, and covariates that separate the events."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayesfrail.data.cells import lookalikes
from bayesfrail.runtime.arrays import Flags, Floats, Indices
from bayesfrail.runtime.wording import counted, listed, printable, quoted

if TYPE_CHECKING:
    from bayesfrail.data.records import Records

_FEWEST_GROUPS = 5
#: Separation in all the rows implies it in any part of them, so this many of each kind clear most columns.
_SCREENED = 1_000
#: With fewer events or survivors than this, their values may lie apart by chance.
_FEWEST_APART = 5
_UNBOUNDED = "A maximum-likelihood ratio then tends to 0 or infinity, and a posterior one rests on its prior."


def cautions(records: "Records") -> list[str]:
    return [*_of_groups(records), *_of_labels(records), *_of_separation(records)]


def _of_groups(records: "Records") -> Iterator[str]:
    group = records.group or records.cluster
    if group is None:
        return
    name = printable(group.name)
    if len(group) < _FEWEST_GROUPS:
        harm = "say little about how much groups differ" if records.group else "give too small a variance"
        remedy = f"Consider C({name}) or strata({name}) instead."
        yield f"Only {len(group)} groups in {quoted(name)}: so few {harm}. {remedy}"
    # One subject with repeated events, or a row that stands for several, does show a group's frailty.
    alone = records.group and records.subjects(group).max() == 1 and records.weight.max() <= 1
    if alone and group.total(records.event.astype(np.float64)).max() <= 1:
        yield (
            f"Only one {'subject' if records.subject else 'row'} in each group of {quoted(name)}: nothing is "
            "shared, so the frailty can hardly be told from the shape of the baseline. Check that the column "
            "names the herd and not the animal."
        )


def _of_labels(records: "Records") -> Iterator[str]:
    """Such labels are refused in a column of text. A categorical is how a user says that they differ."""
    for name, values in records.cells.frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            labels = values.cat.remove_unused_categories().cat.categories
            if (alike := lookalikes(labels)).any():
                yield (
                    f"The labels {listed(map(quoted, labels[alike]))} of {quoted(name)} differ only by case "
                    "or spaces. They are kept apart, since the column is categorical."
                )


def _of_separation(records: "Records") -> Iterator[str]:
    design, event = records.design, records.event
    if not design.columns:
        return
    risk = _Risk(records.start, records.stop, event, records.strata.codes)
    suspects, reported = {}, set()
    for v, coding in enumerate(design.codings):
        if coding.levels is None or ((v, 1),) not in design.columns:
            continue
        codes = np.asarray(coding.values(records.cells, design.state), np.int64)
        eventless = np.bincount(codes[event], minlength=len(coding.levels)) == 0
        if eventless.any():
            reported.add(v)
            yield (
                f"No events where {quoted(coding.name)} is "
                f"{listed(map(quoted, coding.levels[eventless]), last='or')} "
                f"({counted(eventless[codes].sum(), 'row')}). {_UNBOUNDED} Merge it with another level."
            )
        elif len(coding.levels) > 2:
            suspects[coding.label(0)] = codes == 0  # The reference has no column of its own.
    separating = [name for name, column in suspects.items() if risk.is_separated_by(column * 1.0)]
    separating += [
        name
        for name, parts, column in zip(design.names, design.columns, records.x.T, strict=True)
        if not reported.intersection(v for v, _ in parts) and risk.is_separated_by(column)
    ]
    if separating:
        yield (
            f"Events are separated from survivors by {listed(map(quoted, separating))}: they all lie at one "
            "end of its values. Its ratio cannot be trusted, and may be as large or small as the prior "
            "allows. Check that it is not a consequence of the event, and consider leaving it out."
        )


@dataclass(frozen=True)
class _Risk:
    """Who is at risk at each event."""

    start: Floats | None
    stop: Floats
    event: Flags
    stratum: Indices

    def is_separated_by(self, x: Floats) -> bool:
        """Whether every event has the highest value among those at risk, or every one the lowest.

        The partial likelihood then has no maximum. A level in which all have the event is not enough: the
        times still set it against the others. Values that split events from censored rows outright count too.
        """
        rows, part = self._screen
        some = x[rows]
        if part._lies_apart(some) and self._lies_apart(x):
            return True
        highest, lowest = (part._is_topped(sign * some) and self._is_topped(sign * x) for sign in (1, -1))
        return highest != lowest

    def _lies_apart(self, x: Floats) -> bool:
        events, others = x[self.event], x[~self.event]
        enough = min(len(events), len(others)) >= _FEWEST_APART
        return enough and bool(events.min() > others.max() or events.max() < others.min())

    @cached_property
    def _screen(self) -> tuple[Indices, Self]:
        kinds = np.flatnonzero(self.event), np.flatnonzero(~self.event)
        rows = np.concatenate([kind[:: len(kind) // _SCREENED + 1] for kind in kinds])
        start = None if self.start is None else self.start[rows]
        return rows, type(self)(start, self.stop[rows], self.event[rows], self.stratum[rows])

    @cached_property
    def _spans(self) -> tuple[Indices, Indices, int]:
        """With event times numbered by stratum and time, a row is at risk from `first` to `end` - 1."""
        times = np.unique(self.stop[self.event])
        base = self.stratum.astype(np.int64) * (len(times) + 1)
        leaves = base + np.searchsorted(times, self.stop, "right")
        enters = base if self.start is None else base + np.searchsorted(times, self.start, "right")
        keys = np.unique(leaves[self.event])
        return np.searchsorted(keys, enters, "right"), np.searchsorted(keys, leaves, "right"), len(keys)

    def _is_topped(self, x: Floats) -> bool:
        """Whether no row exceeds the value of an event for which it is at risk."""
        first, end, count = self._spans
        least = np.full(count, np.inf)
        np.minimum.at(least, end[self.event] - 1, x[self.event])
        # `least[k]` is the least over `width` times from k on, so two of them cover up to twice as many.
        width, length = 1, end - first
        while width <= length.max():
            rows = (length >= width) & (length < 2 * width)
            if (x[rows] > np.minimum(least[first[rows]], least[end[rows] - width])).any():
                return False
            least, width = np.minimum(least[:-width], least[width:]), 2 * width
        return True
