"""From a config's kind of data to its problem. No other code of a run asks for that kind."""

from collections.abc import Collection

import torch

from app.common.seeding import NETWORKS, stream_seed
from app.config.checkpoints import Checkpoint
from app.config.fire import KINDS as FIRE_KINDS
from app.config.schema import Config
from app.model.rates import Rates
from app.runs.graph import GraphProblem
from app.training.problem import Problem


def build_problem(
    config: Config,
    checkpoint: Checkpoint | None = None,
    *,
    fitting: bool = False,
    rates: Rates | None = None,
    names: Collection[str] = (),
) -> Problem:
    """When `fitting`, the data give a start to the parameters that have no value. `rates` is a user's own module.

    `names` are the parameters of a run that is resumed.
    """
    torch.manual_seed(stream_seed(NETWORKS, config.seed))
    if config.data.kind == "fires":
        from app.fire.whole.problem import WholeFireProblem

        return WholeFireProblem(config, checkpoint, fitting)
    if config.data.kind in FIRE_KINDS:
        from app.fire.problem import FireProblem  # graphs need none of its libraries

        return FireProblem(config, checkpoint)
    return GraphProblem(config, checkpoint, fitting, rates, names)
