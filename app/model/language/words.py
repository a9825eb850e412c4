"""The labels, numbers, names and arithmetic that the `model` section is written in. None is ever run as Python."""

import operator
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from app.common.errors import InputError
from app.common.text import label, listing, suggestion
from app.model.arithmetic import REST, Expression, Value, names_in, value_at
from app.model.ranges import LIMITS, within

_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u00f7\u2044", "--***//")
_NUMBER = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(\s*%)?")
_WORD = r"\w[\w.']*"
_JOINED = re.compile(rf"{_WORD}(?:-(?![0-9]+(?:\.|\s*%|[eE][-+]?[0-9])){_WORD})*")
_SIGNS = re.compile(r"[-+*/%^()=]")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3}


@dataclass
class Vocabulary:
    """What decides between a name and arithmetic, and the places where a hyphen could be read either way."""

    listed: Collection[str] = ()  # under model.parameters, or in the checkpoint
    joined: dict[str, tuple[str, bool]] = field(default_factory=dict)  # unlisted name -> key, and if in arithmetic
    split: dict[str, str] = field(default_factory=dict)  # listed names joined by hyphens -> key

    def notes(self, used: Collection[str]) -> list[str]:
        notes = [
            f"{key}: `{name}` is read as one name. To subtract, write `{name.replace('-', ' - ')}`."
            for name, (key, in_arithmetic) in self.joined.items()
            if in_arithmetic or any(word in used for word in name.split("-"))
        ]
        return notes + [
            f"{key}: `{text}` is read as a subtraction. To make it one name, list it under model.parameters."
            for text, key in self.split.items()
        ]


def read_value(text: str, key: str, vocabulary: Vocabulary, longest: int = 500) -> Value:
    """Arithmetic without a parameter comes back as its number, which is NaN for a division by 0."""
    plain = text.translate(_TYPESET)
    if text in vocabulary.listed or (_starts_name(text) and not _SIGNS.search(plain.replace("->", ""))):
        return text
    try:
        if len(text) > longest:
            raise ValueError(f"it has over {longest} characters")
        expression = Expression(tuple(_postfix(list(_tokens(plain, key, vocabulary)))), text)
    except ValueError as error:
        raise InputError(
            f"{key}: `{text[:80]}` is not a number, a name or arithmetic, as {error}. Use + - * /, brackets and "
            "decimal points or, if it is one name, list it under model.parameters."
        ) from None
    names = names_in(expression)
    for name in names:
        if "-" in name and name not in vocabulary.listed:
            vocabulary.joined[name] = key, len(expression.steps) > 1
    if not names:
        return value_at(expression, {})
    return names[0] if len(expression.steps) == 1 else expression


def _starts_name(text: str) -> bool:
    return text[0].isalpha() or text[0] == "_"


def _tokens(text: str, key: str, vocabulary: Vocabulary) -> Iterator[tuple[str, float | str]]:
    """Each piece as written, and its number or name. Signs and brackets have an empty name."""
    known = sorted((name for name in vocabulary.listed if name and _starts_name(name)), key=len, reverse=True)
    while text := text.lstrip():
        meaning: float | str = ""
        if text[0] in "+-*/()":
            piece = text[0]
        elif number := _NUMBER.match(text):
            piece = number[0]
            meaning = float(number[1]) / (100 if number[2] else 1)
        elif _starts_name(text) and (words := _JOINED.match(text)):
            piece = words[0]
            longest = next((name for name in known if re.match(re.escape(name) + r"(?![\w.'])", text)), "")
            parts = piece.split("-")
            if len(longest) >= len(piece):
                piece = longest
            elif len(parts) > 1 and all(part in known or part.isdecimal() for part in parts):
                vocabulary.split[piece] = key
                piece = parts[0]
            if (meaning := piece) == REST:
                raise ValueError("`rest` can only stand alone")
        else:
            raise ValueError(f"it holds `{text[0]}`" if text[0].isprintable() else f"it holds {text[0]!r}")
        yield piece, meaning
        text = text[len(piece) :]


