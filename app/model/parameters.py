"""Named rates and probabilities, learned on an unconstrained scale."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.errors import InputError
from app.model.declaration import REST, Declaration, Distribution, Value


class Parameters(nn.Module):
    """A rate is ``exp(raw)``. A probability is ``room * odds / (1 + the summed odds in its distribution)``.

    ``room`` is what the distribution's fixed numbers leave. A name used in several distributions takes the
    smallest of its values, so none can pass 1. A parameter that starts on its boundary is `pinned` there.
    A kernel's range is ``exp(raw)`` too, and coefficients and powers are ``raw`` itself.

    A fit may `rebase` all this onto ``basis @ raw``, so that its steps suit the covariates' scale and centre.
    """

    is_rate: Tensor
    is_signed: Tensor
    basis: Float[Tensor, "parameter parameter"]
    uses: Float[Tensor, "distribution parameter"]
    room: Float[Tensor, " distribution"]

    def __init__(self, declaration: Declaration) -> None:
        super().__init__()
        self.declared = declaration.parameters
        self.pinned = _on_boundary(declaration)
        self.held = self.pinned | {name: self.declared[name] for name in declaration.fixed}
        self.names = [name for name in self.declared if name not in self.held]
        rows = list(declaration.distributions())
        uses = np.array([[row.count(name) for name in self.names] for row in rows], dtype=float)
        room = np.array([1 - sum(self.constant(value) for value in row) for row in rows])
        is_rate = np.array([name in declaration.rate_names for name in self.names], dtype=bool)
        self.register_buffer("is_rate", torch.tensor(is_rate), persistent=False)
        self.register_buffer("uses", torch.tensor(uses), persistent=False)
        self.register_buffer("room", torch.tensor(room), persistent=False)
        is_signed = np.array([name in declaration.signed_names for name in self.names], dtype=bool)
        self.register_buffer("is_signed", torch.tensor(is_signed), persistent=False)
        rebased = any(term.kernel or term.covariates or term.contact_covariates for term in declaration.terms)
        self.register_buffer("basis", torch.eye(len(self.names), dtype=torch.float64), persistent=rebased)
        wanted = np.array([self.declared[name] for name in self.names], dtype=float)
        logarithms = _unconstrain(np.where(is_signed, 1.0, wanted), uses, room)
        self.raw = nn.Parameter(torch.tensor(np.where(is_signed, wanted, logarithms)))

    def forward(self) -> Float[Tensor, " parameter"]:
        free = self.basis @ self.raw
        odds = free.masked_fill(self.is_signed, 0.0).exp()
        share = self.room / (1 + self.uses @ odds)
        smallest = torch.where(self.uses > 0, share[:, None], 1.0).amin(0)
        return torch.where(self.is_signed, free, odds * smallest)

    @torch.no_grad()
    def rebase(self, basis: Float[Tensor, "parameter parameter"]) -> None:
        """Change what `raw` means, and no value."""
        self.raw.copy_(torch.linalg.solve(basis, self.basis @ self.raw))
        self.basis.copy_(basis)

    def values(self) -> dict[str, float]:
        return self.declared | dict(zip(self.names, self().tolist(), strict=True))

    def constant(self, value: Value) -> float:
        """The part of a declared value that is not learned."""
        return self.held.get(value, 0.0) if isinstance(value, str) else value


def _unconstrain(wanted: np.ndarray, uses: np.ndarray, room: np.ndarray) -> np.ndarray:
    unbounded = ~uses.any(0)
    odds, tightest = wanted, np.zeros(len(wanted), dtype=int)
    for _ in range(50):  # each pass solves exactly, given which distribution limits each probability
        load = np.where(uses > 0, ((1 + uses @ odds) / room.clip(min=1e-300))[:, None], 0.0)
        tightest = load.argmax(0)
        scale = np.where(unbounded, 0.0, wanted) / room[tightest].clip(min=1e-300)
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
    pinned = {name: value for name, value in given.items() if value == 0 and name not in declaration.signed_names}
    for row in declaration.distributions():
        if sum(given.get(value, 0.0) if isinstance(value, str) else value for value in row) > 1 - 1e-12:
            pinned |= {value: given[value] for value in row if isinstance(value, str) and value != REST}
    return {name: value for name, value in pinned.items() if name not in declaration.fixed}


class Table(nn.Module):
    """An array whose entries are linear in the parameters: ``constant + weights @ values``."""

    constant: Tensor
    weights: Tensor

    def __init__(
        self, shape: tuple[int, ...], entries: Sequence[tuple[tuple[int, ...], Value]], of: Parameters
    ) -> None:
        super().__init__()
        constant = torch.zeros(shape, dtype=torch.float64)
        weights = torch.zeros(*shape, len(of.names), dtype=torch.float64)
        for index, value in entries:
            constant[index] += of.constant(value)
            if value in of.names:
                weights[index][of.names.index(str(value))] += 1
        for index, value in entries:
            if value == REST:
                constant[index], weights[index] = 1 - constant[index[:-1]].sum(), -weights[index[:-1]].sum(0)
        self.register_buffer("constant", constant, persistent=False)
        self.register_buffer("weights", weights, persistent=False)

    @classmethod
    def of_distributions(cls, rows: Sequence[Distribution], of: Parameters) -> "Table":
        entries = [((row, column), value) for row, values in enumerate(rows) for column, value in enumerate(values)]
        return cls((len(rows), len(rows[0])), entries, of)

    def forward(self, values: Float[Tensor, " parameter"]) -> Tensor:
        return self.signed(values).clamp(min=0)

    def signed(self, values: Float[Tensor, " parameter"]) -> Tensor:
        return self.constant + self.weights @ values
