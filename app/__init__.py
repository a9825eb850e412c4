"""Inference and learning for latent interacting particle systems.

The names of `__all__` are the library. Each is imported when it is first used, so the commands start at once.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from app import environment

# After each parallel operation, torch's OpenMP threads spin for milliseconds on the cores that the compiled kernels
# need next. This shortens the spin, if torch is not yet imported and the user has not chosen otherwise.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")

environment.prepare()

if TYPE_CHECKING:
    from app.errors import InputError as InputError
    from app.graph import Graph as Graph
    from app.inference.auto import Auto as Auto
    from app.inference.bayes.draws import Draws as Draws
    from app.inference.bayes.library import sample_posterior as sample_posterior
    from app.inference.exact_method import Exact as Exact
    from app.inference.guide import Guide as Guide
    from app.inference.mean_field import MeanField as MeanField
    from app.inference.posterior import Posterior as Posterior
    from app.inference.proposals import Proposal as Proposal
    from app.inference.proposals import TwistedProposal as TwistedProposal
    from app.inference.smc import SMC as SMC
    from app.inference.twist import Twist as Twist
    from app.library import declare as declare
    from app.model.base import Model as Model
    from app.model.batch import Batch as Batch
    from app.model.emissions import Categorical as Categorical
    from app.model.emissions import Emission as Emission
    from app.model.kernel import Kernel as Kernel
    from app.model.rates import Rates as Rates
    from app.questions import Questions as Questions
    from app.training.wake_sleep import WakeSleep as WakeSleep
    from app.twists.learned import TwistNet as TwistNet
    from datamodules.base import StudyDataModule as StudyDataModule
    from datamodules.frames import Study as Study
    from datamodules.graphs import PanelDataModule as PanelDataModule
    from datamodules.graphs import SirsDataModule as SirsDataModule

_HOMES = {
    "declare": "app.library",
    "Model": "app.model.base",
    "Rates": "app.model.rates",
    "Categorical": "app.model.emissions",
    "Emission": "app.model.emissions",
    "Batch": "app.model.batch",
    "Graph": "app.graph",
    "Kernel": "app.model.kernel",
    "Study": "datamodules.frames",
    "Auto": "app.inference.auto",
    "Exact": "app.inference.exact_method",
    "MeanField": "app.inference.mean_field",
    "SMC": "app.inference.smc",
    "Posterior": "app.inference.posterior",
    "sample_posterior": "app.inference.bayes.library",
    "Draws": "app.inference.bayes.draws",
    "Questions": "app.questions",
    "Twist": "app.inference.twist",
    "Guide": "app.inference.guide",
    "TwistNet": "app.twists.learned",
    "Proposal": "app.inference.proposals",
    "TwistedProposal": "app.inference.proposals",
    "WakeSleep": "app.training.wake_sleep",
    "StudyDataModule": "datamodules.base",
    "PanelDataModule": "datamodules.graphs",
    "SirsDataModule": "datamodules.graphs",
    "InputError": "app.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'app' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
