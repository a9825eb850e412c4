"""Excel and OpenDocument workbooks."""

import io
import posixpath
import re
import zipfile
from contextlib import suppress
from functools import reduce
from xml.etree import ElementTree

import pandas as pd
from python_calamine import CalamineWorkbook

from app.common.errors import InputError
from app.common.text import fold, listing
from app.config.data import DataOptions
from datamodules.tables.sheets import HEADER_WITHIN, Score, Sheet, best_row, contained

# calamine gives an error, and a formula that was never calculated, as an empty cell. Only the XML shows them.
_ERROR = rb'[^>]*?\bt="e"[^>]*>(?!(?:<f[^<]*(?:</f>)?)?<v>#N/A)'
_UNCALCULATED = rb'(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
_VALUELESS = re.compile(rb'<(?:\w+:)?c\s(?=[^>]*?\br="([A-Z]+)([0-9]+)")(?:%s|%s)' % (_ERROR, _UNCALCULATED))


def read_workbook(raw: bytes, path: str, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    """The sheet that `data.sheets` names for this role, or else the one whose header scores best."""
    try:
        book = contained(_sheets, raw)
    except ValueError as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Copy the table alone to a new .xlsx file: "
            "one stray cell far from the table can take gigabytes."
        ) from None
    headers = {name: best_row(list(rows.values())[:HEADER_WITHIN], score) for name, rows in book.items() if rows}
    chosen = _choose(list(book), {name: found[0] for name, found in headers.items()}, path, role, options, notes)
    grid = pd.DataFrame(list(book[chosen].values()), list(book[chosen]), dtype=str)
    position = headers[chosen][1]
    name = path if len(book) == 1 else f"{path} (sheet {chosen})"
    return Sheet(name, grid.iloc[position].tolist(), int(grid.index[position]), grid.iloc[position + 1 :])


def _sheets(raw: bytes) -> dict[str, dict[int, list[str]]]:
    """By sheet and number, the rows that hold something. A cell that is merged over several rows is in each."""
    opened = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    xml = _sheets_as_xml(zipfile.ZipFile(io.BytesIO(raw))) if raw.startswith(b"PK") else {}
    book = {}
    for name in opened.sheet_names:
        sheet = opened.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
        for letters, number in _VALUELESS.findall(xml.get(name, b"")):
            with suppress(IndexError):  # outside the table
                rows[int(number) - 1][reduce(lambda total, letter: 26 * total + letter - 64, letters, 0) - 1] = (
                    "#VALUE!"
                )
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        first = sheet.start[1] if sheet.start else 0
        book[name] = {at: list(map(_text, row[first:])) for at, row in enumerate(rows, 1) if row.count("") < len(row)}
    return book


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _choose(
    sheets: list[str], scores: dict[str, int], path: str, role: str, options: DataOptions, notes: list[str]
) -> str:
    """`scores` are those of the sheets that are not empty."""
    if role in options.sheets:
        names = [name for name in sheets if fold(name) == fold(options.sheets[role])]
        if not names:
            raise InputError(f"data.sheets.{role}: {path} has no such sheet. Choose from {listing(sheets)}.")
    else:
        best = max(scores.values(), default=0)
        names = [name for name in scores if scores[name] == best]
        names = [name for name in scores if fold(name) == role and scores[name]] or names
        if len(names) > 1 and best:
            raise InputError(f"{path}: the sheets {listing(names)} could each hold the {role}. Set data.sheets.{role}.")
        if names and len(sheets) > 1:
            notes.append(f"{path}: the {role} were read from the sheet `{names[0]}`; data.sheets.{role} picks another.")
    if not names or names[0] not in scores:
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    return names[0]


def _sheets_as_xml(archive: zipfile.ZipFile) -> dict[str, bytes]:
    """By name, for an .xlsx file. Other kinds of workbook give none."""
    if "content.xml" in archive.namelist() and re.search(rb'rows-spanned="(?!1")', archive.read("content.xml")):
        raise ValueError("it has merged cells, which are not read in an OpenDocument file")
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return {
        sheet.get("name", ""): archive.read(posixpath.normpath(posixpath.join("xl", targets[link])).lstrip("/"))
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
