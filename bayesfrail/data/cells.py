"""A user's table, seen one column at a time, with errors that point at its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.runtime.arrays import Flags, Floats, Indices
from bayesfrail.runtime.errors import DataError
from bayesfrail.runtime.wording import counted, listed, quoted, suggestion

#: The name of an index that holds the line numbers of a file.
LINE = "line"
_ROWS_NAMED = 5


def as_frame(data: object) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, or from another that narwhals reads."""
    if isinstance(data, pd.DataFrame):
        return data
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        converted: pd.DataFrame = frame.to_pandas()
        for name, kind in frame.schema.items():
            # Unlike an Enum's, these categories come in the order met, which would decide the reference.
            if kind == nw.Categorical:
                converted[name] = converted[name].cat.reorder_categories(
                    sorted(converted[name].cat.categories)
                )
        return converted
    raise DataError(
        f"The data must be a pandas or polars DataFrame, not a {type(data).__name__}. "
        "To read a file, use bayesfrail.read(path)."
    )


@dataclass(frozen=True)
class Cells:
    """Some columns of a table. `frame` is numbered from 0, and `index` is what the user calls its rows."""

    frame: pd.DataFrame
    index: pd.Index

    @classmethod
    def of(cls, data: object, names: Iterable[str]) -> Self:
        """A copy of the named columns, in which blank text counts as missing."""
        source = as_frame(data)
        columns = {}
        for name in names:
            places = [place for place, column in enumerate(source.columns) if str(column) == name]
            if not places:
                raise DataError(
                    f"The data have no column {quoted(name)}. {suggestion(name, source.columns, 'columns')}"
                )
            if len(places) > 1:
                raise DataError(f"{len(places)} columns are called {quoted(name)}. Rename all but one.")
            columns[name] = _tidy(source.iloc[:, places[0]].reset_index(drop=True), name)
        return cls(pd.DataFrame(columns, index=pd.RangeIndex(len(source))), source.index)

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: str) -> pd.Series:
        return self.frame[name]

    def keep(self, rows: Flags) -> Self:
        return type(self)(self.frame[rows].reset_index(drop=True), self.index[rows])

    def where(self, rows: Flags, values: Any = None) -> str:
        """'2 rows: index 4 (-1) and 9 (-3)': the first of the flagged rows, with their values if given."""
        places = np.flatnonzero(rows)
        by_position = not self.index.is_unique
        names = [
            (str(place) if by_position else quoted(self.index[place]))
            + ("" if values is None else f" ({_shown(pd.Series(values).iloc[place])})")
            for place in places[:_ROWS_NAMED]
        ]
        rest = len(places) - len(names)
        kind = "position" if by_position else "line" if self.index.name == LINE else "index"
        return f"{counted(len(places), 'row')}: {kind} {listed(names + [f'{rest:,} more'] * (rest > 0))}"

    def refuse(self, rows: Flags, problem: str, remedy: str = "", values: Any = None) -> None:
        """Raise if any row is flagged."""
        if np.any(rows):
            remedy = remedy or "Correct or remove those rows."
            raise DataError(f"{problem} in {self.where(rows, values)}. {remedy}")

    def numbers(self, values: pd.Series, name: str, remedy: str = "") -> Floats:
        """The values as floats, missing ones as NaN. Text is never converted."""
        if is_numeric(values):
            return values.to_numpy(np.float64, na_value=np.nan)
        if values.dtype.kind in "mM":
            raise DataError(
                f"{quoted(name)} holds dates or durations. Turn them into numbers first, for example "
                "(left - born).dt.days."
            )
        self.refuse(
            (values.notna() & ~looks_numeric(values)).to_numpy(),
            f"{quoted(name)} is not a number",
            f"Correct those cells, with a point for decimals. {remedy}".strip(),
            values,
        )
        examples = listed(map(quoted, values.dropna().unique()[:3]))
        raise DataError(
            f"{quoted(name)} holds its numbers as text or categories, such as {examples}. "
            f"Convert it with pandas.to_numeric. {remedy}".strip()
        )

    def finite(self, values: Any, name: str, remedy: str = "") -> Floats:
        """The values, a Series or a matrix, as floats of which none is infinite or undefined."""
        array: Floats = self.numbers(values, name, remedy) if isinstance(values, pd.Series) else values
        bad = ~np.isfinite(array).reshape(len(array), -1).all(axis=1)
        self.refuse(
            bad, f"{quoted(name)} is infinite or undefined", values=array if array.ndim == 1 else None
        )
        return array

    def levels(self, values: pd.Series, name: str) -> tuple[Indices, pd.Index]:
        """A code per row, and the labels in use: in their own order if categorical, otherwise sorted."""
        if types.is_float_dtype(values):
            self.finite(values, name)
        self.refuse(values.isna().to_numpy(), f"{quoted(name)} is undefined")
        if isinstance(values.dtype, pd.CategoricalDtype):
            used = values.cat.remove_unused_categories()
            codes, labels = np.asarray(used.cat.codes, np.int64), used.cat.categories
        else:
            try:
                found, labels = pd.factorize(values, sort=True)
            except TypeError:
                raise DataError(
                    f"{quoted(name)} mixes values that cannot be put in order, such as dates and numbers. "
                    "Make them all text."
                ) from None
            if types.is_float_dtype(labels) and all(x == round(x) and abs(x) < 2**53 for x in labels):
                # Whole numbers become floats in any column that has, or had, an empty cell.
                labels = labels.astype(np.int64)
            codes, labels = np.asarray(found, np.int64), pd.Index(labels.tolist(), tupleize_cols=False)
        if not types.is_numeric_dtype(labels):
            self.refuse(
                pd.Index([str(label).strip() for label in labels]).duplicated()[codes],
                f"{quoted(name)} has a label that differs from another only by spaces or by being text",
                "Write each label in one way, for example with .astype(str).str.strip().",
                values,
            )
        return codes, labels


def is_numeric(values: pd.Series) -> bool:
    """Whether the column's type is one of real numbers or booleans."""
    if isinstance(values.dtype, pd.CategoricalDtype) or types.is_complex_dtype(values):
        return False
    return types.is_numeric_dtype(values) or types.is_bool_dtype(values)


def looks_numeric(values: pd.Series, *, commas: bool = False) -> pd.Series:
    """Which cells would pass for numbers, counting those such as `1,5` only if `commas`."""
    distinct = pd.Series(values.dropna().unique(), dtype=object)
    texts = distinct.astype(str).str.replace(",", "") if commas else distinct.astype(str)
    return values.isin(distinct[pd.to_numeric(texts, errors="coerce").notna()])


def _tidy(values: pd.Series, name: str) -> pd.Series:
    if types.is_complex_dtype(values) or (values.dtype == object and not all(map(types.is_hashable, values))):
        raise DataError(f"{quoted(name)} must hold one real number or one label in each cell. Convert it.")
    if values.dtype == object:
        kind = types.infer_dtype(values, skipna=True)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
            return values.astype("boolean") if kind == "boolean" else pd.Series(pd.to_numeric(values))
    if is_numeric(values) or values.dtype.kind in "mM":
        return values.copy()
    blank = [value for value in values.dropna().unique() if isinstance(value, str) and not value.strip()]
    return values.mask(values.isin(blank))


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else quoted(value)
