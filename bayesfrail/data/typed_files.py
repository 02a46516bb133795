"""Files whose columns come with their types: Parquet, Stata, SAS and SPSS."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from bayesfrail.data.frames import from_arrow
from bayesfrail.runtime import limits
from bayesfrail.runtime.errors import DataError
from bayesfrail.runtime.wording import listed, quoted

#: A table, and the names that the file gives to the codes of its columns.
type _Coded = tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]

#: A transport file is made of records this long, and does not say how many rows it has.
_CARD = 80
SIGNATURES = {
    "Parquet": re.compile(rb"PAR1[\x00-\x1f]"),
    "Stata": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]"),
    "SAS": re.compile(rb"\x00{12}\xc2\xea\x81\x60"),
    "SAS transport": re.compile(rb"HEADER RECORD\*{7}LIB"),
    "SPSS": re.compile(rb"\$FL[23]@"),
}


def table_of(kind: str, content: bytes, name: str, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table, and notes on what was done with coded columns."""
    if kind == "SAS transport" and len(content) % _CARD:
        raise DataError(f"{name} is a SAS transport file that is cut short. Copy it again.")
    frame, meanings = _READERS[kind](io.BytesIO(content), name, encoding)
    if not (frame.columns.is_unique and all(frame.columns)):
        raise DataError(f"The columns of {name} lack names or share them. Rename them, or save it as CSV.")
    frame.attrs = {}
    notes = []
    for column, meaning in meanings.items():
        codes = sorted(frame[column].dropna().unique())
        named = [code for code in codes if code in meaning]
        if not named:
            continue
        labels = [meaning[code] for code in named]
        key = listed(f"{c if isinstance(c, str) else format(c, 'g')} is {quoted(meaning[c])}" for c in named)
        # 0 and 1 stay, to serve as an event. Other codes would pass for quantities.
        if len(set(labels)) == len(codes) and not set(codes) <= {0, 1}:
            frame[column] = pd.Categorical(frame[column].map(dict(meaning)), labels)
            notes.append(f"{quoted(column)} is a factor with the file's labels: {key}.")
        else:
            notes.append(f"{quoted(column)} keeps its codes, of which {key}.")
    return frame, notes


def _check_size(rows: int, columns: int, name: str) -> None:
    limits.ROWS.check(rows, f"{name} has")
    limits.FILE_CELLS.check(rows * columns, f"{name} has")


def _parquet(file: io.BytesIO, name: str, encoding: str | None) -> _Coded:
    source = pq.ParquetFile(file)
    _check_size(source.metadata.num_rows, source.metadata.num_columns, name)
    table = source.read()
    unnamed_index = [column for column in table.column_names if column.startswith("__index_level_")]
    return from_arrow(table.drop_columns(unnamed_index)), {}


def _stata(file: io.BytesIO, name: str, encoding: str | None) -> _Coded:
    frame = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
    _check_size(*frame.shape, name)
    # Pandas tells which set of labels belongs to which column only by applying them.
    try:
        with warnings.catch_warnings(action="ignore"):
            labelled = pd.read_stata(file)
    except ValueError:
        raise DataError(
            f"{name} gives one label to several codes of a column. Make the labels differ, or drop them."
        ) from None
    meanings = {}
    for column in labelled.select_dtypes("category"):
        pairs = pd.DataFrame({"code": frame[column], "label": labelled[column]}).drop_duplicates()
        meanings[str(column)] = {code: label for code, label in pairs.to_numpy() if isinstance(label, str)}
    return frame, meanings


def _sas(file: io.BytesIO, name: str, encoding: str | None) -> _Coded:
    reader: Any = pd.read_sas(file, format="sas7bdat", encoding=encoding or "infer", iterator=True)
    with reader:
        _check_size(reader.row_count, len(reader.columns), name)
        return reader.read(), {}


def _with_readstat(function: str) -> Callable[[io.BytesIO, str, str | None], _Coded]:
    def read(file: io.BytesIO, name: str, encoding: str | None) -> _Coded:
        try:
            import pyreadstat
        except ImportError:
            raise DataError(
                f'Reading {name} needs pyreadstat. Install it with: pip install "bayesfrail[spss]".'
            ) from None
        reader = getattr(pyreadstat, function)
        _, about = reader(io.BytesIO(file.getvalue()), metadataonly=True, encoding=encoding)
        _check_size(about.number_rows or 0, about.number_columns, name)
        frame, about = reader(file, encoding=encoding, dates_as_pandas_datetime=True)
        return frame, about.variable_value_labels

    return read


_READERS = {
    "Parquet": _parquet,
    "Stata": _stata,
    "SAS": _sas,
    # Pandas' own reader of transport files turns 0 into 5e-79.
    "SAS transport": _with_readstat("read_xport"),
    "SPSS": _with_readstat("read_sav"),
}
