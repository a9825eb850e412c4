"""An entry of `model.emissions` whose results are numbers."""

from typing import Any

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.model.declaration import COUNTS, FAMILIES, Law, Test
from app.model.language.expressions import Vocabulary
from app.model.language.terms import effects_of, part_of


def is_numeric(table: dict[str, Any]) -> bool:
    """Whether some state has a family, with its mapping, where a result would have its probability."""
    return any(isinstance(value, dict) for row in table.values() if isinstance(row, dict) for value in row.values())


def numeric_test(column: str, table: dict[str, Any], states: tuple[str, ...], words: Vocabulary) -> Test:
    key = f"model.emissions.{column}"
    laws = tuple(_law(table[state], f"{key}.{state}", words) if state in table else None for state in states)
    if len({law.family in COUNTS for law in laws if law}) > 1:
        raise InputError(f"{key} mixes counts with continuous values, whose likelihoods do not compare. Use one kind.")
    return Test(column, (), (), laws=laws)


def _law(given: Any, key: str, words: Vocabulary) -> Law:
    if not isinstance(given, dict) or len(given) != 1 or not isinstance(next(iter(given.values())), dict):
        raise InputError(
            f"{key} must be one family, as in {{normal: {{mean: low, sd: noise}}}}, since the test is numeric. "
            "Leave out a state that gives no result."
        )
    ((family, parts),) = given.items()
    if family not in FAMILIES:
        raise InputError(
            f"{key}: unknown family `{family}`.{suggestion(family, FAMILIES)} Use {listing(list(FAMILIES))}."
        )
    key, wanted = f"{key}.{family}", FAMILIES[family]
    if parts.keys() - {"covariates"} != wanted.keys():
        raise InputError(
            f"{key} takes {' and '.join(wanted)}, and optionally covariates; it has {listing(list(parts)) or 'none'}."
        )
    centre, spread, *_ = *(part_of(parts[name], f"{key}.{name}", what, words) for name, what in wanted.items()), 1.0
    return Law(family, centre, spread, effects_of(parts.get("covariates"), f"{key}.covariates", words))
