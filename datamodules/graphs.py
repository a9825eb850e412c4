"""The data modules of declared models on graphs."""

from app.model.declaration import Declaration
from app.model.study import Study
from datamodules.base import StudyDataModule
from datamodules.options import DataOptions
from datamodules.panel import read_panel
from datamodules.sirs import simulate_sirs


class _DeclaredDataModule(StudyDataModule):
    def __init__(self, options: DataOptions, declaration: Declaration, every: float | None, seed: int) -> None:
        super().__init__(seed)
        self.options, self.declaration, self.every = options, declaration, every


class SirsDataModule(_DeclaredDataModule):
    """The paper's simulated epidemic, with separate training and test series."""

    def load(self) -> Study:
        return simulate_sirs(self.options, self.declaration, self.every, self.seed)


class PanelDataModule(_DeclaredDataModule):
    """The user's tables of results and contacts."""

    def load(self) -> Study:
        return read_panel(self.options, self.declaration, self.every)
