"""Reading a table from a file."""

import csv
import io
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfrail.data.cells import LINE
from bayesfrail.runtime.errors import DataError
from bayesfrail.runtime.wording import counted, quoted

_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1\x15": "a Parquet file",
    b'{"': "JSON",
    b"[{": "JSON",
}
#: How many characters are searched for the first few lines.
_SNIFFED = 100_000
_MISSING = ("", "NA")
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
#: No leading zero and at most 15 digits before the point: anything else is an identifier.
_NUMBER = re.compile(r"[+-]?(?:(?:(?:0|[1-9][0-9]{0,14})(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf)")


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file: UTF-8, commas between cells, points for decimals, names on the first line.

    A column becomes numbers only if that loses nothing, so the herds `007` and `7` stay apart. Empty
    cells and `NA` are missing. A file of another kind is refused with the reason.
    """
    return read_with_lines(path).reset_index(drop=True)


def read_with_lines(path: str | os.PathLike[str]) -> pd.DataFrame:
    """As `read`, indexed by line number, so that messages point into the file."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a CSV file, not a {type(path).__name__}.")
    name = quoted(os.fspath(path))
    text = _text(Path(path), name)
    _check_separator(text, name)
    rows = _rows(text, name)
    if not rows:
        raise DataError(f"{name} is empty.")
    header = [cell.strip() for cell in rows.pop(next(iter(rows)))]
    if len(header) == 1:
        raise DataError(
            f"The first line of {name} has no comma. Save the table as CSV, with commas between the cells "
            "and the names of the columns on the first line."
        )
    if all(_NUMBER.fullmatch(cell) or cell in _MISSING for cell in header):
        raise DataError(f"The first line of {name} holds numbers. Add a line with the columns' names.")
    for line, row in rows.items():
        if len(row) != len(header):
            raise DataError(
                f"Line {line} of {name} has {counted(len(row), 'cell')}, but the header has {len(header)}. "
                "Keep the names on the first line, and put quotes around a cell that contains a comma."
            )
    for column, count in Counter(header).items():
        if column and count > 1:
            raise DataError(f"{count} columns of {name} are called {quoted(column)}. Rename all but one.")
    cells = np.array(list(rows.values()), dtype=object).reshape(len(rows), len(header))
    columns = {column or f"column {j + 1}": _typed(cells[:, j]) for j, column in enumerate(header)}
    return pd.DataFrame(columns).set_axis(pd.Index(list(rows), name=LINE))


def _check_separator(text: str, name: str) -> None:
    """Refuse another separator, even where decimal commas would let the lines pass for CSV."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:_SNIFFED].splitlines() if line.strip()][:5]
    for sign, words in ((";", "semicolons"), ("\t", "tabs"), ("|", "vertical bars")):
        # A tab that follows a comma is only padding.
        if lines and all(sign in line.replace(",\t", ",") for line in lines):
            raise DataError(f"{name} separates its cells with {words}. Save it as CSV with commas.")


def _rows(text: str, name: str) -> dict[int, list[str]]:
    """The rows that are not blank, by the line on which each begins."""
    reader = csv.reader(io.StringIO(text, newline=""), strict=True, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            if "".join(row).strip():
                rows[line] = row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} of {name} is not CSV ({error}). Check its quotes.") from None
    return rows


def _text(path: Path, name: str) -> str:
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    for signature, kind in _SIGNATURES.items():
        if content.startswith(signature):
            raise DataError(f"{name} is {kind}, and only plain CSV can be read. Save the table as CSV.")
    if b"\0" in content:
        raise DataError(f"{name} is not UTF-8 text. Save it as 'CSV UTF-8'.")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of {name} is not UTF-8 text. Save the file as 'CSV UTF-8'.") from None


def _typed(cells: np.ndarray) -> pd.Series:
    codes, distinct = pd.factorize(cells)
    texts = pd.Series([text.strip() for text in distinct], dtype=object)
    present = texts[~texts.isin(_MISSING)]
    values: pd.Series
    if all(_NUMBER.fullmatch(text) for text in present):
        whole = len(present) == len(texts) and all(text.lstrip("+-").isdigit() for text in present)
        values = present.map(int if whole else float).astype(np.int64 if whole else np.float64)
    elif present.isin(_TRUTH).all():
        values = present.map(_TRUTH).astype(bool if len(present) == len(texts) else "boolean")
    else:
        values = present.astype(str)
    return values.reindex(codes).reset_index(drop=True)
