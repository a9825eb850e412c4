"""What every data module shares: a study, and batches that depend only on their position in the run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset

from app.errors import InputError
from app.model.study import Group, Study, count_nodes, runs_of
from datamodules.request import Request

FEW_GROUPS = 4
EVALUATED_NODES = 2**14  # in one batch


class StudyDataModule(LightningDataModule):
    """Serves a study to `WakeSleep`. A subclass may write `load`, which `setup` calls, in place of passing one.

    Args:
        study: Its `train` series are trained on, and its `test` series tested on.
        validation: The share of the training series that is set aside for validation. With none, validation is on
            the training series themselves.
        seed: Of the order of the batches.
    """

    def __init__(self, study: Study | None = None, *, validation: float = 0.0, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(study, Study | None):
            raise InputError(f"StudyDataModule takes a Study, not a {type(study).__name__}. See Study.from_frames.")
        if not 0 <= validation < 1:
            raise InputError(f"validation is a share of the series, from 0 up to 1, not {validation}.")
        self._given, self.validation, self.seed = study, validation, seed

    def load(self) -> Study:
        """The study. It is called once, on every process."""
        if self._given is None:
            raise InputError("StudyDataModule has no study. Pass one, or write `load` in a subclass.")
        return self._given

    def setup(self, stage: str) -> None:
        _ = self.study

    @property
    def study(self) -> Study:
        """The study, without the validation series."""
        return self._split[0]

    @cached_property
    def _split(self) -> tuple[Study, list[Group]]:
        study = self.load()
        if not self.validation:
            return study, study.train
        names = list(dict.fromkeys(group.series for group in study.train))
        if len(names) < 2:
            raise InputError("validation: the study has one series, so none can be set aside. Leave it out.")
        count = min(max(1, round(self.validation * len(names))), len(names) - 1)
        aside = set(np.random.default_rng(self.seed).choice(names, count, replace=False).tolist())
        train, held = ([group for group in study.train if (group.series in aside) == side] for side in (False, True))
        return replace(study, train=train), held

    def draw(self, request: Request, rank: int = 0, world_size: int = 1) -> list[Group]:
        """Batches are consecutive slices of one shuffle after another, so every series is used equally often.

        The ranks share a batch. One that is too small for them grows, until each has a part.
        """
        groups = self.study.train
        units = self._series if request.series else _units(groups, request.nodes)
        count = request.series or max(1, round(request.nodes * len(units) / sum(len(g.nodes) for g in groups)))
        count = count if request.repeat else min(count, len(units))
        count = max(count, world_size)
        first = request.position * count
        epochs = range(first // len(units), (first + count - 1) // len(units) + 1)
        shuffles = [np.random.default_rng([self.seed, request.stream, e]).permutation(len(units)) for e in epochs]
        chosen = np.concatenate(shuffles)[first % len(units) :][rank:count:world_size]
        return [group for unit in chosen for group in units[unit]]

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Epochs(self), batch_size=None, collate_fn=_as_is)

    def val_dataloader(self) -> DataLoader:
        return self._in_order(self._split[1])

    def test_dataloader(self) -> DataLoader:
        return self._in_order(self.study.test)

    def _in_order(self, groups: list[Group]) -> DataLoader:
        """Each group once. Ranks take equally many batches, so some may be empty: padding would bias the scores."""
        rank, count = self._place
        runs = runs_of(groups, EVALUATED_NODES)
        return DataLoader(_Listed([run[rank::count] for run in runs]), batch_size=None, collate_fn=_as_is)

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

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
    if count_nodes(units[-1]) < largest:
        units[-2:] = [units[-2] + units[-1]]
    return units


def _as_is(batch: Any) -> Any:
    return batch


@dataclass
class _Epochs(IterableDataset):
    """Which batches are asleep and which awake is for the module to say, at the start of each epoch."""

    data: StudyDataModule

    def __iter__(self) -> Iterator[tuple[int, list[Group]]]:
        assert self.data.trainer is not None
        for request in self.data.trainer.lightning_module.requests():  # type: ignore[operator]
            yield request.iteration, self.data.draw(request, *self.data._place)


@dataclass
class _Listed(IterableDataset):
    """Iterable, so that Lightning adds no distributed sampler."""

    batches: list[list[Group]]

    def __iter__(self) -> Iterator[list[Group]]:
        return iter(self.batches)
