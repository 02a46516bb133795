"""The intervals in which events fell, and in which durations started, for estimators without a model."""

from collections.abc import Sequence

import numpy as np

from bayesfrail.data.cells import Cells
from bayesfrail.data.records import Records
from bayesfrail.data.times import snapped, tied
from bayesfrail.runtime.arrays import Floats
from bayesfrail.runtime.errors import FormulaError, ModelError
from bayesfrail.runtime.wording import quoted


def ends_of(verb: str, records: Records) -> tuple[Floats, Floats]:
    """Each event is in (lower, upper], or at both ends if they are equal. A censored row's upper end is infinite.

    An event found at the first visit may have come at time 0 itself, so its lower end is -1.
    """
    if records.start is not None:
        raise FormulaError(f"{verb} takes no entry time. Write Interval(lower, upper), or Surv(time, event).")
    lower = records.stop if records.lower is None else records.lower
    return np.where((lower == 0) & (records.stop > 0), -1.0, lower), np.where(
        records.event, records.stop, np.inf
    )


def origins_of(names: object, data: object, records: Records) -> tuple[Floats, Floats]:
    """The two columns between which the durations of the records started."""
    if (
        isinstance(names, str)
        or not isinstance(names, Sequence)
        or [type(name) for name in names] != [str, str]
    ):
        raise ModelError(
            'origin= takes the names of two columns, as in origin=("last_negative", "first_positive"), not '
            f"{quoted(names)}."
        )
    # A row was dropped if and only if it lacks something that every record has.
    complete = [name for name, column in records.cells.frame.items() if column.notna().all()]
    cells = Cells.of(data, dict.fromkeys([*names, *map(str, complete)]))
    cells = cells.keep(cells.frame[complete].notna().all(axis=1).to_numpy())
    ends = []
    for name in names:
        remedy = (
            "Every duration must have started between two known times: fill the cells in, or remove the rows."
        )
        cells.refuse(cells.column(name).isna().to_numpy(), f"The origin {quoted(name)} is missing", remedy)
        ends.append(cells.finite(cells.column(name), name))
        cells.refuse(ends[-1] < 0, f"The origin {quoted(name)} is negative", values=ends[-1])
    lower, upper = np.split(snapped(tied(np.r_[ends[0], ends[1]]), records.stop), 2)
    cells.refuse(
        lower > upper, f"The origin's lower end {quoted(names[0])} is above {quoted(names[1])}", values=lower
    )
    cells.refuse(
        lower > records.stop,
        f"The follow-up ends before the origin {quoted(names[0])}",
        "The formula's times and the origin must be on one clock, not counted from the origin.",
        lower,
    )
    return lower, upper
