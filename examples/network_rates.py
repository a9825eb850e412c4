"""A torch-geometric network as the rates, trained by your own Trainer on the paper's simulated epidemic."""

import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from torch_geometric.nn import GraphConv

import app


class NetworkRates(app.Rates):
    def __init__(self):
        super().__init__(num_states=3, jumps=[(0, 1), (1, 2), (2, 0)])  # S -> I -> R -> S
        self.network = GraphConv(3, 3)  # from the neighbours' states to the rate out of each state
        self.network.lin_root.weight.requires_grad_(False).zero_()  # a node's own state only picks the row

    def forward(self, occupancy, batch, steps):
        return torch.nn.functional.softplus(batch.graph.convolve(self.network, occupancy) - 1)[..., None]


seed_everything(0)
test = app.Categorical(["S", "I", "R"], [[0.998, 0.001, 0.001], [0.001, 0.998, 0.001], [0.001, 0.001, 0.998]])
model = app.Model([0.9, 0.1, 0.0], NetworkRates(), {"state": test}, states=["S", "I", "R"])
method = app.SMC(app.Guide(iterations=3), particles=8, step=0.25, sweeps=0)
module = app.WakeSleep(model, method, {"wake": {"batches": 3, "learning_rate": 0.1}})
data = app.SirsDataModule(num_nodes=8, train_series=30, test_series=10)

stopping = EarlyStopping("val/log_likelihood", mode="max", min_delta=2.0, patience=2)
trainer = Trainer(logger=CSVLogger("runs"), callbacks=[stopping], max_epochs=30, devices=1)
(before,) = trainer.test(module, datamodule=data)
trainer.fit(module, datamodule=data)
(after,) = trainer.test(module, datamodule=data)
print(f"Brier score {before['test/brier']:.3f} before training, and {after['test/brier']:.3f} after")
