"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile

import pandas as pd
from python_calamine import CalamineWorkbook

from app.common.errors import InputError
from app.common.text import fold, listing
from app.config.data import DataOptions
from datamodules.tables.sheets import HEADER_WITHIN, Score, Sheet, best_row, contained

# calamine gives an error, and a formula that was never calculated, as an empty cell. Only the XML shows them.
_ERROR = rb'[^>]*?\bt="e"[^>/]*>(?!(?:<f[^<]*(?:</f>)?)?<v>#N/A)'
_UNCALCULATED = rb'(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?(?=</c>)'
_VALUELESS = rb'<(?:\w+:)?c\s(?=[^>]*?\b(r="\w+"))(?:%s|%s).*?</(?:\w+:)?c>' % (_ERROR, _UNCALCULATED)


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
    if role in options.sheets:
        names = [name for name in headers if fold(name) == fold(options.sheets[role])]
        if not names:
            raise InputError(f"data.sheets.{role}: {path} has no such sheet. Choose from {listing(list(headers))}.")
    elif not headers:
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    else:
        best, _ = max(headers.values())
        names = [name for name in headers if fold(name) == role and headers[name][0]]
        names = names or [name for name in headers if headers[name][0] == best]
        if len(names) > 1 and best:
            raise InputError(f"{path}: the sheets {listing(names)} could each hold the {role}. Set data.sheets.{role}.")
        if len(book) > 1:
            notes.append(f"{path}: the {role} were read from the sheet `{names[0]}`; data.sheets.{role} picks another.")
    chosen = names[0]
    grid = pd.DataFrame(list(book[chosen].values()), list(book[chosen]), dtype=str)
    position = headers[chosen][1]
    name = path if len(book) == 1 else f"{path} (sheet {chosen})"
    return Sheet(name, grid.iloc[position].tolist(), int(grid.index[position]), grid.iloc[position + 1 :])


def _sheets(raw: bytes) -> dict[str, dict[int, list[str]]]:
    """By sheet and number, the rows that hold something. A cell that is merged over several rows is in each."""
    opened = CalamineWorkbook.from_filelike(_with_errors_as_text(raw) if raw.startswith(b"PK") else io.BytesIO(raw))
    book = {}
    for name in opened.sheet_names:
        sheet = opened.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        first = sheet.start[1] if sheet.start else 0
        book[name] = {at: list(map(_text, row[first:])) for at, row in enumerate(rows, 1) if row.count("") < len(row)}
    return book


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _with_errors_as_text(raw: bytes) -> io.BytesIO:
    """A copy of a zipped workbook, in which each cell that has no value says `#VALUE!`."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as written:
        for name in archive.namelist():
            content = archive.read(name)
            if name == "content.xml" and re.search(rb'rows-spanned="(?!1")', content):
                raise ValueError("it has merged cells, which are not read in an OpenDocument file")
            written.writestr(name, re.sub(_VALUELESS, rb'<c \1 t="str"><v>#VALUE!</v></c>', content))
    copy.seek(0)
    return copy
