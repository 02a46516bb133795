"""Tables as files that a spreadsheet opens without running anything."""

from pathlib import Path

import pandas as pd

from bayesfrail.store.atomic import write_text

#: Spreadsheets take a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, and with its caveats, if any, in a last column `note`."""
    frame = pd.DataFrame(table).rename_axis(
        index=[f"{n}_" if n in table.columns else str(n) for n in table.index.names]
    )
    frame = frame.reset_index()
    if caveats := table.attrs.get("caveats"):
        frame.insert(len(frame.columns), "note", " ".join(caveats), allow_duplicates=True)
    return frame


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that would run as a formula gets an apostrophe in front, the spreadsheets' sign for text."""
    write_text(
        path, flat(table).map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")
    )


def _inert(cell: object) -> object:
    runs = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if runs else cell
