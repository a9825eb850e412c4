"""Excel and OpenDocument workbooks."""

import html
import io
import posixpath
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from xml.etree import ElementTree

import pandas as pd

from app.common.errors import InputError
from app.common.text import Doubt, fold, listing
from app.config.data import DataOptions
from datamodules.tables.sheets import HEADER_WITHIN, MOST_BYTES, Score, Sheet, best_row

SMALL = 1_000_000  # cells in the rectangle around a sheet's content, all of which calamine holds in memory
_CELL = rb'<(?:\w+:)?c\s(?=[^>]*?\br="([A-Z]{1,3})([0-9]{1,9})")'
_FILLED = re.compile(_CELL + rb"[^>]*[^/>]>")
_ERROR = re.compile(_CELL + rb'[^>]*?\bt="e"[^>]*>(?!(?:<f[^<]*(?:</f>)?)?<v>#N/A)')
_UNCALCULATED = re.compile(_CELL + rb'(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_SHEET_OR_ROW = re.compile(
    rb'(?s)<table:table\s[^>]*?table:name="(?P<sheet>[^"]*)"|<table:table-row(?:\s[^>]*?)?(?:/>|>.*?</table:table-row>)'
)
_REPEAT = re.compile(rb'\stable:number-rows-repeated="([0-9]+)"')


@dataclass
class _Layout:
    """What only the XML of a sheet shows."""

    rows: list[int] = field(default_factory=list)  # the sheet's own number of each row, if its gaps were closed
    valueless: list[str] = field(default_factory=list)  # cells with an error, or a formula that was never calculated


def read_workbook(raw: bytes, path: str, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        raw, layouts = _without_gaps(raw, path)
        opened = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        book = {}
        for name in opened.sheet_names:
            sheet, numbers = opened.get_sheet_by_name(name), layouts.get(name, _Layout()).rows
            rows = enumerate(sheet.iter_rows() if sheet.start else ())
            book[name] = {
                numbers[at] if at < len(numbers) else at + 1: list(map(_text, row))
                for at, row in rows
                if row.count("") < len(row)
            }
    except (CalamineError, OSError, ValueError, KeyError, SyntaxError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None
    headers = {name: best_row(list(rows.values())[:HEADER_WITHIN], score) for name, rows in book.items() if rows}
    chosen = _choose(list(book), {name: found[0] for name, found in headers.items()}, path, role, options, notes)
    grid, position = pd.DataFrame(list(book[chosen].values()), list(book[chosen]), dtype=str), headers[chosen][1]
    name = path if len(book) == 1 else f"{path} (sheet {chosen})"
    if cells := layouts.get(chosen, _Layout()).valueless:
        notes.append(
            Doubt(
                f"{name}: an error, or a formula that was never calculated, counts as an empty cell "
                f"({listing(cells, 3)}). Correct it, or open the workbook and save it."
            )
        )
    return Sheet(name, grid.iloc[position].tolist(), int(grid.index[position]), grid.iloc[position + 1 :])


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


def _without_gaps(raw: bytes, path: str) -> tuple[bytes, dict[str, _Layout]]:
    """The workbook without the gaps in its large sheets: one far cell would else take gigabytes."""
    if not raw.startswith(b"PK"):
        return raw, {}
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if sum(member.file_size for member in archive.infolist()) > 4 * MOST_BYTES:  # XML takes more room than CSV
        raise InputError(f"{path} unpacks to more than {4 * MOST_BYTES:,} bytes. Save its table as CSV or Parquet.")
    layouts, rewritten = dict[str, _Layout](), dict[str, bytes]()
    if "content.xml" in archive.namelist():
        layouts, rewritten["content.xml"] = _without_repeated_rows(archive.read("content.xml"))
    for name, part in _sheet_parts(archive).items():
        xml = archive.read(part)
        odd = [pattern for pattern, sign in ((_ERROR, b't="e"'), (_UNCALCULATED, b"<f")) if sign in xml]
        layouts[name] = _Layout([], [b"".join(cell).decode() for pattern in odd for cell in pattern.findall(xml)])
        cells = _FILLED.findall(xml)
        columns = sorted({column for column, _ in cells}, key=lambda column: (len(column), column))
        rows = sorted(map(int, {row for _, row in cells}))
        if (size := len(rows) * len(columns)) > 10 * SMALL and size > 50 * len(cells):
            raise InputError(
                f"{path}: the cells of the sheet `{name}` are too scattered. Copy the table to a new file."
            )
        if cells and rows[-1] * _column_number(columns[-1]) > max(SMALL, 2 * size):
            layouts[name].rows, rewritten[part] = rows, _renumbered(xml, rows, columns)
    if not rewritten:
        return raw, layouts
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as copy:
        for part in dict.fromkeys(archive.namelist()):
            copy.writestr(part, rewritten.get(part) or archive.read(part))
    return packed.getvalue(), layouts


def _without_repeated_rows(xml: bytes) -> tuple[dict[str, _Layout], bytes]:
    """An OpenDocument file writes a gap as one empty row with a count."""
    layouts: dict[str, _Layout] = {}
    numbers, following = list[int](), 1

    def shortened(found: re.Match[bytes]) -> bytes:
        nonlocal numbers, following
        if found["sheet"] is not None:
            numbers, following = layouts.setdefault(html.unescape(found["sheet"].decode()), _Layout()).rows, 1
            return found[0]
        count, empty = int(repeat[1]) if (repeat := _REPEAT.search(found[0])) else 1, b":value" not in found[0]
        if count > SMALL and not empty:
            raise ValueError(f"one row is repeated {count:,} times")
        numbers += range(following, following + (1 if empty else count))
        following += count
        return _REPEAT.sub(b"", found[0]) if empty else found[0]

    return layouts, _SHEET_OR_ROW.sub(shortened, xml)


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file within an .xlsx archive. Other kinds of workbook have none."""
    index, links, present = "xl/workbook.xml", "xl/_rels/workbook.xml.rels", set(archive.namelist())
    if not {index, links} <= present:
        return {}
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(links))}
    parts = {
        sheet.get("name", ""): posixpath.normpath(posixpath.join("xl", targets.get(link, ""))).lstrip("/")
        for sheet in ElementTree.fromstring(archive.read(index)).iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
    return {name: part for name, part in parts.items() if part in present}


def _renumbered(xml: bytes, rows: list[int], columns: list[bytes]) -> bytes:
    new_row = {row: b"%d" % number for number, row in enumerate(rows, 1)}
    new_column = {column: _column_letters(number) for number, column in enumerate(columns, 1)}

    def moved(cell: re.Match[bytes]) -> bytes:
        return cell[0].replace(b'r="%s%s"' % cell.groups(), b'r="%s%s"' % (new_column[cell[1]], new_row[int(cell[2])]))

    return _FILLED.sub(moved, re.sub(_CELL + rb"[^>]*/>|<(?:\w+:)?dimension\s[^>]*/>", b"", xml))


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""
