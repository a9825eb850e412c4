"""From the chains' state to draws, with their notes and warnings."""

import numpy as np

from app.estimation.mcmc.draws import FEWEST_EFFECTIVE, MOST_R_HAT, Draws
from app.estimation.mcmc.priors import Priors
from app.estimation.mcmc.state import DrawState

RIVAL_PEAK, SAME_PEAK = 4.0, 0.02  # nats below the highest
PRIOR_BOUND = 0.5  # the posterior's standard deviation, as a share of the prior's
DISAGREEING = 1.1  # an R-hat


def draws_of(state: DrawState, priors: Priors) -> Draws:
    draws = Draws(priors.names, state.values, priors.notes())
    draws.warnings.extend([*_about_chains(state, draws), *_about_peaks(state), *_about_priors(priors, draws)])
    return draws


def _about_chains(state: DrawState, draws: Draws) -> list[str]:
    summary = draws.summary
    effective, r_hat = summary[["ess_bulk", "ess_tail"]].min(axis=1), summary["r_hat"]
    faults = []
    if state.warming or not state.steps:
        faults.append("the chains are still in their warm-up")
    if r_hat.max() > MOST_R_HAT:
        faults.append(f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be under {MOST_R_HAT}")
    if effective.min() < FEWEST_EFFECTIVE:
        faults.append(
            f"{effective.idxmin()} has {int(effective.min())} effective draws, and should have {FEWEST_EFFECTIVE}"
        )
    remedy = {
        "": "The run ended at training.rounds. Raise it or leave it out; resume=true goes on from here.",
        "enough": "Raise training.draws; resume=true goes on from here.",
        "budget": "The work that is allowed ran out: the chains mix slowly, or the study is very large. Raising "
        "training.draws above 1,000 allows more in proportion, and resume=true goes on from here.",
    }[state.ended]
    if state.ended == "budget" and r_hat.max() > DISAGREEING:
        remedy += " If the chains stay apart, the posterior may have several peaks, which narrower priors can rule out."
    return [f"Do not quote the posterior yet: {'; '.join(faults)}. {remedy}"] * bool(faults)


def _about_peaks(state: DrawState) -> list[str]:
    drops = [state.search["gained"] - height for height in state.search.get("heights", [])]
    if not (near := [drop for drop in drops if SAME_PEAK < drop < RIVAL_PEAK]):
        return []
    return [
        f"The posterior has another peak only {min(near):.2g} nats below the one at which the chains started, and the "
        "draws may miss it. Give priors that rule one of them out."
    ]


def _about_priors(priors: Priors, draws: Draws) -> list[str]:
    warnings, shares = [], priors.scaled(draws.values).std((0, 1)) / priors.normal[1]
    rows = zip(priors.names, draws.summary["estimate"], *priors.intervals, priors.given, shares, strict=True)
    for name, median, lower, upper, given, share in rows:
        if not lower <= median <= upper:
            kind = "prior" if given else "wide default prior"
            warnings.append(
                f"The median of {name}, {median:.3g}, lies outside the 95% interval of its {kind}, {lower:.3g} to "
                f"{upper:.3g}. Check the unit, and {'whether you believe that prior' if given else 'give it a prior'}."
            )
        elif not given and np.nan_to_num(share, nan=1.0) > PRIOR_BOUND:
            warnings.append(
                f"The data say little about {name}, so its interval depends on the wide default prior. "
                "Give it a prior of your own in model.priors."
            )
    return warnings
