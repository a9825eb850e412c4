"""SMC with a hand-written twist: look ahead as if each node flipped between its states at one rate."""

import pandas as pd
import torch

import app

model = app.declare(
    states=["S", "I"],
    initial={"S": 0.9, "I": 0.1},
    transitions=[
        {"jump": "S -> I", "rate": 0.05},
        {"jump": "S -> I", "rate": 0.6, "contact": "I"},
        {"jump": "I -> S", "rate": 0.3},
    ],
)
seen = pd.DataFrame({"node": list("abcabc"), "time": [1, 1, 1, 3, 3, 3], "state": list("ISSSII")})
study = app.Study.from_frames(seen, pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]}), model=model, start=0)


class Flipping(app.Twist):
    def node_terms(self, model, batch):
        potentials = model.log_potential_grid(batch).exp()  # [node, time, state]
        ahead = [torch.ones_like(potentials[:, 0])]
        for step in reversed(range(batch.num_steps)):
            later = ahead[0] * potentials[:, step + 1]
            flip = 0.3 * batch.widths[:, step, None]
            ahead.insert(0, (1 - flip) * later + flip * later.flip(-1))
        return torch.stack(ahead, dim=1).log()


posterior = app.SMC(Flipping(), particles=2000, step=0.02).posterior(model, study)
exact = app.Exact().posterior(model, study)
print(f"log-likelihood {posterior.log_likelihood:.2f}, exactly {exact.log_likelihood:.2f}; ESS {posterior.ess:.0%}")
