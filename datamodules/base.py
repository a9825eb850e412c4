"""What every data module shares: a study, and batches that depend only on their position in the run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset

from app.common.errors import InputError
from app.model.study import Group, StudyData, count_nodes, runs_of

NODES = {"sleep": 1024, "wake": 4096}  # about so many make a batch, unless its series are counted


class StudyDataModule(LightningDataModule):
    """Serves a study to `WakeSleep`. A subclass may write `load`, which `setup` calls, in place of passing one.

    Args:
        study: Its `train` series are trained on, and its `test` series tested on.
        validation: The share of the training series that is set aside for validation. With none, validation is on
            the training series themselves.
        seed: Of the order of the batches.
    """

    def __init__(self, study: StudyData | None = None, *, validation: float = 0.0, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(study, StudyData | None):
            raise InputError(f"StudyDataModule takes a Study, not a {type(study).__name__}. See Study.from_frames.")
        if not 0 <= validation < 1:
            raise InputError(f"validation is a share of the series, from 0 up to 1, not {validation}.")
        self._given = study
        self.validation = validation
        self.seed = seed

    def load(self) -> StudyData:
        """The study. It is called once, on every process."""
        if self._given is None:
            raise InputError("StudyDataModule has no study. Pass one, or write `load` in a subclass.")
        return self._given

    def setup(self, stage: str) -> None:
        _ = self.study

    @property
    def study(self) -> StudyData:
        """The study, without the validation series."""
        return self._split[0]

    @cached_property
    def _split(self) -> tuple[StudyData, list[Group]]:
        study = self.load()
        if not self.validation:
            return study, study.train
        names = list(dict.fromkeys(group.series for group in study.train))
        if len(names) < 2:
            raise InputError("validation: the study has one series, so none can be set aside. Set it to 0.")
        count = min(max(1, round(self.validation * len(names))), len(names) - 1)
        aside = set(np.random.default_rng(self.seed).choice(names, count, replace=False).tolist())
        train, held = ([group for group in study.train if (group.series in aside) == side] for side in (False, True))
        return replace(study, train=train), held

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Batches(self._epoch), batch_size=None, collate_fn=_as_is)

    def _epoch(self) -> Iterator[tuple[Any, list[Group]]]:
        """Which batches are asleep and which awake is for the module to say, at the start of each epoch."""
        for task, series in cast(Any, self.trainer).lightning_module.epoch_tasks():
            yield task, draw_batch(self.study.train, task.phase, task.position, series, self.seed, *self._place)

    def val_dataloader(self) -> DataLoader:
        return self._in_order(self._split[1])

    def test_dataloader(self) -> DataLoader:
        return self._in_order(self.study.test)

    predict_dataloader = test_dataloader

    def _in_order(self, groups: list[Group], nodes: int = 2**14) -> DataLoader:
        """Each group once. Ranks take equally many batches, so some may be empty: padding would bias the scores."""
        rank, count = self._place
        batches = [run[rank::count] for run in runs_of(groups, nodes)]
        return DataLoader(_Batches(batches.__iter__), batch_size=None, collate_fn=_as_is)

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """Groups stay on the host: the grid that turns them into tensors depends on the present rates."""
        return batch


@dataclass
class _Batches(IterableDataset):
    """Iterable, so that Lightning adds no distributed sampler."""

    epoch: Callable[[], Iterator]

    def __iter__(self) -> Iterator:
        return self.epoch()


def _as_is(batch: Any) -> Any:
    return batch


def draw_batch(
    groups: list[Group], phase: str, position: int, series: int | None, seed: int, rank: int = 0, ranks: int = 1
) -> list[Group]:
    """Batches are consecutive slices of one shuffle after another, so every series is used equally often.

    The ranks share a batch. One that is too small for them grows, until each has a part.
    """
    units = _by_series(groups) if series else _units(groups, NODES[phase])
    count = series or max(1, round(NODES[phase] * len(units) / count_nodes(groups)))
    if phase == "wake":  # in sleep, each copy of a series gets results of its own
        count = min(count, len(units))
    count = max(count, ranks)
    first = position * count
    epochs = range(first // len(units), (first + count - 1) // len(units) + 1)
    shuffles = [np.random.default_rng([seed, phase == "wake", epoch]).permutation(len(units)) for epoch in epochs]
    chosen = np.concatenate(shuffles)[first % len(units) :][rank:count:ranks]
    return [group for unit in chosen for group in units[unit]]


def _by_series(groups: list[Group]) -> list[list[Group]]:
    series: dict[str, list[Group]] = {}
    for group in groups:
        series.setdefault(group.series, []).append(group)
    return list(series.values())


def _units(groups: list[Group], nodes: int) -> list[list[Group]]:
    """Single groups; but where a batch holds few of the largest, runs of groups that are each at least as large.

    Otherwise some batches would hold only stray nodes, and the optimizer would give those as long a step.
    """
    largest = max(len(group.nodes) for group in groups)
    if 4 * largest <= nodes:
        return [[group] for group in groups]
    units = runs_of(groups, largest)
    if count_nodes(units[-1]) < largest:
        units[-2:] = [units[-2] + units[-1]]
    return units
