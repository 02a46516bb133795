"""One sheet of a workbook as a grid."""

import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bayesfrail.data.cells import ROW
from bayesfrail.data.grid import Grid
from bayesfrail.runtime import limits
from bayesfrail.runtime.errors import DataError
from bayesfrail.runtime.wording import listed, quoted, suggestion

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*><(?!/)')
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]* t="e"[^>/]*>.*?v>(#[^<]*)<', re.DOTALL)

type _Errors = dict[int, dict[int, str]]


def sheet_of(content: bytes, name: str, sheet: str | None) -> tuple[Grid, str]:
    """The cells of the named sheet, or of the only visible one that has any, and its name."""
    errors = _inspected(content, name)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    if sheet is None:
        filled = [
            found.name
            for found in book.sheets_metadata
            if found.typ == SheetTypeEnum.WorkSheet and found.visible == SheetVisibleEnum.Visible
            if book.get_sheet_by_name(found.name).height
        ]
        if not filled:
            raise DataError(f"{name} is empty.")
        if len(filled) > 1:
            raise DataError(
                f"{name} has data on the sheets {listed(map(quoted, filled), most=25)}. Choose one with "
                "sheet= (--sheet)."
            )
        sheet = filled[0]
    elif sheet not in book.sheet_names:
        raise DataError(
            f"{name} has no sheet {quoted(sheet)}. {suggestion(sheet, book.sheet_names, 'sheets')}"
        )
    cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    stored: set[str] = set()

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(cells, 1):
            faults = errors.get(sheet, {}).get(number, {})
            yield number, [faults.get(j) or _text(cell, stored) for j, cell in enumerate(row, 1)]

    grid = Grid.of(rows(), name)
    return replace(grid, unit=ROW, stored=frozenset(stored)), sheet


def _text(cell: object, stored: set[str]) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell)
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float) and abs(cell) < 1e15 and cell == int(cell):
        return str(int(cell))
    text = str(cell).upper()
    if isinstance(cell, int | float) and abs(cell) >= 1e15:
        text = f"{cell:.14E}"  # A sheet keeps no more digits than these.
    if isinstance(cell, int | float | datetime.date):
        stored.add(text)
    return text


def _inspected(content: bytes, name: str) -> dict[str, _Errors]:
    """Check an xlsx file's size, and find cells such as #REF!, by sheet, row and column.

    Calamine allocates the whole rectangle around a sheet's cells, and gives an error as an empty cell,
    which in a column of event dates would mean that there was no event.
    """
    if not content.startswith(b"PK"):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.FILE_BYTES.check(sum(part.file_size for part in archive.infolist()), f"Unpacked, {name} has")
    if "xl/workbook.xml" not in archive.namelist():
        if {"xl/workbook.bin", "content.xml"}.isdisjoint(archive.namelist()):
            raise DataError(f"{name} is a zip archive and not a workbook. Unpack it first.")
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    errors: dict[str, _Errors] = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = next((targets.get(v) for key, v in sheet.attrib.items() if key.endswith("}id")), None)
        if target is None:
            continue
        title = sheet.attrib["name"]
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        height, letters = 0, {b"A"}
        for cell in _FILLED_CELL.finditer(xml):
            height = max(height, int(cell[2]))
            letters.add(cell[1])
        limits.FILE_CELLS.check(height * max(map(_place, letters)), f"The sheet {quoted(title)} spans")
        for column, row, text in _ERROR_CELL.findall(xml) if b't="e"' in xml else ():
            errors.setdefault(title, {}).setdefault(int(row), {})[_place(column)] = text.decode()
    return errors


def _place(letters: bytes) -> int:
    """1 for column A, 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
