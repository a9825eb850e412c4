"""Inference and learning for latent interacting particle systems.

The names of `__all__` are the library. Each is imported when it is first used, so the commands start at once.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from app.common import environment

# After each parallel operation, torch's OpenMP threads spin for milliseconds on the cores that the compiled kernels
# need next. This shortens the spin, if torch is not yet imported and the user has not chosen otherwise.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")

environment.prepare()

if TYPE_CHECKING:
    from app.common.errors import InputError as InputError
    from app.estimation.mcmc.draws import Draws as Draws
    from app.estimation.mcmc.sampling import sample_posterior as sample_posterior
    from app.inference.auto import Auto as Auto
    from app.inference.exact.solver import Exact as Exact
    from app.inference.posterior import Posterior as Posterior
    from app.inference.smc.guide import Guide as Guide
    from app.inference.smc.mean_field import MeanField as MeanField
    from app.inference.smc.method import SMC as SMC
    from app.inference.smc.proposals import Proposal as Proposal
    from app.inference.smc.proposals import TwistedProposal as TwistedProposal
    from app.inference.smc.twist import Twist as Twist
    from app.library import declare as declare
    from app.model.base import Model as Model
    from app.model.batch import Batch as Batch
    from app.model.emissions import Categorical as Categorical
    from app.model.emissions import Emission as Emission
    from app.model.graph import Graph as Graph
    from app.model.kernel import Kernel as Kernel
    from app.model.own_rates import GraphRates as GraphRates
    from app.model.potential import Potential as Potential
    from app.model.rates import Rates as Rates
    from app.questions import Questions as Questions
    from app.training.wake_sleep import WakeSleep as WakeSleep
    from app.twists.learned import TwistNet as TwistNet
    from datamodules.base import StudyDataModule as StudyDataModule
    from datamodules.graphs import PanelDataModule as PanelDataModule
    from datamodules.graphs import SirsDataModule as SirsDataModule
    from datamodules.study.frames import Study as Study

_HOMES = {
    "declare": "app.library",
    "Model": "app.model.base",
    "Rates": "app.model.rates",
    "GraphRates": "app.model.own_rates",
    "Potential": "app.model.potential",
    "Categorical": "app.model.emissions",
    "Emission": "app.model.emissions",
    "Batch": "app.model.batch",
    "Graph": "app.model.graph",
    "Kernel": "app.model.kernel",
    "Study": "datamodules.study.frames",
    "Auto": "app.inference.auto",
    "Exact": "app.inference.exact.solver",
    "MeanField": "app.inference.smc.mean_field",
    "SMC": "app.inference.smc.method",
    "Posterior": "app.inference.posterior",
    "sample_posterior": "app.estimation.mcmc.sampling",
    "Draws": "app.estimation.mcmc.draws",
    "Questions": "app.questions",
    "Twist": "app.inference.smc.twist",
    "Guide": "app.inference.smc.guide",
    "TwistNet": "app.twists.learned",
    "Proposal": "app.inference.smc.proposals",
    "TwistedProposal": "app.inference.smc.proposals",
    "WakeSleep": "app.training.wake_sleep",
    "StudyDataModule": "datamodules.base",
    "PanelDataModule": "datamodules.graphs",
    "SirsDataModule": "datamodules.graphs",
    "InputError": "app.common.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'app' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