def _postfix(tokens: list[tuple[str, float | str]]) -> Iterator[float | str | Callable]:
    """Dijkstra's shunting yard, which needs no recursion however deep the brackets are."""
    waiting: list[str] = []
    wants_value = True
    previous = ""

    def release(down_to: int) -> Iterator[float | Callable]:
        while waiting and _PRECEDENCE.get(waiting[-1], 0) >= down_to:
            sign = waiting.pop()
            yield from (-1.0, operator.mul) if sign == "negate" else (_OPERATORS[sign],)

    for piece, meaning in tokens:
        if wants_value and meaning != "":
            yield meaning
            wants_value = False
        elif wants_value and piece in ("(", "-", "+"):
            waiting += {"(": ["("], "-": ["negate"], "+": []}[piece]
        elif not wants_value and piece == ")":
            yield from release(1)
            if not waiting:
                raise ValueError("a bracket is closed that was never opened")
            waiting.pop()
        elif not wants_value and piece in _OPERATORS:
            yield from release(_PRECEDENCE[piece])
            waiting.append(piece)
            wants_value = True
        else:
            raise ValueError(f"`{piece}` cannot follow `{previous}`" if previous else f"it starts with `{piece}`")
        previous = piece
    if wants_value:
        raise ValueError(f"nothing follows `{previous}`")
    yield from release(1)
    if waiting:
        raise ValueError("a bracket is never closed")


def label_of(value: Any, key: str) -> str:
    """As text. Here and below, `key` is for the message."""
    if value is None or isinstance(value, dict | list) or not label(value):
        raise InputError(f"{key}: a label must be one word or number, not {value!r}.")
    return label(value)


def state_of(value: Any, states: tuple[str, ...], key: str) -> int:
    """Its position among the states."""
    name = label_of(value, key)
    if name in states:
        return states.index(name)
    if isinstance(value, int | float):  # `contact: 1.50` arrives as 1.5
        equal = [index for index, state in enumerate(states) if number_of(state) == value]
        if len(equal) == 1:
            return equal[0]
    raise InputError(f"{key}: unknown state `{name}`.{suggestion(name, states)} model.states has {listing(states)}.")


def number_of(value: Any) -> float | None:
    """None if it is no plain number."""
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def constant_of(value: Any) -> float | None:
    """A number, which may be written as arithmetic without parameters."""
    if (number := number_of(value)) is not None or not isinstance(value, str) or not value.strip():
        return number
    try:
        read = read_value(value.strip(), "", Vocabulary())
    except InputError:
        return None
    return read if isinstance(read, float) else None


def value_of(given: Any, key: str, what: str, vocabulary: Vocabulary) -> Value:
    """A number within the range of `what`, a name, or arithmetic. Only a probability can be `rest`."""
    value: Value | None = number_of(given)
    if value is None:
        if not isinstance(given, str) or not given.strip():
            raise InputError(f"{key} must be a number or a parameter's name, not {given!r}.")
        value = read_value(given.strip(), key, vocabulary)
    if isinstance(value, float) and not within(value, what):
        raise InputError(f"{key} is {given}, but a {what} must be {LIMITS[what][2]}.")
    if value == REST and what != "probability":
        raise InputError(f"{key}: `rest` only completes probabilities. Give a number or another name.")
    return value


def by_label(given: Any, key: str, example: str, optional: bool = False) -> dict[str, Any]:
    """A mapping that is not empty, unless it is `optional`, with its keys as labels."""
    if optional and given in (None, {}):
        return {}
    if not isinstance(given, dict) or not given:
        raise InputError(f"{key} must be a mapping, as in {example}.")
    labelled = {}
    for name, value in given.items():
        if label_of(name, key) in labelled:
            raise InputError(f"{key} lists `{label(name)}` twice. Keep one.")
        labelled[label(name)] = value
    return labelled
