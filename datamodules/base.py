"""What every data module shares: a study, and batches that depend only on their position in the run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from app.model.study import Group, Study, runs_of
from datamodules.request import Request

FEW_GROUPS = 4


class StudyDataModule(LightningDataModule):
    """A subclass writes `load`. Training sets `requests`; a resumed run asks for the same batches again."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = seed
        self.requests: Sequence[Request] = ()

    def load(self) -> Study:
        raise NotImplementedError

    @cached_property
    def study(self) -> Study:
        return self.load()

    def draw(self, request: Request, rank: int = 0, world_size: int = 1) -> list[Group]:
        """Batches are consecutive slices of one shuffle after another, so every series is used equally often."""
        groups = self.study.train
        units = self._series if request.series else _units(groups, request.nodes)
        count = request.series or max(1, round(request.nodes * len(units) / sum(len(g.nodes) for g in groups)))
        count = count if request.repeat else min(count, len(units))
        first = (request.position * world_size + rank) * count
        epochs = range(first // len(units), (first + count - 1) // len(units) + 1)
        shuffles = [np.random.default_rng([self.seed, request.stream, e]).permutation(len(units)) for e in epochs]
        chosen = np.concatenate(shuffles)[first % len(units) :][:count]
        return [group for unit in chosen for group in units[unit]]

    def train_dataloader(self) -> DataLoader:
        rank, world_size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        batches = _Batches(self.requests, lambda request: self.draw(request, rank, world_size))
        return DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """Groups stay on the host: the grid that turns them into tensors depends on the present rates."""
        return batch

    @cached_property
    def _series(self) -> list[list[Group]]:
        series: dict[str, list[Group]] = {}
        for group in self.study.train:
            series.setdefault(group.series, []).append(group)
        return list(series.values())


def _units(groups: list[Group], nodes: int) -> list[list[Group]]:
    """Single groups; but where a batch holds few of the largest, runs of groups that are each at least as large.

    Otherwise some batches would hold only stray nodes, and the optimizer would give those as long a step.
    """
    largest = max(len(group.nodes) for group in groups)
    if FEW_GROUPS * largest <= nodes:
        return [[group] for group in groups]
    units = runs_of(groups, largest)
    if sum(len(group.nodes) for group in units[-1]) < largest:
        units[-2:] = [units[-2] + units[-1]]
    return units


@dataclass
class _Batches(Dataset):
    requests: Sequence[Request]
    draw: Callable[[Request], list[Group]]

    def __len__(self) -> int:
        return len(self.requests)

    def __getitem__(self, index: int) -> tuple[int, list[Group]]:
        return self.requests[index].iteration, self.draw(self.requests[index])
