"""What every data module shares: a study, and batches that depend only on their position in the run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset

from app.common.errors import InputError
from app.model.study import Group, StudyData, runs_of
from datamodules.batches import draw_batch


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
        self._given, self.validation, self.seed = study, validation, seed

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
        return DataLoader(_Epochs(self), batch_size=None, collate_fn=_as_is)

    def val_dataloader(self) -> DataLoader:
        return self._in_order(self._split[1])

    def test_dataloader(self) -> DataLoader:
        return self._in_order(self.study.test)

    predict_dataloader = test_dataloader

    def _in_order(self, groups: list[Group], nodes: int = 2**14) -> DataLoader:
        """Each group once. Ranks take equally many batches, so some may be empty: padding would bias the scores."""
        rank, count = self._place
        runs = runs_of(groups, nodes)
        return DataLoader(_Listed([run[rank::count] for run in runs]), batch_size=None, collate_fn=_as_is)

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """Groups stay on the host: the grid that turns them into tensors depends on the present rates."""
        return batch


def _as_is(batch: Any) -> Any:
    return batch


@dataclass
class _Epochs(IterableDataset):
    """Which batches are asleep and which awake is for the module to say, at the start of each epoch."""

    data: StudyDataModule

    def __iter__(self) -> Iterator[tuple[Any, list[Group]]]:
        data = cast(Any, self.data)
        for task, series in data.trainer.lightning_module.epoch_tasks():
            yield task, draw_batch(data.study.train, task.phase, task.position, series, data.seed, *data._place)


@dataclass
class _Listed(IterableDataset):
    """Iterable, so that Lightning adds no distributed sampler."""

    batches: list[list[Group]]

    def __iter__(self) -> Iterator[list[Group]]:
        return iter(self.batches)
