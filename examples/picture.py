"""Draw the README's picture: a simulated epidemic, what was seen of it, and what is inferred from that."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import app

study = app.SirsDataModule(32, train_series=2, test_series=1).study
model = app.declare("sirs", parameters=study.true_parameters)
posterior = app.SMC(app.Guide()).posterior(model, study)
largest = max(posterior, key=lambda each: len(each.group.nodes))
group, infected = largest.group, 1
truth, seen = group.truth == infected, group.results[..., 0]
rank = np.where(truth.any(0), truth.argmax(0), len(truth)).argsort().argsort()  # by the time of first infection

figure = Figure(figsize=(9, 2.8), layout="constrained")
left, middle, right = figure.subplots(1, 3, sharex=True, sharey=True)
for shown, label, colour in ((seen == infected, "infected", "#67000d"), (seen % 2 == 0, "not infected", "#b0b0b0")):
    visit, node = shown.nonzero()
    left.scatter(group.visit_times[visit], rank[node], s=9, marker="s", color=colour, linewidths=0, label=label)
for axes, values in ((right, truth), (middle, largest.marginals[..., infected])):
    mesh = axes.pcolormesh(group.report_times, np.arange(len(rank)), values.T[rank.argsort()], cmap="Reds", clim=(0, 1))
for axes, title in ((left, "Observed"), (middle, "Inferred"), (right, "Hidden truth")):
    axes.set(title=title, xlabel="time", yticks=[])
left.set_ylabel("node")
figure.legend(loc="outside lower left", ncols=2, frameon=False, markerscale=2)
figure.colorbar(mesh, ax=right, label="probability of infection")
figure.savefig(Path(__file__).parents[1] / "docs" / "epidemic.png", dpi=110)
