"""The one gate: a formula and a table in, checked arrays out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail.data.cautions import cautions
from bayesfrail.data.cells import Cells
from bayesfrail.data.covariates import Design, check_identifiable
from bayesfrail.data.expressions import Expression
from bayesfrail.data.formula import Formula
from bayesfrail.data.frames import is_numeric
from bayesfrail.data.times import common_step, tied
from bayesfrail.data.words import answers
from bayesfrail.runtime.arguments import choice
from bayesfrail.runtime.arrays import Flags, Floats, Indices
from bayesfrail.runtime.errors import DataError, DataWarning, FormulaError, ModelError, warn
from bayesfrail.runtime.wording import counted, listed, printable, quoted


@dataclass(frozen=True)
class Grouping:
    """A division of the rows: row `r` belongs to `labels[codes[r]]`."""

    name: str
    codes: Indices
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def total(self, values: Floats) -> Floats:
        """The sum of a value over the rows of each label."""
        return np.bincount(self.codes, values, len(self)).astype(np.float64)


@dataclass(frozen=True)
class Records:
    """Rows at risk on (start, stop], with an event at `stop` or not.

    Without an entry time `start` is None and a row is at risk from time 0 on, time 0 included.
    """

    cells: Cells
    start: Floats | None
    stop: Floats
    event: Flags
    x: Floats
    design: Design
    offset: Floats
    weight: Floats
    #: One unnamed stratum if the formula has none.
    strata: Grouping
    group: Grouping | None
    cluster: Grouping | None
    subject: Grouping | None
    #: What was done to the data that a reader should know.
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.stop)

    @property
    def entry(self) -> Floats:
        return np.zeros(len(self)) if self.start is None else self.start

    @cached_property
    def share(self) -> Floats:
        """Each row's weight in a mean over subjects: a subject counts once, however its time is split."""
        if self.subject is None or self.start is None:
            return self.weight
        length = self.stop - self.start
        return self.weight * length / self.subject.total(length)[self.subject.codes]

    @cached_property
    def means(self) -> Floats:
        return self.share @ self.x / self.share.sum()

    @cached_property
    def scales(self) -> Floats:
        """A natural unit for each column: the gap between its two values, or two standard deviations."""
        scales = np.empty(self.x.shape[1])
        for j, column in enumerate(self.x.T):
            low, high = column.min(), column.max()
            scales[j] = high - low
            if ((column > low) & (column < high)).any():
                scales[j] *= 2 * np.sqrt(
                    np.average(((column - self.means[j]) / scales[j]) ** 2, weights=self.share)
                )
        return scales

    @cached_property
    def step(self) -> float:
        """The step in which the times were recorded, or 0. Where rows were merely split does not count."""
        times, place = np.unique(np.r_[self.stop, self.entry], return_inverse=True)
        leaving = np.bincount(place, np.repeat([1.0, -1.0], len(self)))
        return common_step(np.r_[times[leaving != 0], self.stop[self.event]])

    def subjects(self, grouping: Grouping) -> Indices:
        """How many subjects each label has: its rows, unless an `id` ties rows together."""
        if self.subject is None:
            return np.bincount(grouping.codes)
        return np.bincount(np.unique(grouping.codes * len(self) + self.subject.codes) // len(self))

    def describe(self) -> str:
        """'5,326 rows, 4,700 events, 100 groups (herd)'."""
        parts = [counted(len(self), "row"), counted(int(self.event.sum()), "event")]
        kinds = (
            (self.subject, "subject", None),
            (self.group, "group", None),
            (self.cluster, "cluster", None),
            (self.strata, "stratum", "strata"),
        )
        parts += [
            f"{counted(len(g), one, many)} ({printable(g.name)})" for g, one, many in kinds if g and g.name
        ]
        return ", ".join(parts)


def prepare(
    formula: Formula,
    data: object,
    *,
    id: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
) -> Records:
    """Check the columns that a formula uses and turn them into arrays."""
    choice("missing=", missing, ("raise", "drop"))
    for argument, name in (("id", id), ("weights", weights)):
        if name is not None and not isinstance(name, str):
            raise ModelError(f"{argument}= takes the name of a column, not a {type(name).__name__}.")
    needed = [*formula.columns, *(name for name in (id, weights) if name is not None)]
    cells = Cells.of(data, dict.fromkeys([*needed, *formula.event.columns]))
    if not len(cells):
        raise DataError("The data have no rows.")
    notes: list[str] = []
    needed += formula.event.untested_columns
    cells = _complete(cells, list(dict.fromkeys(needed)), missing, notes)

    start, stop = _times(formula, cells)
    event = _events(formula.event, cells, notes)
    if at_zero := int((event & (stop == 0)).sum()):
        notes.append(f"{counted(at_zero, 'event')} at time 0, counted with every subject at risk.")
    strata = strata_of(formula.strata, cells)
    design = Design.learn(formula, cells)
    x = design.matrix(cells)
    check_identifiable(x, design.names, strata.codes)
    offset = offsets_of(formula, cells)
    weight = np.ones(len(cells)) if weights is None else weights_of(weights, cells)
    group, cluster, subject = (
        None if name is None else Grouping(name, *cells.identifiers(name))
        for name in (formula.group, formula.cluster, id)
    )
    for grouping in (group, cluster):
        if grouping is not None and len(grouping) == 1:
            raise DataError(
                f"{quoted(grouping.name)} is {quoted(grouping.labels[0])} in every row, and one group cannot "
                "show how groups differ. Remove its term from the formula."
            )
    for part in (formula.event, *(variable.expression for variable in formula.variables), *formula.strata):
        if absent := part.unmatched(cells):
            notes.append(
                f"No row has {listed(map(quoted, absent), last='or')}, which {quoted(part.text)} looks for. "
                "Check the spelling."
            )
            warn(notes[-1], DataWarning)
    records = Records(
        cells, start, stop, event, x, design, offset, weight, strata, group, cluster, subject, tuple(notes)
    )
    _check_overlap(records)
    misleading = cautions(records)
    for caution in misleading:
        warn(caution, DataWarning)
    return replace(records, notes=(*notes, *misleading))


def _complete(cells: Cells, names: list[str], missing: str, notes: list[str]) -> Cells:
    empty = cells.frame[names].isna()
    incomplete = empty.any(axis=1).to_numpy()
    if not incomplete.any():
        return cells
    lacking = [name for name in names if empty[name].any()]
    hints = "".join(f" In {quoted(n)}: {hint}" for n in lacking if (hint := cells.hint(n, "missing")))
    if missing == "raise" or incomplete.all():
        found = " ".join(f"{quoted(n)} is missing in {cells.where(empty[n].to_numpy())}." for n in lacking)
        remedy = (
            "No row is complete: fill the cells in, or leave a column out of the formula."
            if incomplete.all()
            else 'Fill the cells in, or drop those rows with missing="drop" (--missing drop).'
        )
        raise DataError(f"{found} {remedy}{hints}")
    notes.append(
        f"Dropped {incomplete.sum():,} of {counted(len(cells), 'row')} for missing values in "
        f"{listed(f'{quoted(name)} ({empty[name].sum():,})' for name in lacking)}.{hints}"
    )
    warn(notes[-1], DataWarning)
    return cells.keep(~incomplete)


def offsets_of(formula: Formula, cells: Cells) -> Floats:
    return sum((_column(part, cells) for part in formula.offsets), np.zeros(len(cells)))


def _column(expression: Expression, cells: Cells) -> Floats:
    values = cells.finite(expression.evaluate(cells), expression.text)
    if values.ndim > 1:
        raise FormulaError(f"{quoted(expression.text)} has several columns, where one is needed.")
    return values


def _times(formula: Formula, cells: Cells) -> tuple[Floats | None, Floats]:
    def checked(expression: Expression) -> Floats:
        values = _column(expression, cells)
        remedy = "Times count from an origin such as birth: correct or remove those rows."
        cells.refuse(values < 0, f"The time {quoted(expression.text)} is negative", remedy, values)
        return values

    stop = checked(formula.stop)
    if formula.start is None:
        if not stop.any():
            raise DataError(f"The time {quoted(formula.stop.text)} is 0 in every row: nobody was followed.")
        return None, tied(stop)
    start, stop = np.split(tied(np.r_[checked(formula.start), stop]), 2)
    if (start >= stop).any():
        cells.refuse(
            start >= stop,
            f"The entry {quoted(formula.start.text)} is not before the exit {quoted(formula.stop.text)}",
            "A row is at risk on (entry, exit]. Correct or remove those rows; for an exit on the day of "
            "entry, move the entry half a day earlier.",
            pd.Series(start).map("{:g}".format) + pd.Series(stop).map(" to {:g}".format),
        )
    return start, stop


def _events(expression: Expression, cells: Cells, notes: list[str]) -> Flags:
    name = expression.text
    values = expression.evaluate(cells)
    if not isinstance(values, pd.Series):
        raise FormulaError(f"The event {quoted(name)} has several columns, where one is needed.")
    empty = cells.frame[list(expression.columns)].isna()
    unknown = values.isna() & empty.any(axis=1)
    if unknown.any():
        columns = listed(map(quoted, empty.columns[empty.any()]), last="or")
        notes.append(f"{counted(int(unknown.sum()), 'row')} with {columns} empty taken as censored.")
        values = values.astype(np.float64).mask(unknown, 0.0)
    cells.refuse(values.isna().to_numpy(), f"The event {quoted(name)} is undefined")
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    if not is_numeric(values) and (said := answers(values)).notna().all():
        values = said
    _check_binary(expression, values, cells)
    event: Flags = values.to_numpy(bool)
    if not event.any():
        seen = {column: cells.column(column).dropna().unique() for column in expression.columns}
        held = "; ".join(f"{quoted(c)} holds {listed(map(quoted, v)) or 'nothing'}" for c, v in seen.items())
        raise DataError(
            f"There are no events: {quoted(name)} is 0 or false in all {counted(len(event), 'row')} "
            f"({held}). Check which value marks the event: it must be 1 or true."
        )
    return event


def _check_binary(expression: Expression, values: pd.Series, cells: Cells) -> None:
    name = expression.text
    if is_numeric(values):
        odd = ~values.astype(np.float64).isin([0, 1])
        if not odd.any():
            return
        example = f"{float(values[odd].iloc[0]):g}"
    else:
        # One stray cell turns a file's column of 0 and 1 into text: point at that cell, not at them all.
        texts = values.astype(str)
        said = answers(values)
        odd, affirmative = said.isna(), texts[said == 1]
        example = f'"{printable((affirmative if len(affirmative) else texts).iloc[0])}"'
    column = name if name.isidentifier() or name not in expression.columns else f"`{name}`"
    cells.refuse(
        odd.to_numpy(),
        f"The event {quoted(name)} must be 0 or 1, true or false, or yes or no, and is not",
        f"Correct those cells, or say which value is the event: Surv(..., {printable(column)} == {example}).",
        values,
    )


def strata_of(expressions: tuple[Expression, ...], cells: Cells) -> Grouping:
    codes, labels = np.zeros(len(cells), np.int64), pd.Index(["all"])
    for count, expression in enumerate(expressions):
        values = expression.evaluate(cells)
        if not isinstance(values, pd.Series):
            raise FormulaError(f"{quoted(expression.text)} has several columns and cannot define strata.")
        part, levels = cells.levels(values, expression.text)
        pairs, codes = np.unique(codes * len(levels) + part, return_inverse=True)
        earlier, own = labels[pairs // len(levels)], levels[pairs % len(levels)]
        labels = pd.Index([f"{a}, {b}" for a, b in zip(earlier, own, strict=True)]) if count else own
    return Grouping(", ".join(expression.text for expression in expressions), codes, labels)


def weights_of(name: str, cells: Cells) -> Floats:
    weight = cells.finite(cells.column(name), name)
    cells.refuse(weight <= 0, f"The weight {quoted(name)} is not above 0", values=weight)
    return weight


def _check_overlap(records: Records) -> None:
    if records.subject is None:
        return
    order = np.lexsort((records.stop, records.entry, records.subject.codes))
    same = np.diff(records.subject.codes[order]) == 0
    clash = same if records.start is None else same & (records.start[order[1:]] < records.stop[order[:-1]])
    rows = np.zeros(len(records), bool)
    rows[order[1:][clash]] = rows[order[:-1][clash]] = True
    remedy = (
        "With Surv(time, event) every row starts at 0: write Surv(start, stop, event), or leave id= out if "
        "the rows are separate spells."
        if records.start is None
        else "Each row of a subject must start at or after the end of the one before. Correct the times, or "
        "give different subjects different identifiers."
    )
    name = records.subject.name
    records.cells.refuse(
        rows, f"Rows of one {quoted(name)} overlap in time", remedy, records.cells.column(name)
    )
