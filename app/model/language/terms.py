"""One entry of `model.transitions`."""

import math
import re
from typing import Any

from app.common.errors import InputError
from app.common.text import fold, listing, suggestion
from app.model.arithmetic import PRESSURE, TIME, Value, Variable
from app.model.declaration import EXPONENTIAL, KERNELS, POWER_LAW, DistanceKernel, Effects, Term
from app.model.language.formulas import CALL, Vocabulary
from app.model.language.learned import curve, network
from app.model.language.words import by_label, constant_of, label_of, state_of, value_of

OF_CONTACTS = ("layer", "kernel", "dilution", "contact_covariates", "response", "contact_network")
TERM_KEYS = ("jump", "rate", "contact", "covariates", "network", "start", "end", *OF_CONTACTS)


def term_of(term: Any, states: tuple[str, ...], key: str, vocabulary: Vocabulary) -> Term:
    """One entry of `model.transitions`, checked."""
    example = "as in {jump: S -> I, rate: infection, contact: I}"
    if not isinstance(term, dict):
        raise InputError(f"{key} must be a mapping, {example}.")
    for name in term:
        if str(name).count(")") > str(name).count("("):
            raise InputError(f'{key}: a comma has cut its arithmetic short. Put that in quotes, as in "min(n, 3)".')
        if name not in TERM_KEYS:
            raise InputError(
                f"{key}: unknown key `{name}`.{suggestion(str(name), TERM_KEYS)} "
                f"A term has {listing(TERM_KEYS)}, {example}."
            )
    term = {name: value for name, value in term.items() if value is not None}
    for name in ("jump",) if "response" in term else ("jump", "rate"):
        if name not in term:
            raise InputError(f"{key} has no `{name}`. Add it, {example}.")
    for name in OF_CONTACTS:
        if name in term and "contact" not in term:
            raise InputError(f"{key} has `{name}` but no `contact`. Name the neighbours' state, {example}.")
    ends = re.split("->|→", str(term["jump"]))
    if len(ends) != 2 or not all(end.strip() for end in ends):
        raise InputError(f"{key}.jump is `{term['jump']}`. Write two states with an arrow between, as in S -> I.")
    source, target = (state_of(end, states, f"{key}.jump") for end in ends)
    if source == target:
        raise InputError(f"{key}.jump leads from {states[source]} to itself. Remove the term: staying needs no rate.")
    start = _time(term, "start", -math.inf, key)
    end = _time(term, "end", math.inf, key)
    if end <= start:
        raise InputError(f"{key}.end ({end:g}) must be later than its start ({start:g}).")
    rate = _rate(term.get("rate", 1), f"{key}.rate", vocabulary)
    response: Value | None = None
    if fold(str(term.get("response"))) == "learned":
        response = curve(f"{key}.response".removeprefix("model."), vocabulary)
        if isinstance(rate, float):
            rate = f"{key}.level".removeprefix("model.")
    elif "response" in term:
        response = value_of(term["response"], f"{key}.response", "response", vocabulary, {"n": PRESSURE})
        if PRESSURE not in getattr(response, "steps", ()):
            raise InputError(f"{key}.response must be `learned`, or arithmetic in the pressure `n`, as in n^2.")
    return Term(
        source,
        target,
        rate,
        contact=state_of(term["contact"], states, f"{key}.contact") if "contact" in term else None,
        layer=fold(label_of(term["layer"], f"{key}.layer")) if "layer" in term else None,
        kernel=_kernel(term["kernel"], f"{key}.kernel", vocabulary) if "kernel" in term else None,
        covariates=effects_of(term.get("covariates"), f"{key}.covariates", vocabulary),
        contact_covariates=effects_of(term.get("contact_covariates"), f"{key}.contact_covariates", vocabulary),
        start=start,
        end=end,
        dilution=value_of(term.get("dilution", 0), f"{key}.dilution", "coefficient", vocabulary),
        response=response,
        network=_network(term, "network", key, vocabulary),
        contact_network=_network(term, "contact_network", key, vocabulary),
    )


def _rate(given: Any, key: str, vocabulary: Vocabulary) -> Value:
    """`time` is the clock, unless it is listed or looks like a parameter, as in ``1 / time`` or ``time-ill``."""
    text = str(given).strip()
    is_clock = CALL.search(text) or "^" in text or not re.search(r"^time$|/\s*time\b|\w-time|time-\w", text)
    return value_of(
        given, key, "rate", vocabulary, {"time": TIME} if is_clock and "time" not in vocabulary.listed else {}
    )


def _network(term: dict[str, Any], name: str, key: str, vocabulary: Vocabulary) -> Value:
    key = f"{key}.{name}"
    if name not in term:
        return 0.0
    if not isinstance(term[name], list) or not term[name]:
        raise InputError(f"{key} must list the network's covariates, as in [age, sex=F].")
    ends = (False, True) if name == "contact_network" else (False,)
    inputs = dict.fromkeys(Variable(label_of(each, key), end) for end in ends for each in term[name])
    return network(key.removeprefix("model."), list(inputs), vocabulary)


def _time(term: dict[str, Any], name: str, default: float, key: str) -> float:
    if name not in term:
        return default
    if (time := constant_of(term[name])) is None or not math.isfinite(time):
        raise InputError(f"{key}.{name} must be a number, in the data's time (days since data.origin, for dates).")
    return time


def _kernel(given: Any, key: str, vocabulary: Vocabulary) -> DistanceKernel:
    if not isinstance(given, dict) or len(given) != 1 or not given.keys() <= KERNELS.keys():
        raise InputError(
            f"{key} must be {{{POWER_LAW}: power}} or {{{EXPONENTIAL}: range}}, with a number or a parameter's name."
        )
    ((shape, value),) = given.items()
    return DistanceKernel(shape, value_of(value, f"{key}.{shape}", KERNELS[shape], vocabulary))


def effects_of(given: Any, key: str, vocabulary: Vocabulary) -> Effects:
    """A mapping from covariates to their coefficients, checked."""
    named = by_label(given, key, "{age: age_effect, sex=F: female_effect}", optional=True)
    return tuple((name, value_of(value, f"{key}.{name}", "coefficient", vocabulary)) for name, value in named.items())
