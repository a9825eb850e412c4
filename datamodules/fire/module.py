"""The data module of every kind of fire data."""

from functools import cached_property

from app.config.data import DataOptions
from app.model.study import Study
from datamodules.base import StudyDataModule
from datamodules.fire.load import FireData, Standardisation, load_weeks


class FireDataModule(StudyDataModule):
    def __init__(self, options: DataOptions, seed: int, standardisation: Standardisation | None = None) -> None:
        super().__init__(seed=seed)
        self.options, self.standardisation = options, standardisation

    @cached_property
    def weeks(self) -> FireData:
        options = self.options
        seed = self.seed if options.seed is None else options.seed
        return load_weeks(options.kind, options.path, options.fire, seed, self.standardisation, options.encoding)

    def load(self) -> Study:
        train = [week.group() for week in self.weeks.train]
        test = [week.group() for week in self.weeks.test] if self.weeks.held_out else train
        return Study(train, test, notes=self.weeks.notes)
