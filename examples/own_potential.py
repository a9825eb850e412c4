"""An epidemic that is seen only through noisy counts of the infected, with a twist that learns to foresee them."""

import networkx as nx
import pandas as pd
import torch
from lightning import Trainer
from torch import Generator, Tensor

import app


class NoisyCount(app.Potential):
    """The number of infected nodes, with a normal error."""

    def __init__(self, error: float = 1.0) -> None:
        super().__init__()
        self.error = error

    def log_prob(self, values: Tensor, occupancy: Tensor, batch: app.Batch) -> Tensor:
        return torch.distributions.Normal(batch.graph.pool(occupancy[..., 1]), self.error).log_prob(values)

    def sample(self, occupancy: Tensor, batch: app.Batch, generator: Generator) -> Tensor:
        count = batch.graph.pool(occupancy[..., 1])
        return count + self.error * torch.randn(count.shape, generator=generator, device=count.device)


if __name__ == "__main__":
    model = app.declare("sirs", potentials={"ill": NoisyCount()}, parameters={"alpha0": 0.05, "alpha1": 0.5})
    first = pd.DataFrame({"node": [0], "time": [0], "state": ["I"]})
    counts = pd.DataFrame({"time": [2, 4, 6], "ill": [4.2, 1.1, 2.9]})
    study = app.Study.from_frames(first, nx.cycle_graph(6), counts=counts, model=model)

    method = app.SMC(app.TwistNet(model, study, width=8), step=0.1, particles=500)
    module = app.WakeSleep(model, method, {"rounds": 1, "warmup": 4, "wake": {"batches": 0}})
    Trainer(logger=False, enable_checkpointing=False, max_epochs=1, devices=1).fit(
        module, datamodule=app.StudyDataModule(study, validation=0)
    )
    print("exact", app.Exact().posterior(model, study).log_likelihood)
    print("SMC  ", method.posterior(model, study).log_likelihood)
