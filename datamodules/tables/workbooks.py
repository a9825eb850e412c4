"""Excel and OpenDocument workbooks."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

import pandas as pd
from python_calamine import CalamineWorkbook

from app.common.errors import InputError
from app.common.text import DataWarning, fold, listing
from app.config.data import DataOptions
from datamodules.tables.sheets import HEADER_WITHIN, Score, Sheet, best_row, contained

# calamine gives an error, and a formula that was never calculated, as an empty cell. Only the XML shows them.
_ERROR = rb'[^>]*?\bt="e"[^>]*>(?!(?:<f[^<]*(?:</f>)?)?<v>#N/A)'
_UNCALCULATED = rb'(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
_VALUELESS = re.compile(rb'<(?:\w+:)?c\s(?=[^>]*?\br="([A-Z]+[0-9]+)")(?:%s|%s)' % (_ERROR, _UNCALCULATED))


def read_workbook(raw: bytes, path: str, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    """The sheet that `data.sheets` names for this role, or else the one whose header scores best."""
    try:
        book, valueless = contained(_sheets, raw)
    except ValueError as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). One stray cell far from the table can cause this. "
            "Copy the table to a new workbook, or save it as CSV."
        ) from None
    headers = {name: best_row(list(rows.values())[:HEADER_WITHIN], score) for name, rows in book.items() if rows}
    chosen = _choose(list(book), {name: found[0] for name, found in headers.items()}, path, role, options, notes)
    grid = pd.DataFrame(list(book[chosen].values()), list(book[chosen]), dtype=str)
    position = headers[chosen][1]
    name = path if len(book) == 1 else f"{path} (sheet {chosen})"
    if cells := valueless.get(chosen):
        notes.append(
            DataWarning(
                f"{name}: an error, or a formula that was never calculated, counts as an empty cell "
                f"({listing(cells, 3)}). Correct it, or open the workbook and save it."
            )
        )
    return Sheet(name, grid.iloc[position].tolist(), int(grid.index[position]), grid.iloc[position + 1 :])


def _sheets(raw: bytes) -> tuple[dict[str, dict[int, list[str]]], dict[str, list[str]]]:
    """By sheet: the rows that hold something, by their number; and the cells that ought to hold a value."""
    opened = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    book = {}
    for name in opened.sheet_names:
        sheet = opened.get_sheet_by_name(name)
        rows = enumerate(sheet.iter_rows() if sheet.start else (), 1)
        book[name] = {number: list(map(_text, row)) for number, row in rows if row.count("") < len(row)}
    if b"xl/workbook.xml" not in raw:
        return book, {}
    archive = zipfile.ZipFile(io.BytesIO(raw))
    parts = _sheet_parts(archive).items()
    return book, {name: [cell.decode() for cell in _VALUELESS.findall(archive.read(part))] for name, part in parts}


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


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file within an .xlsx archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return {
        sheet.get("name", ""): posixpath.normpath(posixpath.join("xl", targets[link])).lstrip("/")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
