"""A problem joins a kind of data to its model, its networks and its results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Generator

from app.config.schema import Config
from app.inference.method import Method
from app.inference.posterior import GroupPosterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import StudyData
from app.reports.page import ReportContent


@dataclass
class Outcome:
    metrics: dict[str, float]  # with `seconds`, for the computation alone
    notes: list[str] = field(default_factory=list)
    images: dict[str, Path] = field(default_factory=dict)
    posteriors: list[GroupPosterior] = field(default_factory=list)  # of the test data
    findings: ReportContent = field(default_factory=ReportContent)
    shows_parameters: bool = True  # in the report and the terminal; parameters.csv always has them
    stored: dict[str, Any] = field(default_factory=dict)  # entries to add to the checkpoint


class Problem(ABC):
    """Building one reads and checks the data. Given a checkpoint, `model` takes its parameters."""

    study: StudyData
    model: Model
    extras: dict[str, Any]  # stored in checkpoints

    def __init__(self, config: Config) -> None:
        self.config = config
        self.extras = {}
        self.notes: list[str] = []  # for the user, before the work begins
        self.estimator_state: dict[str, Any] = {}  # where the fit ended

    @abstractmethod
    def build_method(self) -> Method: ...

    def prepare_fit(self) -> list[str]:
        """Check and settle the starting values. Returns notes for the user."""
        return []

    def progress(self, model: Model, method: Method, generator: Generator) -> dict[str, float]:
        """Quick scores, during training."""
        return {}

    @abstractmethod
    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        """Infer on the test data, and write this kind's own result files."""
