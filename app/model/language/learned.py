"""Learned curves and networks, written out as arithmetic on parameters that the user does not see.

So a checkpoint, a draw or a scenario holds them as it holds any other. Every weight has a standard normal prior.
"""

import math
from typing import Any

from app.model.arithmetic import PRESSURE, Expression, Variable
from app.model.language.formulas import Vocabulary, read_value


def curve(key: str, vocabulary: Vocabulary, waves: int = 5, slope: float = 4, bend: float = 2) -> Expression:
    """A response that is 1 at the usual pressure. Its logarithm is a line plus sines, in the pressure's `share`.

    That prior is close to a smoothing spline's. The share is at most 1, so the curve levels off beyond the data.
    """
    usual = f"{key}.usual"
    share = f"n / (n + {usual})"
    shapes = [f"{slope} * ({share} - 0.5)"]
    for wave in range(1, waves + 1):
        shapes.append(f"{bend / wave**1.5} * (sin({wave * math.pi} * {share}) - {round(math.sin(wave * math.pi / 2))})")
    vocabulary.scales[usual] = 1.0
    vocabulary.weights |= {f"{key}.{at}": 0.0 for at in range(len(shapes))}
    total = " + ".join(f"{key}.{at} * {shape}" for at, shape in enumerate(shapes))
    return _written(f"exp({total})", {"n": PRESSURE}, "learned")


def network(key: str, inputs: list[Variable], vocabulary: Vocabulary, width: int = 16) -> Expression:
    """One hidden layer, on standardised inputs. It gives 0 at their means, so the term's `rate` holds there."""
    from numpy.random import default_rng  # the commands' help needs no NumPy

    meanings: dict[str, Any] = {}
    for at, variable in enumerate(inputs):
        centre, spread = (f"({part} of {variable.name})" for part in ("centre", "spread"))
        meanings |= {f"x{at}": variable, f"centre{at}": centre, f"spread{at}": spread}
        vocabulary.scales |= {centre: 0.0, spread: 1.0}
    scaled = ["1", *(f"(x{at} - centre{at}) / spread{at}" for at in range(len(inputs)))]
    rng = default_rng(0)
    units = []
    for unit in (f"{key}.{at}" for at in range(width)):
        vocabulary.weights |= {f"{unit}.{at}": 0.5 * rng.standard_normal() for at in range(len(scaled))} | {unit: 0.0}
        total = " + ".join(f"{unit}.{at} * {each}" for at, each in enumerate(scaled))
        units.append(f"{unit} * (tanh({total}) - tanh({unit}.0))")
    return _written(" + ".join(units), meanings, "a network")


def _written(text: str, meanings: dict[str, Any], shown: str) -> Expression:
    read = read_value(text, "", Vocabulary(), meanings, math.inf)
    assert isinstance(read, Expression)
    return Expression(read.steps, shown)
