"""A new emission: a temperature that is normal, with a mean to be learned for each state."""

import pandas as pd
import torch
from lightning import Trainer

import app


class Temperature(app.Emission):
    def __init__(self, means):
        super().__init__()
        self.means = torch.nn.Parameter(torch.tensor(means))

    def log_prob(self, values):
        return torch.distributions.Normal(self.means, 0.4).log_prob(values[..., None])

    def sample(self, states, generator):
        return self.means[states] + 0.4 * torch.randn(states.shape, generator=generator, device=states.device)


generator = torch.Generator().manual_seed(0)
ill = (torch.rand(100, 12, generator=generator) < 0.15).cumsum(1) % 2  # 100 people, who fall ill and recover
readings = Temperature([36.8, 38.5]).sample(ill, generator).detach()
seen = pd.DataFrame(readings.numpy()).rename_axis(index="node", columns="time").stack().rename("celsius").reset_index()

jumps = [{"jump": "well -> ill", "rate": "onset"}, {"jump": "ill -> well", "rate": "recovery"}]
chain = app.declare(
    states=["well", "ill"], initial={"well": 1}, transitions=jumps, parameters={"onset": 1, "recovery": 1}
)
model = app.Model([0.85, 0.15], chain.rates, {"celsius": Temperature([37.0, 38.0])}, chain.states)
study = app.Study.from_frames(seen, model=model)

trainer = Trainer(max_epochs=20, logger=False, enable_checkpointing=False, devices=1)
trainer.fit(app.WakeSleep(model, app.Exact()), datamodule=app.StudyDataModule(study))
print(model.values())
print(app.Exact().posterior(model, study).marginals.head())
