"""Bytes, labels and names, read the same way in configs and in tables. Standard library only."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]0{1,2}|(-?(?:0|[1-9][0-9]*))\.0+")
_BLANKS = re.compile(r"[\s_]+")
_DIGITS = re.compile(r"([0-9]{1,18})")


class Doubt(str):
    """A note about a reading that is likely to be wrong. A run shows it among its warnings."""


def decode(raw: bytes) -> str:
    """Text in a Unicode encoding, with or without a byte-order mark. Anything else raises UnicodeDecodeError."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if abs(even - odd) > len(raw[:200]) / 8:  # in UTF-16, every other byte of Latin text is zero
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    return raw.decode("utf-8-sig")


def label(value: object) -> str:
    """A state or result as text. ``1``, ``1.0`` and ``"1"`` are one label; ``007`` is another than ``7``."""
    text = unicodedata.normalize("NFC", str(value)).strip()
    whole = _WHOLE.fullmatch(text)
    return whole[1] or whole[2] if whole else text


def fold(name: str) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return _BLANKS.sub(" ", unicodedata.normalize("NFKC", name).casefold()).strip()


def natural(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts ``pen2`` before ``pen10``."""
    return [int(part) if index % 2 else part for index, part in enumerate(_DIGITS.split(name))], name


def listing(names: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun == 'series' else 's'}"


def rows_named(rows: Iterable[int]) -> str:
    numbers = list(dict.fromkeys(rows))
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers, 3)}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, with a space before it; empty when none is near."""
    folded = {fold(other): other for other in known}
    nearest = difflib.get_close_matches(fold(name), folded, n=1)
    return f" Did you mean `{folded[nearest[0]]}`?" if nearest else ""
