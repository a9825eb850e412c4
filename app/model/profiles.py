"""Nodes whose rates are alike at all times share one row of the table of rates."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from app.model.batch import Batch


class Profiles(NamedTuple):
    row: Int[Tensor, " node"]
    example: Int[Tensor, " profile"]  # a node that has it
    group: Int[np.ndarray, " profile"]  # and that node's group


def profiles_of(batch: Batch, covariates: tuple[str, ...], changes: tuple[float, ...]) -> Profiles:
    """Alike in these covariates, and in the steps at which they pass these times."""
    if (key := ("profiles", covariates, changes)) not in batch.kept:
        group = np.arange(len(batch.groups)).repeat([len(each.nodes) for each in batch.groups])
        changing = {} if batch.changing is None else batch.changing.values
        columns = [changing[name] for name in covariates if len(changing.get(name, ())) > 1]
        constant = (name for name in covariates if name not in changing and name in batch.covariates)
        columns += [np.concatenate([each.covariates[name] for each in batch.groups]) for name in constant]
        kinds = list(map(_kinds, columns))
        if changes:
            kinds.append(_kinds(np.searchsorted(changes, batch.times, side="right"))[group])
        row = _kinds(np.stack(kinds, axis=1)) if kinds else np.zeros(len(group), np.int64)
        example = np.unique(row, return_index=True)[1]
        rows, examples = (torch.as_tensor(each, device=batch.device) for each in (row, example))
        batch.kept[key] = Profiles(rows, examples, group[example])
    return batch.kept[key]


def _kinds(rows: np.ndarray) -> Int[np.ndarray, " row"]:
    """Numbers the distinct rows."""
    rows = np.ascontiguousarray(rows.reshape(len(rows), -1))
    if rows[0].nbytes == 8:  # the same order of bytes, sorted many times faster
        return np.unique(rows.view(">u8")[:, 0].astype(np.uint64), return_inverse=True)[1]
    return np.unique(rows.view(np.dtype((np.void, rows[0].nbytes)))[:, 0], return_inverse=True)[1]
