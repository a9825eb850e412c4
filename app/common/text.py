"""Labels and names, read the same way in configs and in tables. Standard library only."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]0{1,2}|(-?(?:0|[1-9][0-9]*))\.0+")
_BLANKS = re.compile(r"[\s_]+")
_DIGITS = re.compile(r"([0-9]{1,18})")


class DataWarning(str):
    """A note about a reading that is likely to be wrong. A run shows it among its warnings."""


def label(value: object) -> str:
    """A state or result as text. ``1``, ``1.0`` and ``"1"`` are one label; ``007`` is another than ``7``."""
    text = unicodedata.normalize("NFC", str(value)).strip()
    whole = _WHOLE.fullmatch(text)
    return whole[1] or whole[2] if whole else text


def fold(name: str) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return _BLANKS.sub(" ", unicodedata.normalize("NFKC", name).casefold()).strip()


def canonical(value: object) -> str:
    """What two spellings of one label or title have in common."""
    return fold(label(value))


def title_and_level(name: str) -> tuple[str, str]:
    """The column and the level that a name such as `sex=F` stands for. That of `age` is empty."""
    title, _, level = name.partition("=")
    return title.strip(), level.strip()


def natural(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts ``pen2`` before ``pen10``."""
    return [int(part) if index % 2 else part for index, part in enumerate(_DIGITS.split(name))], name


def listing(names: Sequence[object], most: int = 12) -> str:
    """The first few, with commas, and how many more there are."""
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    """As in ``1 node`` and ``2,000 nodes``."""
    return f"{count:,} {noun}{'' if count == 1 or noun == 'series' else 's'}"


def rows_named(rows: Iterable[int]) -> str:
    """As in ``rows 2, 5, 9 and 4 more``."""
    numbers = list(dict.fromkeys(rows))
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers, 3)}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, with a space before it; empty when none is near."""
    folded = {fold(other): other for other in known}
    nearest = difflib.get_close_matches(fold(name), folded, n=1)
    return f" Did you mean `{folded[nearest[0]]}`?" if nearest else ""
