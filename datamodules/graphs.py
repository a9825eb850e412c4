"""The data modules of studies on graphs."""

from dataclasses import replace
from typing import Any

from app.config.settings import config_with
from app.model.base import Model
from app.model.language.declare import declare
from app.model.study import StudyData
from datamodules.base import StudyDataModule
from datamodules.study import frames
from datamodules.study.sirs import simulate_sirs


class SirsDataModule(StudyDataModule):
    """The paper's simulated epidemic (its Section 4.1), with known states and rates, for ``declare("sirs")``.

    Args:
        num_nodes: In the graph.
        validation: The share of the training series that is set aside for validation.
        seed: Of the data, and of the order of the batches.
        **data: Keys of a config's ``data`` section, such as ``train_series`` and ``visits``.
    """

    def __init__(self, num_nodes: int = 32, *, validation: float = 0.2, seed: int = 0, **data: Any) -> None:
        super().__init__(validation=validation, seed=seed)
        self.config = config_with(None, {"data": {"kind": "sirs", "num_nodes": num_nodes, **data}})

    def load(self) -> StudyData:
        declaration = declare(self.config)
        study = simulate_sirs(self.config.data, declaration, None, self.seed)
        coding = tuple((test.column, test.results) for test in declaration.tests)
        train, test = ([replace(group, coding=coding) for group in part] for part in (study.train, study.test))
        return replace(study, train=train, test=test)


class PanelDataModule(StudyDataModule):
    """Your own tables, read in `setup`.

    Args:
        model: The model that they are read for.
        validation: The share of the series that is set aside for validation.
        seed: Of that choice, and of the order of the batches.
        **tables: ``observations`` and the other arguments of `Study.from_frames`.
    """

    def __init__(self, model: Model, *, validation: float = 0.0, seed: int = 0, **tables: Any) -> None:
        super().__init__(validation=validation, seed=seed)
        self.model = model
        self.tables = tables

    def load(self) -> StudyData:
        return frames.Study.from_frames(model=self.model, **self.tables)
