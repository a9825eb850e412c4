"""Plain warnings about a run. Each names what is wrong and what to do."""

import numpy as np

from app.inference.intervals import Interval
from app.inference.posterior import GroupPosterior

UNSETTLED_EXACT, UNSETTLED = 0.1, 1.0  # standard errors from the peak
DRIFT = 0.1  # of an estimate, over the last third of a fit
NOISY = 0.2  # of an interval's width
COARSE = 0.25  # jumps per step; rates come out biased by about half of this
UNUSABLE = 1.0  # nats of `least_spread`, at which benchmarks.scale finds a true spread of about three
FEW_PARTICLES, OFTEN = 2.0, 0.25  # effective particles, and the share of a group's visits


def about_intervals(intervals: dict[str, Interval], estimates: dict[str, float], exact: bool) -> list[str]:
    warnings = []
    if names := [name for name, each in intervals.items() if each.state == "unidentified"]:
        sampled = "" if exact else " If more posterior paths might show a curvature, raise output.effort."
        warnings.append(
            f"The data cannot identify {', '.join(names)}: very different values fit about as well, or the fit "
            "stopped short of a peak. Do not quote the estimate. Hold a parameter fixed, drop a term, or add data."
            + sampled
        )
    for name, each in intervals.items():
        if each.state == "boundary":
            edge = min(each.lower, each.upper, key=lambda end: abs(end - estimates[name]))
            edge = each.lower if each.lower == 0 else edge
            warnings.append(
                f"{name} sits on its boundary: {edge:g} fits as well as the estimate. Its interval is one-sided and "
                f"holds the other parameters fixed, so it may be too short. Consider writing {edge:g} in its place."
            )
    offsets = {name: each.offset for name, each in intervals.items()}
    worst = max(offsets, key=lambda name: offsets[name])
    if offsets[worst] > (UNSETTLED_EXACT if exact else UNSETTLED):
        warnings.append(
            f"The fit has not settled: the likelihood's peak lies about {offsets[worst]:.2g} standard errors from "
            f"the estimate of {worst}. Raise training.rounds; resume=true goes on from here."
        )
    if names := [name for name, each in intervals.items() if each.error > NOISY]:
        warnings.append(
            f"The width of the interval of {', '.join(names)} has a Monte Carlo error of up to "
            f"{max(each.error for each in intervals.values()):.0%}. Raise output.effort."
        )
    return warnings


def about_drift(traces: dict[str, np.ndarray]) -> list[str]:
    """For a fit whose distance from the peak is unknown. `traces` hold each estimate after each wake batch."""
    earlier = {name: trace[max(0, 2 * len(trace) // 3 - 1)] for name, trace in traces.items()}
    names = [name for name, value in earlier.items() if abs(traces[name][-1] - value) > DRIFT * abs(value)]
    if not names:
        return []
    return [
        f"The fit may not have settled: {', '.join(names)} moved by over {DRIFT:.0%} in its last third. "
        "Raise training.rounds; resume=true goes on from here."
    ]


def about_particles(posteriors: list[GroupPosterior], particles: int) -> list[str]:
    """The mean ESS hides a collapse, because the particles are resampled and stay even until the next visit."""
    collapsed = [
        each.group
        for each in posteriors
        if each.ess_over_time is not None
        and (each.ess_over_time[:, 1] * particles < FEW_PARTICLES).sum() > OFTEN * len(each.group.visit_times)
    ]
    if not collapsed:
        return []
    return [
        f"The particles collapsed in {len(collapsed):,} of {len(posteriors):,} groups (first: series "
        f"{collapsed[0].series}, with node {collapsed[0].nodes[0]}): time and again fewer than {FEW_PARTICLES:g} "
        "carried the weight. The log-likelihood is too low there, and the marginals may be too sure. "
        "Raise inference.particles, or use a method with the guide."
    ]


def least_spread(posterior: GroupPosterior, particles: int, resample_below: float) -> float:
    """The standard deviation of the log-likelihood that one run's weights show. The true one is often larger."""
    if posterior.ess_over_time is None:
        return 0.0
    *earlier, last = posterior.ess_over_time[:, 1]
    shares = np.array([*(share for share in earlier if share < resample_below), last])
    return float(np.sqrt(max((1 / shares - 1).sum() / particles, 0)))


def about_spread(posteriors: list[GroupPosterior], particles: int, resample_below: float) -> list[str]:
    spreads = np.array([least_spread(each, particles, resample_below) for each in posteriors])
    if spreads.max() <= UNUSABLE:
        return []
    worst = posteriors[spreads.argmax()].group
    return [
        f"The log-likelihood is too noisy to compare models by: in {(spreads > UNUSABLE).sum():,} of {len(spreads):,} "
        f"groups it may spread by several nats or more, and is biased low (worst: series {worst.series}, with "
        f"{len(worst.nodes):,} connected nodes). Raise inference.particles. Gibbs sweeps keep the marginals usable."
    ]


def about_step(step: float, rate: float) -> list[str]:
    if step * rate <= COARSE:
        return []
    return [
        f"The time step, {step:.3g}, is too coarse for these rates: the fastest state lasts about {1 / rate:.3g}, so "
        f"stays come out about {step * rate / 2:.0%} too long and rates are biased. "
        f"Set inference.step={0.05 / rate:.1g} or less."
    ]
