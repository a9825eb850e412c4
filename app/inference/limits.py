"""Sizes that the methods on a time grid refuse before any work is done."""

from app.errors import InputError
from app.inference.options import InferenceOptions
from app.model.contact_rates import ContactRates
from app.model.study import Group
from app.model.system import LatentSystem

MOST_STEPS = 100_000
# Bytes. A group is never split, so the largest one sets the memory that a run cannot do without.
PER_STATE, PER_PARTICLE, PER_WEIGHT, PER_LINK = 32, 64, 16, 100
PER_CHAIN, PER_PRESSURE = 4, 128  # of the Gibbs sweeps


def bytes_per_site(system: LatentSystem, options: InferenceOptions) -> int:
    """The memory of one node at one time."""
    total = _particles(options) + PER_STATE * system.rates.num_states
    if isinstance(system.rates, ContactRates) and options.num_sweeps and options.method != "mean-field":
        total += PER_CHAIN * options.chains + PER_PRESSURE * len(system.rates.channels)
    return total


def _particles(options: InferenceOptions) -> int:
    return 1 if options.method == "mean-field" else options.num_particles


def check_grid(system: LatentSystem, groups: list[Group], options: InferenceOptions, step: float) -> None:
    chain, particles = system.rates.longest_chain, _particles(options)
    for group in groups:
        changes = 0 if group.is_plain else len(group.changes)
        marked = max(chain * (len(group.visit_times) - 1), len(group.report_times) - 1, changes)
        steps = max((group.end - group.start) / step, marked)
        coarser = "Raise inference.step, or bring data.start and data.end closer"
        if steps == marked:
            coarser = "Round the times of results and edges so that nodes share them, or raise output.every"
        if steps > MOST_STEPS:
            raise InputError(
                f"The time grid would have {steps:,.0f} steps, over the limit of {MOST_STEPS:,}. {coarser}."
            )
        nodes, links = len(group.nodes), len(group.edge_weight) if group.links is None else group.links.index.shape[1]
        per_step = nodes * bytes_per_site(system, options) + PER_WEIGHT * particles
        needed = (steps * per_step + PER_PARTICLE * nodes * particles + links * (PER_LINK + 4 * changes)) / 2**30
        if needed > options.memory:
            raise InputError(
                f"Series {group.series}, the group of node {group.nodes[0]}: {nodes:,} nodes, {steps:,.0f} steps and "
                f"{particles:,} particles need at least {needed:,.1f} GiB, and inference.memory is {options.memory:g}. "
                f"{coarser}; or lower inference.particles; or raise inference.memory."
            )
