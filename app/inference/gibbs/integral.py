"""The log-likelihood by thermodynamic integration (Gelman and Meng, 1998).

At an inverse temperature `beta` of 0 every node feels its mean pressure, so the nodes are independent and the
likelihood is exact. The rest is the integral of the mean score as `beta` rises to 1.

Half the chains go up and half come down, a little with each sweep. They lag in opposite directions, which cancels,
and the gap between them shows what does not.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from app.inference.gibbs.chains import Chains, Schedule, unweighted
from app.inference.gibbs.shard import BaseShard
from app.model.study import count_nodes

# Stretches of the inverse temperature's log odds. Results that are very unlikely only give way when it is very near 1.
EDGES = np.array([-13, -10, -8, *np.arange(-6.5, 8, 1.0), 9, 11, 13, 15, 17, 20, 23, 26])


@dataclass(frozen=True)
class IntegralSettings:
    """Errors are in nats. Work is in the units of `Chains.work`, and the effort scales it."""

    pieces: int = 12  # of time, with a reference pressure each. The visits cut it too, and count among them
    fewest_pieces: int = 4
    least_share: float = 0.003  # for the faint pressure that every reference has: see `Shard.faint_pressure`
    least_seeds: float = 0.005
    pilot_sweeps: int = 16
    first_sweeps: int = 96
    most_sweeps: int = 200_000
    most_stages: int = 4
    alike: int = 3  # a pass with no sign of lag is averaged with a later one, unless that is so many times as long
    fine_error: float = 0.02  # aimed at as far as the usual work goes
    usual_work: float = 6e8
    useful_error: float = 0.55  # and as far as the most work does
    most_work: float = 4e10
    error_per_root_node: float = 0.012
    quadrature_error: float = 0.01  # which no scatter shows: a stretch with little noise gets few sweeps
    unexplained_for: float = 20  # in the log odds: about so long has a jump had no cause, if it has none at the end
    left_by_step: float = 0.2  # the share of a time step's correction that counts as an error
    understated: float = 1.3  # against the exact solver, errors scatter so much wider than the chains, for all lag


@dataclass(frozen=True)
class Integral:
    """An estimate of the log-likelihood."""

    log_likelihood: Float[np.ndarray, " group"]
    error: float  # the standard error of the sum


@dataclass(frozen=True)
class _Passes:
    sweeps: int
    sums: list[Float[np.ndarray, " node"]]  # of each shard
    noise: float

    def after(self, earlier: "_Passes | None", alike: int) -> "_Passes":
        """Weighted by length. Weights from the noise that was seen would understate it."""
        if earlier is None or self.sweeps > alike * earlier.sweeps:
            return self
        share = self.sweeps / (sweeps := self.sweeps + earlier.sweeps)
        sums = [share * own + (1 - share) * other for own, other in zip(self.sums, earlier.sums, strict=True)]
        return _Passes(sweeps, sums, math.hypot(share * self.noise, (1 - share) * earlier.noise))


def integrate(
    chains: Chains, effort: float = 1.0, share: float = 1.0, settings: IntegralSettings = IntegralSettings()
) -> Integral:
    """The chains must hold posterior paths, and serve for nothing after. Their groups get `share` of the work."""
    if not chains.interacts:
        return Integral(np.array(chains.in_order(_independent(chains, np.ones(1)))), 0.0)
    span, visits = np.median([(group.end - group.start, len(group.visit_times)) for group in chains.groups], axis=0)
    chains.regrid(max(span, 1e-300) / max(settings.pieces - visits, settings.fewest_pieces))
    begun = chains.work
    burn_in, pilot = (0, settings.pilot_sweeps // 4) if chains.huge else (2, settings.pilot_sweeps)
    lags = []
    for shard, statistics in zip(chains.shards, chains.sweep(burn_in, pilot), strict=True):
        shard.refer_to(statistics, settings.least_share, settings.least_seeds)
        lags.append(shard.lag(statistics))
    per_work = effort * share * (burn_in + pilot) / (chains.work - begun)  # sweeps of each chain
    large = settings.error_per_root_node * math.sqrt(count_nodes(chains.groups))
    aims = np.array(
        [max(settings.fine_error, large / 4), max(settings.useful_error * math.sqrt(share), large)]
    ) / math.sqrt(effort)
    affordable = per_work * np.array([settings.usual_work, settings.most_work])
    if chains.huge and affordable.max() < len(EDGES):  # even the shortest pass costs twice the most work
        chains.keep(2)
    rising = np.arange(chains.count) % 2 == 0
    posterior = [[each.held() for each in own] for own in chains.chains]
    base = [start + own.mean(0) for start, own in zip(_independent(chains, rising), lags, strict=True)]
    clusters = [_clusters(shard) for shard in chains.shards]
    shares = np.diff(np.arcsin(np.sqrt(expit(EDGES))))
    total = 1.0 if chains.huge else float(settings.first_sweeps)
    kept = None
    for stage in range(settings.most_stages):
        sweeps = 2 * np.ceil(total * shares / shares.sum() / 2).astype(int).clip(min=1)
        sums, stretches = _traverse(chains, sweeps, rising)
        by_cluster = np.hstack([each @ own for each, own in zip(sums, clusters, strict=True) if len(each) > 1])
        noise, lag = _errors(stretches, by_cluster, rising)
        # The jumps that only the reference explains, at the tightest coupling. Each loses a nat for each unit of odds.
        stranded = np.abs(stretches[-1]) / (EDGES[-1] - EDGES[-2])
        bias = math.hypot(lag, settings.quadrature_error)
        whole = _Passes(sweeps.sum(), [own.mean(0) for own in sums], noise)
        if clean := lag == 0 and stranded.max() <= 0.5:
            whole = whole.after(kept, settings.alike)
        needed = whole.sweeps * (math.hypot(whole.noise, bias) / aims) ** 2
        kept = whole if clean else None
        affordable -= sweeps.sum()
        total = min(np.minimum(needed, affordable).max(), settings.most_sweeps)
        if stranded.max() > 0.5:
            total = max(total, min(4 * sweeps.sum(), affordable.max()))
        if total < 1.6 * whole.sweeps:
            break
        if clean and total < (1 + settings.alike) * whole.sweeps:
            total = max(total - whole.sweeps, sweeps.sum())
        # A short pass overstates the error, for its chains lag. A longer one first says how much is really needed.
        total = total / 6 if total > 15 * sweeps.sum() and stage == 0 else total
        # Sweeps are best spent in proportion to each stretch's deviation in one sweep.
        shares = np.sqrt(uniform_filter1d(stretches.var(1) * sweeps, 3).clip(min=0)) + 1e-300
        shares += 0.1 * shares.mean()
        for number in np.flatnonzero(rising & (stranded > 0.5)):  # it cannot come down from there
            for own, paths in zip(chains.chains, posterior, strict=True):
                if len(own) > 1:
                    own[number].place(*paths[number])
        rising = ~rising
    found = [start + shard.by_group(own) for start, shard, own in zip(base, chains.shards, whole.sums, strict=True)]
    error = math.hypot(whole.noise, bias, settings.unexplained_for * stranded.mean())
    shifts = sum(own.sum(1) for own in lags) + np.zeros(1)
    error = math.hypot(error, shifts.std() / math.sqrt(len(shifts)), settings.left_by_step * shifts.mean())
    return Integral(np.array(chains.in_order(found)), settings.understated * error)


def _independent(chains: Chains, chosen: np.ndarray) -> list[Float[np.ndarray, " group"]]:
    """The log-likelihood at a `beta` of 0, which the chosen chains then hold paths of."""
    chains.load(exactly=True)
    statistics = chains.run([unweighted(np.zeros(int(each))) for each in chosen])
    chains.load()
    return [
        shard.by_group(own[0].evidence) + shard.log_scales for shard, own in zip(chains.shards, statistics, strict=True)
    ]


def _traverse(
    chains: Chains, sweeps: np.ndarray, rising: np.ndarray
) -> tuple[list[Float[np.ndarray, "chain node"]], Float[np.ndarray, "stretch chain"]]:
    """Each chain's integral: by node for each shard, and by stretch."""
    betas, weights = np.hstack([_stretch(index, count) for index, count in enumerate(sweeps)])
    orders = [slice(None, None, 1 if up else -1) for up in rising]
    statistics = chains.run([(betas[order], weights[order]) for order in orders], scores=True)
    traces = [
        [each.trace[order] for each, order in zip(own, orders, strict=True)] for own in chains.chains if len(own) > 1
    ]
    stretches = np.add.reduceat(np.sum(traces, 0).T, sweeps.cumsum() - sweeps)
    return [np.array([each.beta_gradient for each in own]) for own in statistics], stretches


