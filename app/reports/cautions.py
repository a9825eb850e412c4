"""Plain warnings about a run. Each names what is wrong and what to do."""

import numpy as np

from app.estimation.intervals import UNSETTLED, Interval
from app.estimation.newton import MaximumLikelihoodState
from app.inference.posterior import GroupPosterior, Posterior

SHORT = 0.3  # nats from the peak
DISAGREEING = 0.2  # a standard error of a marginal; one chain of four that stays apart gives 0.25
UNUSABLE = 1.0  # nats of spread in one run's weights, at which benchmarks.scale finds a true spread of about three
OBSTACLES = {
    None: "with rates of your own, only inference.method=exact can follow a profile",
    "noise": "the sampler was too noisy to follow its profile, which a higher output.effort may mend",
    "work": "its profile used up its budget, which output.effort raises",
}


def about_intervals(
    intervals: dict[str, Interval], shortfall: float, effort_key: str, noisy: float = 0.09
) -> list[str]:
    """`noisy` is a Monte Carlo error of a width, as a share of it."""
    warnings = []
    if names := ", ".join(name for name, each in intervals.items() if each.state == "unidentified"):
        warnings.append(
            f"The data cannot identify {names}: with the other parameters refitted, any value fits about as well. "
            "Do not quote the estimate. Hold a parameter fixed, drop a term, or add data."
        )
    for name, each in intervals.items():
        if each.higher and each.higher.height > UNSETTLED:
            warnings.append(
                f"The fit has not settled on the highest peak: another value of {name} fits {each.higher.height:.2g} "
                "nats better. Use training.optimizer=newton and leave training.rounds out, or raise training.starts."
            )
        elif each.state == "one-sided":
            warnings.append(
                f"The data limit {name} on one side only: every value from {each.lower:.3g} to {each.upper:.3g} fits "
                "about as well. Quote that interval, which is by profile likelihood, and not the estimate."
            )
    rough = {name: each for name, each in intervals.items() if each.obstacle or each.state == "unresolved"}
    for obstacle, cause in OBSTACLES.items():
        if names := ", ".join(name for name, each in rough.items() if each.obstacle == obstacle):
            cause = "the fit stopped short of the peak" if shortfall >= UNSETTLED else cause
            warnings.append(f"The interval of {names} is wide, and only rough: {cause}.")
    if names := ", ".join(name for name, each in intervals.items() if each.dragged):
        warnings.append(
            f"The likelihood has a long, bent ridge, on which {names} trades off with a parameter that the data hardly "
            "limit. The sampler follows it only roughly, so the intervals of both may be too narrow by a third or "
            "more. Hold one of them fixed, or use inference.method=exact if the groups are small."
        )
    if names := ", ".join(name for name, each in intervals.items() if each.error > noisy):
        warnings.append(
            f"The width of the interval of {names} has a Monte Carlo error of up to "
            f"{max(each.error for each in intervals.values()):.0%}: the sampler mixes slowly, or the likelihood falls "
            f"slowly there. Raise {effort_key}."
        )
    return warnings


def about_search(search: MaximumLikelihoodState, shortfall: float) -> list[str]:
    """For one that was cut short, or ran out of work."""
    run = search.run
    if not search.settled:
        return _unsettled(
            shortfall, SHORT / 10, "Raise training.rounds or leave it out; resume=true goes on from here."
        )
    if run.ended != "budget" or run.information is None:
        return []
    if (missed := run.promised + run.information.principal().loss) <= SHORT:
        return []
    return [
        f"The fit used up its budget of sweeps, and may be {missed:.2g} nats short of the peak: the sampler mixes "
        "slowly here, or the study is very large. Raise inference.effort."
    ]


def about_peaks(search: MaximumLikelihoodState) -> list[str]:
    """A note, for the highest was taken."""
    lower = [search.gained - height for height in search.heights if 1 < search.gained - height < np.inf]
    if search.gained > 0:
        return [
            f"The climb from the given start ended {search.gained:.3g} nats below the peak that is reported, which is "
            f"the best of {len(search.heights)} climbs. Check that the states still mean what you intend. "
            "training.starts sets the number of climbs."
        ]
    if not lower:
        return []
    return [
        f"The likelihood has several peaks: {len(lower)} of {len(search.heights)} climbs ended {min(lower):.3g} nats "
        "or more below the one reported. training.starts sets the number of climbs."
    ]


def about_gradient_steps(shortfall: float) -> list[str]:
    """For a fit that ended `shortfall` nats below the peak."""
    remedy = "Gradient steps crawl along ridges. Raise training.rounds, or use training.optimizer=newton."
    return _unsettled(shortfall, SHORT, remedy)


