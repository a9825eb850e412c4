"""A declared model in words and as a diagram, for a reader who has not seen its config."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

from app.model.arithmetic import REST, Expression, Value, covariates_in, names_in
from app.model.declaration import (
    COUNTS,
    EVERYONE,
    FAMILIES,
    KERNELS,
    NORMAL,
    POWER_LAW,
    Declaration,
    Distribution,
    Effects,
    Law,
    Term,
)
from app.reports.charts import INK, LETTER, Section, as_svg, colour
from app.reports.clock import Clock

TIMES = "\N{MULTIPLICATION SIGN}"


def arrowed(text: str) -> str:
    """With typeset arrows."""
    return text.replace(" -> ", " → ")


def joined(words: Sequence[str], last: str = "and") -> str:
    """As in "a, b and c"."""
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def model_section(declaration: Declaration, clock: Clock, tested: bool, most_drawn: int = 12) -> Section:
    """A line list is not `tested`: it has no results."""
    states = declaration.states
    jumps = {jump: [term for term in declaration.terms if term.jump == jump] for jump in declaration.jumps}
    points = [_start(declaration)]
    for jump, terms in jumps.items():
        parts = "; plus ".join(_term(term, declaration, clock) for term in terms)
        points.append(f"{arrowed(declaration.jump_name(*jump))} at the rate {parts}.")
    for state, count in declaration.stages:
        begins = "in the first" if state in declaration.start_first else "in any of them, unless its jump is dated then"
        points.append(
            f"A stay in {states[state]} is the sum of {count} equal stages, so stays vary less about their mean. "
            f"A node that starts in {states[state]} is {begins}."
        )
    if seen := joined([states[at] for at in declaration.recorded], "or"):
        points.append(f"Every jump into {seen} is recorded.")
    points += _tests(declaration) if tested else []
    if held := [f"`{name}` = {declaration.parameters[name]:g}" for name in declaration.fixed]:
        points.append(f"Held fixed: {joined(held)}.")
    labels = {
        jump: ["+ " * bool(at) + _label(term, states) for at, term in enumerate(terms)] for jump, terms in jumps.items()
    }
    by_contact = declaration.contact_jumps
    diagram = partial(_draw_states, states, labels, by_contact) if len(states) <= most_drawn else None
    text = f"Each node (a person, animal or other unit) is in one of the states {joined(states, 'or')}."
    text += f" Rates are per {clock.unit}."
    text += " A thick arrow is a jump that contacts can cause." * bool(by_contact and diagram)
    text += " There, n is a node's number of contacts." * bool(declaration.diluted_layers and diagram)
    return Section("Model", text, points=points, diagram=diagram)


def _shown(value: Value) -> str:
    return f"{value:g}" if isinstance(value, float | int) else f"`{value}`"


def _factor(value: Value) -> str:
    return f"(`{value}`)" if isinstance(value, Expression) else _shown(value)


def _label(term: Term, states: Sequence[str]) -> str:
    if term.contact is None:
        return _shown(term.rate).replace("`", "")
    diluted = "" if term.dilution == 0 else " / n" + f"^{_factor(term.dilution)}" * (term.dilution != 1)
    if term.response:
        return f"{_factor(term.rate)} {TIMES} f({states[term.contact]}{diluted})".replace("`", "").split(
            f".level {TIMES} "
        )[-1]
    return f"{_factor(term.rate)} {TIMES} {states[term.contact]}{diluted}".replace("`", "")


def _law(row: Distribution, outcomes: Sequence[str], odds: Effects = ()) -> str:
    pairs = [(outcome, value) for outcome, value in zip(outcomes, row, strict=False) if value != 0]
    if len(pairs) == 1:
        return pairs[0][0]
    given = [f"{outcome} with probability {_shown(value)}" for outcome, value in pairs if value != REST]
    effects = f" (the odds times exp({_linear(odds, {})}))" * bool(odds)
    return ", ".join(given + [f"otherwise {outcome}" for outcome, value in pairs if value == REST]) + effects


def _start(declaration: Declaration) -> str:
    if declaration.initial is None:
        return "A node starts in the state that its first results show."
    rows = zip_longest(declaration.initial_rows().values(), declaration.initial_odds, fillvalue=())
    whose = [f"with {level.replace('=', ' = ')} " for level, _ in declaration.initial_by] or [""]
    laws = (
        f"{who}starts in {_law(row, declaration.states, odds)}" for who, (row, odds) in zip(whose, rows, strict=True)
    )
    return f"A node {'; one '.join(laws)}."


def _linear(effects: Effects, centres: dict[str, float]) -> str:
    def measured(name: str) -> str:
        return f"[{name}]" if "=" in name else f"({name} - {centres[name]:g})" if centres.get(name) else name

    return " + ".join(f"{_factor(value)} {TIMES} {measured(name)}" for name, value in effects)


def _whom(term: Term, declaration: Declaration) -> str:
    state = declaration.states[term.contact or 0]
    if term.layer == EVERYONE or (term.kernel and term.layer is None):
        return f"node in {state} in the whole population"
    return f"{term.layer or ''} contact in {state}".strip()


def _term(term: Term, declaration: Declaration, clock: Clock) -> str:
    parts = [_shown(term.rate) + f" for each {_whom(term, declaration)}" * (term.contact is not None)]
    if term.response:
        curve = "a learned curve in n" if str(term.response) == "learned" else _shown(term.response)
        rate = f"{_factor(term.rate)} {TIMES} " * (term.rate != 1 and term.rate not in declaration.hidden)
        parts = [f"{rate}{curve}, where n counts each {_whom(term, declaration)}"]
    if term.contact_network:
        parts.append(f"times exp(a network of both ends' {joined(covariates_in(term.contact_network))})")
    if term.kernel is not None:
        value = _factor(term.kernel.value)
        parts.append(
            f"times distance to the power -{value}"
            if term.kernel.shape == POWER_LAW
            else f"times exp(-distance / {value})"
        )
    if term.contact_covariates:
        parts.append(f"times that contact's exp({_linear(term.contact_covariates, declaration.centres)})")
    if term.dilution != 0:
        power = f" to the power {_factor(term.dilution)}" * (term.dilution != 1)
        whom = "other nodes" if term.layer == EVERYONE else "such contacts in any state"
        parts.append(f"divided by the number of {whom}{power}")
    scaled = "all times" if term.response else "times"
    if term.covariates:
        parts.append(f"{scaled} exp({_linear(term.covariates, declaration.centres)})")
    if term.network:
        parts.append(f"{scaled} exp(a network of {joined(covariates_in(term.network))})")
    parts += [
        f"{word} {clock.label(at)}" for word, at in (("from", term.start), ("until", term.end)) if math.isfinite(at)
    ]
    return ", ".join(parts)


def _numeric(law: Law | None) -> str:
    if law is None:
        return "no result"
    parts = [
        f"{name} {_shown(value)}" for name, value in zip(FAMILIES[law.family], (law.centre, law.spread), strict=False)
    ]
    if law.covariates:
        effects = _linear(law.covariates, {})
        parts[0] += f" {TIMES} exp({effects})" if law.family in COUNTS else f" + {effects}"
    return f"a {law.family.replace('_', ' ')} {'value' if law.family == NORMAL else 'result'} with {joined(parts)}"


def _tests(declaration: Declaration) -> Iterator[str]:
    for test in declaration.tests:
        rows = zip_longest(test.probabilities, test.odds, fillvalue=())
        shows = [_numeric(law) for law in test.laws] or [_law(row, test.results, odds) for row, odds in rows]
        if shows == list(declaration.states):
            yield f"A result of “{test.column}” shows the state without error."
        elif shows:
            each = "; ".join(
                f"in {state} it shows {shown}" for state, shown in zip(declaration.states, shows, strict=True)
            )
            yield f"The test “{test.column}”: {each}."


def meanings(declaration: Declaration, clock: Clock) -> dict[str, str]:
    """What each parameter is where it is first used, with its unit."""
    found: dict[str, str] = {}
    for value, meaning in _uses(declaration, clock):
        for name in names_in(value):
            found.setdefault(name, meaning if value == name else f"in {value}, the {meaning}")
    return {name: "held fixed; " * (name in declaration.fixed) + meaning for name, meaning in found.items()}


def _uses(declaration: Declaration, clock: Clock) -> Iterator[tuple[Value, str]]:
    for term in declaration.terms:
        jump = arrowed(declaration.jump_name(*term.jump))
        match term.rate:
            case Expression(steps=(1.0, str(name), operator.truediv)) if term.contact is None:
                yield name, f"mean wait for {jump}, in {clock.units}"
        whom = "" if term.contact is None else f", for each {_whom(term, declaration)}"
        whom += ", before it is divided among the contacts" * (term.dilution != 0)
        whom = ", where the response is 1" if term.response else whom
        whom += ", with no covariate's effect" * bool(term.covariates)
        yield term.rate, f"rate of {jump} per {clock.unit}{whom}"
        yield term.response or 0.0, f"response of {jump}"
        yield term.dilution, f"power of the number of contacts that divides the rate of {jump}"
        if term.kernel is not None:
            yield term.kernel.value, f"{KERNELS[term.kernel.shape]} of the fall with distance"
        for whose, effects in (("", term.covariates), ("the contact's ", term.contact_covariates)):
            yield from ((value, f"log rate ratio of {jump} for {whose}{name}") for name, value in effects)
    yield from ((use.value, use.meaning) for use in declaration.uses() if use.meaning)


def _draw_states(
    states: Sequence[str], jumps: Mapping[tuple[int, int], list[str]], thick: list[tuple[int, int]]
) -> str:
    """A row of boxes, as SVG. Jumps to the right arch above it, and those to the left below, with their text."""
    longest = max(len(text) for texts in (states, *jumps.values()) for text in texts)
    spacing = 50 + LETTER * longest
    level = 14 + 11 * max(map(len, jumps.values()))  # the height of an arch with its text, in points
    reaches = [0, *(target - source for source, target in jumps)]
    low = level * min(reaches) - 16
    high = level * max(reaches) + 16

    def draw(axes: Any) -> None:
        axes.set(xlim=(-0.5, len(states) - 0.5), ylim=(low, high))
        axes.set_axis_off()
        boxes = []
        for at, state in enumerate(states):
            style = {"boxstyle": "round,pad=0.8", "facecolor": (colour(at), 0.25), "edgecolor": colour(at)}
            boxes.append(axes.text(at, 0, state, ha="center", va="center", weight="bold", bbox=style).get_bbox_patch())
        for (source, target), lines in jumps.items():
            reach = abs(target - source)
            rise = level * (reach - 1) + 10
            arrow = {
                "arrowstyle": "-|>",
                "connectionstyle": f"arc3,rad={-2 * rise / (spacing * reach)}",
                "patchA": boxes[source],
                "patchB": boxes[target],
                "color": INK,
                "linewidth": 2 if (source, target) in thick else 0.8,
            }
            axes.annotate("", (target, 0), (source, 0), arrowprops=arrow)
            height, side = (rise + 3, "bottom") if target > source else (-rise - 3, "top")
            axes.text((source + target) / 2, height, "\n".join(lines), ha="center", va=side)

    return as_svg(draw, spacing * len(states), high - low)
