"""From text to a name or to arithmetic. None of it is ever run as Python."""

import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from app.common.errors import InputError
from app.common.text import listing
from app.model.arithmetic import FUNCTIONS, REST, Expression, Function, Value, Variable, names_in, value_at

_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u00f7\u2044", "--***//")
_NUMBER = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(\s*%)?")
_WORD = r"\w[\w.']*"
_JOINED = re.compile(rf"{_WORD}(?:-(?![0-9]+(?:\.|\s*%|[eE][-+]?[0-9])|\w+\(){_WORD})*")
_SIGNS = re.compile(r"[-+*/%^()=]")
CALL = re.compile(rf"\b({'|'.join(FUNCTIONS)})\s*\(")
_OPERATORS: dict[str, Callable] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": Function("pow"),
}  # fmt: skip
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "^": 4}

Token = tuple[str, Any]
"""A piece as written, and its number, name or variable. Signs, brackets and functions have None."""


@dataclass
class Vocabulary:
    """What decides between a name and arithmetic. It notes hyphens that could be read either way, and made-up names."""

    listed: Collection[str] = ()  # under model.parameters, or in the checkpoint
    joined: dict[str, tuple[str, bool]] = field(default_factory=dict)  # unlisted name -> key, and if in arithmetic
    split: dict[str, str] = field(default_factory=dict)  # listed names joined by hyphens -> key
    weights: dict[str, float] = field(default_factory=dict)  # of curves and networks, with their starts
    scales: dict[str, float] = field(default_factory=dict)  # of their inputs, which a fit takes from the data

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


def read_value(
    text: str, key: str, vocabulary: Vocabulary, meanings: Mapping[str, Any] | None = None, longest: float = 500
) -> Value:
    """Arithmetic on numbers alone comes back as its number, which is NaN for a division by 0.

    `meanings` gives words that stand for something else, such as a variable.
    """
    plain = text.translate(_TYPESET).replace("**", "^")
    meanings = dict(meanings or {})
    if re.search(r"\b(sin|cos)\s*\(", plain) and "pi" not in vocabulary.listed:  # elsewhere it is a common name
        meanings["pi"] = math.pi
    is_name = text in vocabulary.listed or (_starts_name(text) and not _SIGNS.search(plain.replace("->", "")))
    if is_name and not meanings.keys() & text.split():
        return text
    try:
        if len(text) > longest:
            raise ValueError(f"it has over {longest} characters")
        expression = Expression(tuple(_postfix(_tokens(plain, key, vocabulary, meanings))), text)
    except ValueError as error:
        raise InputError(
            f"{key}: `{text[:80]}` is not a number, a name or arithmetic, as {error}. Use + - * / ^, brackets, decimal "
            f"points and {listing(FUNCTIONS, 9)} or, if it is one name, list it under model.parameters."
        ) from None
    names = names_in(expression)
    for name in names:
        if "-" in name and name not in vocabulary.listed:
            vocabulary.joined[name] = key, len(expression.steps) > 1
    if not names and not any(isinstance(step, Variable) for step in expression.steps):
        return value_at(expression, {})
    return names[0] if names and len(expression.steps) == 1 else expression


def _starts_name(text: str) -> bool:
    return text[0].isalpha() or text[0] == "_"


def _tokens(text: str, key: str, vocabulary: Vocabulary, meanings: Mapping[str, Any]) -> Iterator[Token]:
    known = sorted((name for name in vocabulary.listed if name and _starts_name(name)), key=len, reverse=True)
    while text := text.lstrip():
        meaning = None
        if text[0] in "+-*/^(),":
            piece = text[0]
        elif call := CALL.match(text):
            piece = call[1]
        elif number := _NUMBER.match(text):
            piece = number[0]
            meaning = float(number[1]) / (100 if number[2] else 1)
        elif _starts_name(text) and (words := _JOINED.match(text)):
            piece = words[0]
            longest = next((name for name in known if re.match(re.escape(name) + r"(?![\w.'])", text)), "")
            parts = piece.split("-")
            if len(longest) >= len(piece):
                piece = longest
            elif meanings.keys() & parts:
                piece = parts[0]
            elif len(parts) > 1 and all(part in known or part.isdecimal() for part in parts):
                vocabulary.split[piece] = key
                piece = parts[0]
            if (meaning := meanings.get(piece, piece)) == REST:
                raise ValueError("`rest` can only stand alone")
        else:
            raise ValueError(f"it holds `{text[0]}`" if text[0].isprintable() else f"it holds {text[0]!r}")
        yield piece, meaning
        text = text[len(piece) :]


def _postfix(tokens: Iterator[Token]) -> Iterator[Any]:
    """Dijkstra's shunting yard, which needs no recursion however deep the brackets are."""
    waiting: list[str] = []
    wants_value = True
    previous = ""

    def release(down_to: int) -> Iterator[float | Callable]:
        while waiting and _PRECEDENCE.get(waiting[-1], 0) >= down_to:
            sign = waiting.pop()
            yield from (-1.0, operator.mul) if sign == "negate" else (_OPERATORS[sign],)

    for piece, meaning in list(tokens):
        if wants_value and meaning is not None:
            yield meaning
            wants_value = False
        elif wants_value and piece in ("(", "-", "+", *FUNCTIONS):
            waiting += {"-": ["negate"], "+": []}.get(piece, [piece])
        elif not wants_value and piece == ",":
            yield from release(1)
            if waiting[-2:] not in (["min", "("], ["max", "("]):
                raise ValueError("it holds `,` elsewhere than between the two arguments of min or max")
            waiting[-1] = ","
            wants_value = True
        elif not wants_value and piece == ")":
            yield from release(1)
            if not waiting:
                raise ValueError("a bracket is closed that was never opened")
            arguments = 1 + (waiting.pop() == ",")
            if waiting and waiting[-1] in FUNCTIONS:
                yield (function := Function(waiting.pop()))
                if function.arity != arguments:
                    raise ValueError(f"{function.name} takes two arguments")
        elif not wants_value and piece in _OPERATORS:
            yield from release(_PRECEDENCE[piece] + (piece == "^"))  # a ^ b ^ c is a ^ (b ^ c)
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