def about_sweeps(posteriors: Posterior) -> list[str]:
    """For chains that disagree, and a noisy likelihood."""
    warnings = []
    worst = max(posteriors, key=lambda each: each.marginal_error)
    if worst.marginal_error > DISAGREEING:
        warnings.append(
            f"The Gibbs chains disagree: a marginal has a standard error of {worst.marginal_error:.2f} "
            f"({_where(worst)}). They mix slowly there. "
            "Raise inference.effort."
        )
    if (error := posteriors.log_likelihood_error or 0.0) > UNUSABLE:
        warnings.append(
            f"The log-likelihood has a Monte Carlo error of {error:.2g} nats, so small differences between models mean "
            "nothing. Four times the inference.effort halves it."
        )
    return warnings


def about_marginals(posteriors: Posterior, rough: float = 0.05) -> list[str]:
    """A note, where the chains' error matters for single nodes but is too small for `about_sweeps`."""
    worst = max(posteriors, key=lambda each: each.marginal_error)
    if not rough < worst.marginal_error <= DISAGREEING:
        return []
    return [
        f"Some single marginals are rough: the largest Monte Carlo error is {worst.marginal_error:.2f} "
        f"({_where(worst)}), and a few may be off by two or "
        "three times that. Shares over many nodes are far closer. Raise inference.effort to judge single nodes."
    ]


def _where(posterior: GroupPosterior) -> str:
    return f"series {posterior.group.series}, in the group of node {posterior.group.nodes[0]}"


def _unsettled(shortfall: float, allowed: float, remedy: str) -> list[str]:
    if shortfall <= allowed:
        return []
    distance = "" if np.isnan(shortfall) else f": the likelihood's peak lies at least {shortfall:.2g} nats higher"
    return [f"The fit has not settled{distance}. {remedy}"]


def about_drift(traces: dict[str, np.ndarray], drift: float = 0.1) -> list[str]:
    """For a fit whose distance from the peak is unknown. `traces` hold each estimate after each wake batch."""
    earlier = {name: trace[max(0, 2 * len(trace) // 3 - 1)] for name, trace in traces.items()}
    names = [name for name, value in earlier.items() if abs(traces[name][-1] - value) > drift * abs(value)]
    if not names:
        return []
    return [
        f"The fit may not have settled: {', '.join(names)} moved by over {drift:.0%} in its last third. "
        "Raise training.rounds; resume=true goes on from here."
    ]


def about_spread(posteriors: list[GroupPosterior], particles: int, resample_below: float) -> list[str]:
    """For particles that collapse. The mean ESS hides that, for they are resampled, and stay even until a visit."""
    spreads = np.zeros(len(posteriors))  # as one run's weights show them; the true ones are often larger
    for at, each in enumerate(posteriors):
        if each.ess_over_time is not None:
            *earlier, last = each.ess_over_time[:, 1]
            shares = np.array([*(share for share in earlier if share < resample_below), last])
            spreads[at] = np.sqrt(max((1 / shares - 1).sum() / particles, 0))
    if spreads.max() <= UNUSABLE:
        return []
    return [
        f"The particles collapsed in {(spreads > UNUSABLE).sum():,} of {len(spreads):,} groups (worst: "
        f"{_where(posteriors[spreads.argmax()])}). The log-likelihood is too low and too noisy to compare models by, "
        "and the marginals may be too sure. Raise inference.particles, or use inference.method=auto."
    ]


def about_step(step: float, rate: float, coarse: float = 0.25) -> list[str]:
    """For over `coarse` jumps in a step. Rates come out biased by about half of that."""
    if step * rate <= coarse:
        return []
    return [
        f"The time step, {step:.3g}, is too coarse for these rates: the fastest state lasts about {1 / rate:.3g}, so "
        f"stays come out about {step * rate / 2:.0%} too long and rates are biased. "
        f"Set inference.step={0.05 / rate:.1g} or less."
    ]


def about_early_stopping(gains: np.ndarray | None) -> list[str]:
    """`gains` are those of the held-out series, round by round."""
    if gains is None:
        return ["No series could be held out, so nothing checked the network for overfitting. Give five or more."]
    if gains.max() <= 0:
        return ["The network never improved on its start for the held-out series. The data may be too few for it."]
    return ["The held-out series were still gaining when training ended. Raise training.rounds."] * bool(
        gains[-1] > gains[:-1].max(initial=0) + 1
    )