def _stretch(index: int, sweeps: int) -> Schedule:
    """Gauss's rule of two points, repeated. Where the paths are all but known, no noise hides a cruder rule's error."""
    edges, width = np.linspace(EDGES[index], EDGES[index + 1], sweeps // 2, endpoint=False, retstep=True)
    odds = (edges[:, None] + width * (0.5 + np.array([-0.5, 0.5]) / math.sqrt(3))).ravel()
    weights = width / 2 * expit(odds) * expit(-odds)
    weights[0] += expit(EDGES[0]) * (index == 0)
    return expit(odds), weights


def _errors(
    stretches: Float[np.ndarray, "stretch chain"], clusters: Float[np.ndarray, "chain cluster"], rising: np.ndarray
) -> tuple[float, float]:
    """That of noise, and that of lag.

    Few chains give a poor variance. Stretches, or else clusters of nodes, are nearly independent, and give more.
    """

    def variance(values: Float[np.ndarray, "shard chain"]) -> float:
        return float(values[:, rising].var(1, ddof=1).sum() + values[:, ~rising].var(1, ddof=1).sum()) / 2

    totals = stretches.sum(0)
    if len(rising) > 2:
        of_one = max(variance(stretches), variance(clusters.T), variance(totals[None]) / 2)
    else:  # a lag that the clusters share is no part of this
        of_one = clusters.shape[1] * float(np.diff(clusters, axis=0).var(ddof=1)) / 2
    # Chains that keep up with the inverse temperature end up apart by their own variance. Half of any more may be bias.
    gap = max(abs(totals[~rising].mean() - totals[rising].mean()) - of_one - math.sqrt(of_one), 0.0)
    return math.sqrt(of_one / len(rising)), gap / 2


def _clusters(shard: BaseShard, most: int = 64) -> sparse.csr_array:
    """[node, cluster]: runs of nodes in an order that keeps neighbours, and so whole small groups, together."""
    nodes = len(shard.group)
    order = sparse.csgraph.reverse_cuthill_mckee(shard.adjacency(), symmetric_mode=True)
    return sparse.csr_array((np.ones(nodes), (order, np.arange(nodes) * min(most, nodes // 16 + 1) // nodes)))
