"""The range that each number of a model must lie in. A bare parameter cannot leave its range, but arithmetic can."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from app.model.arithmetic import PRESSURE, REST, Expression, Value, names_in, value_at
from app.model.declaration import Declaration

LIMITS = {
    **dict.fromkeys(("rate", "response"), (0.0, math.inf, "finite and not negative")),
    "probability": (0.0, 1.0, "between 0 and 1"),
    **dict.fromkeys(("range", "spread", "mean count"), (math.ulp(0.0), math.inf, "finite and above 0")),
    **dict.fromkeys(("location", "power", "coefficient"), (-math.inf, math.inf, "finite")),
}


def within(number: float, what: str, slack: float = 0.0) -> bool:
    """Whether it lies in the range of a rate, a probability, or `what` else it is."""
    least, most, _ = LIMITS[what]
    return math.isfinite(number) and least - slack * (least == 0) <= number <= most + slack


def out_of_range(model: Declaration, values: Mapping[str, float], rounding: float = 1e-12) -> list[str]:
    """A sentence for each expression, and each distribution with one, that these values take out of its range."""

    def at(*parts: Value) -> str:
        names = dict.fromkeys(name for part in parts for name in names_in(part))
        return ", ".join(f"{name} = {values[name]:.4g}" for name in names)

    faults = [
        f"{key}: `{value}` is {number:.4g} at {at(value)}, but a {what} must be {LIMITS[what][2]}."
        for value, what, key, _ in model.uses()
        if isinstance(value, Expression) and what != "response"
        if not within(number := value_at(value, values), what, rounding)
    ]
    faults += [
        f"{key}: `{value}` has no finite value at n = 0, where no neighbour presses."
        for value, what, key, _ in model.uses()
        if what == "response" and not math.isfinite(value_at(value, {**values, PRESSURE: 0.0}))
    ]
    for key, row in model.keyed_rows().items():
        total = sum(value_at(value, values) for value in row)
        if not faults and any(isinstance(value, Expression) for value in row) and total > 1 + 1e-6:
            faults.append(f"{key}: the probabilities sum to {total:.4g} at {at(*row)}, which is above 1.")
    return faults


def approach(
    model: Declaration,
    names: Collection[str],
    targets: list[tuple[Value, float]],
    penalty: float = 1e6,
    most_moves: int = 30,
) -> Declaration:
    """Move these parameters, one at a time, until each value is near its positive target and all are within range.

    A value outside its range costs `penalty`, in squared logarithms.
    """
    targets = [(value, target) for value, target in targets if set(names_in(value)) & set(names)]
    uses = [use for use in model.uses() if set(names_in(use.value)) & set(names)]
    uses = [use for use in uses if use.what != "response"]  # which may well be 0
    rows = [row for row in model.keyed_rows().values() if REST in row and any(use.value in row for use in uses)]

    def cost(values: dict[str, float]) -> float:
        total = 0.0
        for value, what, *_ in uses:
            number = value_at(value, values)
            least, most, _ = LIMITS[what]
            if not least < number < most:  # on an edge a fit could not move
                total += penalty * (1 + math.atan(abs(number)) if math.isfinite(number) else 3)
        for row in rows:
            total += penalty * (1 + math.atan(used)) if (used := sum(value_at(v, values) for v in row)) >= 1 else 0
        numbers = ((value_at(value, values), target) for value, target in targets)
        return total + sum((math.log(number) - math.log(target)) ** 2 for number, target in numbers if number > 0)

    values = dict(model.parameters)
    signed = model.signed_names
    probabilities = model.probability_names
    factors = [10 ** (step / 8) for step in sorted(range(-64, 65), key=abs)]  # of equal costs, the nearest wins
    for _ in range(most_moves if names else 0):
        trials = [values]
        for name in names:
            now = values[name]
            options = [1.0, -1.0] if name in signed else [now * factor for factor in factors]
            if name in probabilities:
                options = [odds / (odds + 1 - now) for odds in options]
            trials += [values | {name: option} for option in options]
        best = min(trials, key=cost)
        if cost(values) - cost(best) < 1e-3:
            break
        values = best
    return replace(model, parameters=values) if cost(values) < penalty else model
