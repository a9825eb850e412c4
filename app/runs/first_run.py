"""The first run of a new shape of model: other processes compile the sweeps, and this one the other kernels."""

import torch
from torch import Generator

from app.config.schema import Config
from app.inference.exact.histories import ExactHistories
from app.inference.gibbs.chain import Chain
from app.inference.gibbs.chains import Chains
from app.inference.method import Method
from app.inference.smc.grid_gibbs import compile_sweep
from app.inference.smc.guide import compute_guide
from app.inference.smc.method import SMC
from app.model.base import Model
from app.model.study import Study
from app.twists.build import path_sampler

TRIAL_NODES = 2000  # of a group that is run once only to compile its kernels


@torch.no_grad()
def compile_together(config: Config, model: Model, method: Method, study: Study, scores_rounds: bool) -> None:
    """`scores_rounds` says whether training will score itself, which takes the sweeps on the time grid."""
    if torch.get_num_threads() == 1 or not model.contact_rates or not config.inference.continuous:
        return
    sampled = method.divide(model, study.groups)[1] if method.searches(model) else []
    histories = (config.output.samples or config.output.report) and not ExactHistories.suits(model, study.test)
    if not sampled and not histories:
        return
    group = min(sampled or study.test, key=lambda group: (len(group.nodes) == 1, len(group.nodes)))
    if len(group.nodes) > TRIAL_NODES or not Chain(shard := Chains(model, [group], 0).shards[0]).compile_ahead(shard):
        return
    # The run would now wait for the sweeps, and only then come to these.
    sampler = method if isinstance(method, SMC) else path_sampler(config.inference)
    if not sampler.grid_suits(model, [group], step := sampler.step(model, sampled or study.test)):
        return
    batch = model.batch([group], step)
    if sampled and scores_rounds:
        compile_sweep(model, batch)
    if sampled:
        sampler.sample(model, batch, Generator(model.device))
    elif config.output.report:
        compute_guide(model, batch)
