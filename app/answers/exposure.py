"""The recorded jumps of a study, beside the number that its rates lead one to expect.

Along a history, a count of jumps minus its integrated hazard has mean 0, and the integral is its variance. If the
model is right, a history from the posterior is as good as the true one. The integrals are taken at random times.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from app.answers.causes import Hazards
from app.answers.stays import ROUNDING, Stays

LEEWAY = 1e-4  # of a bin: rounding may put a jump just past its edge


class Expected(NamedTuple):
    """Means over the histories, in bins that hold their upper edge."""

    source: int
    target: int
    by_stay: bool  # binned by the time spent in the state, and not by the study's
    edges: Float[np.ndarray, " edge"]
    observed: Float[np.ndarray, " bin"]
    expected: Float[np.ndarray, " bin"]
    noise: Float[np.ndarray, " bin"]  # the Monte Carlo variance of `expected`


def recorded_jumps(
    hazards: Hazards,
    stays: Stays,
    most_probes: int = 40_000,
    probed_links: float = 3e6,
    most_bins: int = 24,
    fewest_in_bin: int = 6,
) -> Iterator[Expected]:
    """A jump out of a state with stages is left out: its hazard depends on the stage, which `stays` do not show."""
    from matplotlib.ticker import MaxNLocator  # slow to import

    node_index = stays.node_index
    declaration = hazards.rates.declaration
    until = np.concatenate([group.record.until for group in node_index.groups if group.record])
    probes = int(min(most_probes, probed_links * node_index.size / (1 + len(hazards.source))))
    for source, target in declaration.jumps:
        if target not in declaration.recorded or source in dict(declaration.stages):
            continue
        stay = np.flatnonzero(stays.state == source)
        node = stays.node[stay]
        since = np.maximum(stays.start[stay], node_index.entry[node])
        limit = np.minimum(until[node, target], node_index.exit[node])
        ends = stays.end[stay]
        jumped = ends <= limit + ROUNDING * np.abs(limit.clip(min=0))
        jumped[jumped] = stays.state[stay[jumped] + 1] == target
        lengths = (np.minimum(ends, limit) - since).clip(min=0)
        if not lengths.any() or not jumped.any():
            continue
        marks = (np.arange(probes) + hazards.rng.random(probes)) / probes * lengths.sum()
        probed = np.searchsorted(lengths.cumsum(), marks).clip(max=len(stay) - 1)
        times = since[probed] + lengths[probed] * (1 - hazards.rng.random(probes))
        found = hazards.at(stays, stay[probed], times, np.full(probes, target))
        weights = np.bincount(found.jump, found.probability, probes) * lengths.sum() / probes / stays.samples
        for by_stay in (False,) if (source, target) in declaration.contact_jumps else (False, True):
            # A first stay began before the study, so its length is counted from the node's entry.
            zero = since if by_stay else 0 * since
            seen = (ends - zero)[jumped]
            at = times - zero[probed]
            # Round edges, which are whole numbers if the jumps are dated to whole days.
            whole = np.allclose(seen, seen.round(), rtol=0, atol=LEEWAY)
            bins = int(np.clip(len(seen) / stays.samples / fewest_in_bin, 2, most_bins))
            both = np.append(seen, at)
            edges = np.array(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole).tick_values(both.min(), both.max()))
            inner = edges[1:-1] + LEEWAY * (edges[1] - edges[0])
            observed, expected, noise = (
                np.bincount(np.searchsorted(inner, values), each, len(edges) - 1)
                for values, each in ((seen, None), (at, weights), (at, weights**2))
            )
            yield Expected(source, target, by_stay, edges, observed / stays.samples, expected, noise)
