"""Write docs/reference.md from the docstrings of the public names: ``python -m docs.make_reference``."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import app
from app import api

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

Every public name. [Python](python.md) shows them in use. \
Every method has the `posterior` that is listed under `Auto`. \
Shapes name their axes, as in `[node, time, state]`. \
This page is generated from the docstrings by `python -m docs.make_reference`."""
# The public members of each class. Any other may change.
MEMBERS = {
    "Model": ["values", "log_potential_grid"],
    "Rates": ["forward"],
    "Emission": ["log_prob", "sample"],
    "Potential": ["log_prob", "sample"],
    "Batch": ["covariate"],
    "Graph": ["incoming", "outgoing", "convolve", "pool", "to_nodes"],
    "Study": ["from_frames"],
    "Auto": ["posterior"],
    "Posterior": ["marginals", "log_likelihood", "log_likelihood_error", "ess"],
    "Draws": ["summary", "table"],
    "Questions": ["derived", "sources", "what_if"],
    "Twist": ["node_terms", "log_value"],
    "Proposal": ["kernel"],
    "StudyDataModule": ["load", "study"],
    "Run": ["parameters", "marginals", "events", "derived", "sources", "metrics", "warnings", "checkpoint", "table"],
}
# Users pass these no arguments.
NOT_CALLED = (
    "Batch",
    "Draws",
    "Graph",
    "Study",
    "Posterior",
    "Emission",
    "Potential",
    "Twist",
    "TwistedProposal",
    "InputError",
)


def entries() -> Iterator[tuple[int, str, Any]]:
    """The level of each heading, its name, and the thing that it describes."""
    for prefix, module in (("app", app), ("app.api", api)):
        for name in module.__all__:
            if module is app or name not in app.__all__:
                yield 2, f"{prefix}.{name}", (thing := getattr(module, name))
                yield from ((3, f"{name}.{member}", getattr(thing, member)) for member in MEMBERS.get(name, ()))


def arguments(name: str, thing: Any) -> list[inspect.Parameter] | None:
    """None for what a user does not call."""
    if isinstance(thing, property | cached_property) or name.removeprefix("app.") in NOT_CALLED:
        return None
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def parse(thing: Any) -> tuple[str, dict[str, dict[str, str]]]:
    """A docstring's prose, and the items of its `Args` and `Attributes`."""
    text = inspect.cleandoc(thing.__doc__ or "").replace("``", "`")
    prose, *rest = re.split(r"^(Args|Attributes):\n", text, flags=re.MULTILINE)
    sections = {}
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        items = re.findall(r"^    (\*{0,2}\w+): (.*(?:\n {8}.*)*)", body, flags=re.MULTILINE)
        sections[title] = {name: " ".join(meaning.split()) for name, meaning in items}
    return "\n\n".join(" ".join(paragraph.split()) for paragraph in prose.strip().split("\n\n")), sections


def _shape(annotation: Any) -> str:
    axes = getattr(annotation, "dim_str", None)
    optional = "".join(_shape(each) for each in getattr(annotation, "__args__", ()))
    return f"`[{', '.join(axes.replace('*site', '...').split())}]`. " if axes else optional


def _entry(level: int, name: str, thing: Any) -> Iterator[str]:
    (prose, sections), given = parse(thing), arguments(name, thing)
    yield f"{'#' * level} `{name}`"
    if given is not None:
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in given])
        yield f"```python\n{name.rpartition('.')[2]}{bare}\n```"
    yield prose
    shapes = {each.name: each.annotation for each in given or ()} | getattr(thing, "__annotations__", {})
    for title, items in sections.items():
        rows = (
            f"| `{key}` | {_shape(shapes.get(key))}" + text.replace("|", r"\|") + " |" for key, text in items.items()
        )
        yield "\n".join([f"| {'argument' if title == 'Args' else 'attribute'} | meaning |", "| --- | --- |", *rows])
    if returned := _shape(shapes.get("return")):
        yield f"Returns {returned.strip()}"


def page() -> str:
    return "\n\n".join([HEAD, *(part for entry in entries() for part in _entry(*entry))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
