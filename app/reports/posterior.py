"""What the report says about draws of the parameters."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from app.estimation.mcmc.draws import FEWEST_EFFECTIVE, MOST_R_HAT, Draws
from app.estimation.mcmc.priors import Priors
from app.reports.charts import Chart, Curve, Section, colour, trace


def posterior_section(draws: Draws, priors: Priors, most_charts: int = 24, bins: int = 60) -> Section:
    """Each parameter's posterior beside its prior."""
    means, deviations = priors.normal
    charts = []
    for at, name in enumerate(draws.names[:most_charts]):
        values = draws.values[..., at].ravel()
        counts, edges = np.histogram(values, bins, tuple(np.quantile(values, (0.002, 0.995))))
        middles = (edges[1:] + edges[:-1]) / 2
        widths = np.diff(edges)
        posterior = gaussian_filter1d(counts / len(values) / widths, 1.5)
        prior = np.diff(ndtr((priors.scaled(edges[:, None]) - means) / deviations)[:, at]) / widths
        curves = [Curve("line", middles, posterior, colour(6)), Curve("dashed", middles, prior)]
        charts.append(Chart(name, "value", curves, from_zero=True))
    rows = [
        [name, lower, upper, "" if given else "wide default"]
        for name, lower, upper, given in zip(priors.names, *priors.intervals, priors.given, strict=True)
    ]
    text = (
        "Each parameter's posterior density, and dashed its prior's. Where the two are alike, the data add little. "
        "The table has the priors' 95% intervals."
    )
    return Section("Priors and posteriors", text, charts, ("name", "prior from", "to", ""), rows)


def chains_section(draws: Draws, most_charts: int = 24) -> Section:
    """The chains' traces and diagnostics."""
    charts = [
        Chart(name, "draw", [trace(own[:, at], colour(n)) for n, own in enumerate(draws.values)])
        for at, name in enumerate(draws.names[:most_charts])
    ]
    figures = draws.summary[["r_hat", "ess_bulk", "ess_tail"]]
    rows = [[name, round(r_hat, 3), int(bulk), int(tail)] for name, r_hat, bulk, tail in figures.itertuples()]
    text = (
        f"The {len(draws.values)} chains should overlap throughout, with an R-hat under {MOST_R_HAT} and at least "
        f"{FEWEST_EFFECTIVE} effective draws."
    )
    return Section("The chains", text, charts, ("name", "R-hat", "effective draws", "in the tails"), rows)
