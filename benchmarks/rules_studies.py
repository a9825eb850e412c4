"""Three nonlinear rules on a random graph with six neighbours each, and a linear one beside them."""

from typing import Any

import numpy as np

from app.answers.responses import rate_at
from app.config.settings import config_with
from app.model.language.declare import declare
from app.model.study import StudyData

# The share that is active at first, then the rates of becoming active and of ceasing.
RULES: dict[str, tuple[float, str, str | float]] = {
    "threshold": (0.3, "0.02 + 1.2 * n^4 / (3^4 + n^4)", 0.3),
    "glauber": (0.5, "0.8 * logistic(0.45 * (2*n - 6))", "0.8 * logistic(-0.45 * (2*n - 6))"),
    "fatigue": (0.2, "0.02 + 0.6 * n * exp(1 - n / 1.5)", 0.4),
    "linear": (0.3, "0.05 + 0.15 * n", 0.4),
}
JUMPS = "idle -> active", "active -> idle"
PRESSURES = np.arange(7.0)


def terms(*rates: str | float) -> list[dict[str, Any]]:
    parts = ({"contact": "active", "response": rate} if isinstance(rate, str) else {"rate": rate} for rate in rates)
    return [{"jump": jump} | part for jump, part in zip(JUMPS, parts, strict=True)]


def settings(rule: str, seed: int, fitted: list[dict[str, Any]] | None = None, /, **more: Any) -> dict[str, Any]:
    """For the bundled config `rules`. The model is the true one, unless terms are given to be `fitted`."""
    first, rates = RULES[rule][0], RULES[rule][1:]
    return {
        "seed": seed,
        "wandb.mode": "disabled",
        "data.true_transitions": terms(*rates),
        "data.true_parameters": {},
        "model.initial": {"idle": "rest", "active": first},
        "model.transitions": terms(*rates) if fitted is None else fitted,
    } | more


def true_rates(rule: str) -> np.ndarray:
    """[jump, n]"""
    declaration = declare(config_with("rules", settings(rule, 0)))
    return np.array([rate_at([term], PRESSURES, {}) for term in declaration.terms])


def time_spent(study: StudyData) -> np.ndarray:
    """[state, n]: the shares of the true paths."""
    counts = np.zeros((2, len(PRESSURES)))
    for group in study.train:
        assert group.truth is not None
        source, target = group.edge_index
        pressures = np.zeros(group.truth.shape[::-1], int)
        np.add.at(pressures, target, group.truth.T[source])
        np.add.at(counts, (group.truth.T, pressures), 1)
    return counts / counts.sum()
