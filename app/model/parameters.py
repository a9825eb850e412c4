"""Named rates and probabilities, learned on an unconstrained scale."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.common.errors import InputError
from app.model.arithmetic import REST, Expression, Value, evaluate, names_in, value_at
from app.model.declaration import Declaration, Distribution, Effects


class Parameters(nn.Module):
    """A rate is ``exp(raw)``. A probability is ``room * odds / (1 + the summed odds in its distribution)``.

    ``room`` is what the distribution's fixed numbers leave. A name used in several distributions takes the
    smallest of its values, so none can pass 1. A parameter that starts on its boundary is `pinned` there.
    A kernel's range is ``exp(raw)`` too, and coefficients and powers are ``raw`` itself.
    A name inside arithmetic follows the same rules, and in a probability it has a distribution of its own.

    A fit may `rebase` all this onto ``basis @ raw``, so that its steps suit the covariates' scale and centre.
    """

    is_rate: Tensor
    is_signed: Tensor
    basis: Float[Tensor, "parameter parameter"]
    uses: Float[Tensor, "distribution parameter"]
    room: Float[Tensor, " distribution"]
    scales: Float[Tensor, " scale"]
    is_weight: Tensor
    computed: Float[Tensor, " parameter"] | None = None

    def __init__(self, declaration: Declaration) -> None:
        super().__init__()
        self.declared = declaration.parameters
        self.pinned = _on_boundary(declaration)
        self.held = self.pinned | {name: self.declared[name] for name in declaration.fixed}
        self.names = [name for name in self.declared if name not in self.held and name not in declaration.scales]
        self.scale_names = declaration.scales
        rows = _rows(declaration)
        buffers = {
            "uses": np.array([[row.count(name) for name in self.names] for row in rows], dtype=float),
            "room": np.array([1 - sum(map(self.constant, row)) for row in rows]),
            "is_rate": np.isin(self.names, declaration.rate_names),
            "is_weight": np.isin(self.names, declaration.weights),
            "is_signed": np.isin(self.names, declaration.signed_names),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        varied = (term.kernel or term.effects or term.inputs or term.response for term in declaration.terms)
        self.rebased = (
            any(varied) or any(test.width > 1 for test in declaration.tests) or bool(declaration.initial_odds)
        )
        scales = torch.tensor([self.declared[name] for name in self.scale_names], dtype=torch.float64)
        self.register_buffer("scales", scales, persistent=bool(self.scale_names))
        self.register_buffer("basis", torch.eye(len(self.names), dtype=torch.float64), persistent=self.rebased)
        self.raw = nn.Parameter(self._free(np.array([self.declared[name] for name in self.names], dtype=float)))

    def forward(self) -> Float[Tensor, " parameter"]:
        return self.at(self.raw) if self.computed is None else self.computed

    def at(self, raw: Float[Tensor, "*draw parameter"]) -> Float[Tensor, "*draw parameter"]:
        free = raw @ self.basis.T
        odds = free.masked_fill(self.is_signed, 0.0).exp()
        share = self.room / (1 + odds @ self.uses.T)
        smallest = torch.where(self.uses > 0, share[..., None], 1.0).amin(-2)
        return torch.where(self.is_signed, free, odds * smallest)

    @contextmanager
    def computed_once(self) -> Iterator[Float[Tensor, " parameter"]]:
        """Within this block all parts of the model share one result of `forward`, so `raw` must stay as it is."""
        self.computed = self()
        try:
            yield self.computed
        finally:
            self.computed = None

    @torch.no_grad()
    def assign(self, values: Float[np.ndarray, " parameter"]) -> None:
        """Take these values, in the order of `names`."""
        self.raw.copy_(torch.linalg.solve(self.basis, self._free(values).to(self.basis)))

    def _free(self, values: Float[np.ndarray, " parameter"]) -> Float[Tensor, " parameter"]:
        signed, uses, room = (each.cpu().numpy() for each in (self.is_signed, self.uses, self.room))
        return torch.tensor(np.where(signed, values, _unconstrain(np.where(signed, 1.0, values), uses, room)))

    @torch.no_grad()
    def rebase(self, basis: Float[Tensor, "parameter parameter"]) -> None:
        """Change what `raw` means, and no value."""
        self.raw.copy_(torch.linalg.solve(basis, self.basis @ self.raw))
        self.basis.copy_(basis)

    def values(self) -> dict[str, float]:
        numbers = self().tolist() + self.scales.tolist()
        return self.declared | dict(zip([*self.names, *self.scale_names], numbers, strict=True))

    def by_name(self, values: Float[Tensor, " parameter"]) -> dict[Any, Any]:
        """For `evaluate`."""
        scales = zip(self.scale_names, self.scales.unbind(), strict=True)
        return self.held | dict(scales) | dict(zip(self.names, values.unbind(), strict=True))

    def log_prior(self) -> Float[Tensor, ""]:
        """Of the weights of curves and networks, up to a constant."""
        return -self()[self.is_weight].square().sum() / 2

    def constant(self, value: Value) -> float:
        """The part of a declared value that is not learned."""
        return value_at(value, self.held) if self.held.keys() >= set(names_in(value)) else 0.0


def _rows(declaration: Declaration) -> list[Distribution]:
    rows = list(declaration.keyed_rows().values())
    alone = {value for row in rows for value in row}
    return rows + [(name, REST) for name in declaration.probability_names if name not in alone] or [(REST,)]


def _unconstrain(wanted: np.ndarray, uses: np.ndarray, room: np.ndarray) -> np.ndarray:
    unbounded = ~uses.any(0)
    odds = wanted
    room = room.clip(min=1e-300)
    for _ in range(50):  # each pass solves exactly, given which distribution limits each probability
        load = np.where(uses > 0, ((1 + uses @ odds) / room)[:, None], 0.0)
        tightest = load.argmax(0)
        scale = np.where(unbounded, 0.0, wanted) / room[tightest]
        solved = np.linalg.solve(
            np.eye(len(wanted)) - scale[:, None] * uses[tightest], np.where(unbounded, wanted, scale)
        )
        if (solved <= 0).any():
            break
        if np.allclose(solved, odds, rtol=1e-12, atol=0):
            return np.log(solved)
        odds = solved
    raise InputError(
        "model.parameters: probabilities shared between distributions leave too little for `rest`. "
        "Start them lower, or give each distribution its own names."
    )


def _on_boundary(declaration: Declaration) -> dict[str, float]:
    given = declaration.parameters
    signed = declaration.signed_names
    pinned = {name: value for name, value in given.items() if value == 0 and name not in signed}
    for row in _rows(declaration):
        plain = (value for value in row if isinstance(value, str) or set(names_in(value)) <= set(declaration.fixed))
        if sum(value_at(value, given) for value in plain) > 1 - 1e-12:
            pinned |= {value: given[value] for value in row if isinstance(value, str) and value != REST}
    return {name: value for name, value in pinned.items() if name not in declaration.fixed}


class ValueArray(nn.Module):
    """An array that is ``constant + weights @ values``, where the parameters' values are followed by expressions'."""

    constant: Tensor
    weights: Tensor

    def __init__(
        self, shape: tuple[int, ...], entries: Sequence[tuple[tuple[int, ...], Value]], of: Parameters
    ) -> None:
        super().__init__()
        learned = (value for _, value in entries if not of.held.keys() >= set(names_in(value)))
        self.expressions = list(dict.fromkeys(value for value in learned if isinstance(value, Expression)))
        self.names = of.names
        self.held = of.held
        self.sums_to_one = False
        columns: list[Value] = [*of.names, *self.expressions]
        constant = torch.zeros(shape, dtype=torch.float64)
        weights = torch.zeros(*shape, len(columns), dtype=torch.float64)
        for index, value in entries:
            constant[index] += of.constant(value)
            if value in columns:
                weights[index][columns.index(value)] += 1
        for index, value in entries:
            if value == REST:
                constant[index] = 1 - constant[index[:-1]].sum()
                weights[index] = -weights[index[:-1]].sum(0)
        self.register_buffer("constant", constant, persistent=False)
        self.register_buffer("weights", weights, persistent=False)

    @classmethod
    def of_values(cls, values: Sequence[Value], of: Parameters) -> "ValueArray":
        return cls((len(values),), [((at,), value) for at, value in enumerate(values)], of)

    @classmethod
    def of_effects(cls, rows: Sequence[Effects], covariates: list[str], of: Parameters) -> "ValueArray":
        entries = [((at, covariates.index(name)), value) for at, row in enumerate(rows) for name, value in row]
        return cls((len(rows), len(covariates)), entries, of)

    @classmethod
    def of_distributions(cls, rows: Sequence[Distribution], of: Parameters) -> "ValueArray":
        entries = [((row, column), value) for row, values in enumerate(rows) for column, value in enumerate(values)]
        table = cls((len(rows), len(rows[0])), entries, of)
        table.sums_to_one = True
        return table

    def forward(self, values: Float[Tensor, " parameter"]) -> Tensor:
        table = self.signed(values).clamp(min=0)
        # Arithmetic can pass 1, and a fit must gain nothing by that.
        return table / table.sum(-1, keepdim=True) if self.sums_to_one and self.expressions else table

    def signed(self, values: Float[Tensor, " parameter"]) -> Tensor:
        if self.expressions:
            named = self.held | dict(zip(self.names, values.unbind(), strict=True))
            values = torch.cat([values, torch.stack([evaluate(expression, named) for expression in self.expressions])])
        return self.constant + self.weights @ values
