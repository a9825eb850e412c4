"""Recorded jumps that share a time, as dates known only to the day do."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from app.common.text import counted, rows_named
from app.model.declaration import Declaration, layers_in
from app.model.record import UNKNOWN, Record, repeats_before
from app.model.study import Group
from datamodules.study.events import Jumps
from datamodules.study.results import no_results

INSTANT = 1e-11  # of the largest time: enough to give two jumps an order, and too little to change a likelihood
TIED = 50  # instants, within which jumps were given as one time


@dataclass(frozen=True)
class Reach:
    """Whether each state leads to each other one."""

    at_once: Bool[np.ndarray, "state state"]  # by one jump, out of a state with no stages
    unseen: Bool[np.ndarray, "state state"]  # by any number of jumps that are not recorded
    next_seen: Bool[np.ndarray, "state state"]  # by those, and then one more

    @classmethod
    def of(cls, declaration: Declaration) -> "Reach":
        count = len(declaration.states)
        jumps = np.zeros((count, count), dtype=bool)
        for term in declaration.terms:
            jumps[term.source, term.target] = True
        hidden = jumps & ~np.isin(np.arange(count), declaration.recorded)
        unseen = np.linalg.matrix_power(hidden | np.eye(count, dtype=bool), count)
        plain = ~np.isin(np.arange(count), [state for state, _ in declaration.stages])
        return cls(jumps & plain[:, None], unseen, unseen @ jumps)


def in_order(
    jumps: Jumps,
    entry: Float[np.ndarray, " member"],
    can_start: Bool[np.ndarray, "member state"],
    reach: Reach,
    instant: float,
    notes: list[str],
) -> tuple[Jumps, Int[np.ndarray, " member"]]:
    """Give each of a node's jumps a time of its own, after its entry. Also returns the states that nodes enter in."""
    jumps = jumps.among(np.lexsort((jumps.times, jumps.owners)))
    owners, given, times, first = jumps.owners, jumps.times, jumps.times.copy(), np.full(len(entry), UNKNOWN)
    firsts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(given, prepend=np.nan) != 0))
    sizes, order, parted = np.diff(firsts, append=len(owners)), np.arange(len(owners)), list[int]()
    resolution = min(np.diff(np.unique(np.append(given, entry))).min(initial=1.0), 1.0)
    for at, size in zip(
        *(part[(sizes > 1) | (given == entry[owners])[firsts]] for part in (firsts, sizes)), strict=True
    ):
        member, opens, tied = owners[at], given[at] == entry[owners[at]], list(range(at, at + size))
        follows = at > 0 and owners[at - 1] == member
        held = np.eye(len(reach.unseen), dtype=bool)[jumps.states[order[at - 1]]] if follows else can_start[member]
        gaps = []
        for place in range(at, at + size):
            starts = opens and place == at and any(held[jumps.states[each]] for each in tied)
            allowed, others = held if starts else held @ reach.next_seen, jumps.states[tied]
            # Of those that can come next, the one after which most of the others still can.
            order[place] = max(
                tied, key=lambda j: (allowed[jumps.states[j]], reach.next_seen[jumps.states[j], others].sum())
            )
            tied.remove(order[place])
            state = jumps.states[order[place]]
            first[member] = state if starts else first[member]
            gaps.append(0.0 if starts else instant if (held @ reach.at_once)[state] else resolution / (size + 1))
            held = np.eye(len(held), dtype=bool)[state]
        shifts = np.cumsum(gaps)
        times[at : at + size] += shifts if opens else shifts - shifts[-1]
        parted += jumps.rows[at : at + 1].tolist() * bool(size > 1 or gaps[0] > 0)
    if parted:
        notes.append(
            f"For {counted(len(parted), 'node')} ({rows_named(map(abs, parted))}), a jump shares its time with another "
            "of its own or with its entry. They are put in the order that the model allows: an instant apart or, if "
            f"a stay must pass between them, up to {resolution / 2:.3g}."
        )
    if (first != UNKNOWN).any():
        notes.append(f"{counted(int((first != UNKNOWN).sum()), 'event')} dated at a node's entry gave its first state.")
    return replace(jumps.among(order), times=times).among(times > entry[owners]), first


def after_their_sources(
    group: Group,
    record: Record,
    declaration: Declaration,
    reach: Reach,
    can_start: Bool[np.ndarray, "node state"],
    instant: float,
) -> Float[np.ndarray, " jump"]:
    """The record's times, but with a tie broken where a jump's only possible source made its own jump in it."""
    times = record.times.copy()
    if len(group.nodes) == 1 or not (np.diff(np.sort(times)) < TIED * instant).any():
        return times
    count = len(declaration.states)
    # What each node can be in before its first jump, and after each.
    upcoming = np.ones((len(times) + 1, count), dtype=bool)
    upcoming[:-1] = reach.next_seen.T[record.states]
    opens, same = repeats_before(record.nodes) == 0, np.append(np.diff(record.nodes) == 0, False)
    held = (
        np.where(record.first[:, None] == UNKNOWN, can_start, record.first[:, None] == np.arange(count)) @ reach.unseen
    )
    held[record.nodes[opens]] &= upcoming[:-1][opens]
    after = reach.unseen[record.states] & (upcoming[1:] | ~same[:, None])
    order = np.argsort(times, kind="stable")
    turn, entry = np.zeros(len(times), np.int64), group.entry[record.nodes]
    for tied in np.split(order, np.flatnonzero(np.diff(times[order]) >= TIED * instant) + 1):
        waiting, broken = tied, False
        while len(waiting):
            able = np.isin(np.arange(len(waiting)), np.unique(record.nodes[waiting], return_index=True)[1])
            caused = able
            if len(tied) > 1:
                caused = able & _can_jump(group, declaration, held, record.times[tied].max(), record, waiting)
            if caused.any():  # or else nothing explains them, which the likelihood will say
                able, broken = caused, broken or bool((able & ~caused).any())
            held[record.nodes[waiting[able]]], waiting = after[waiting[able]], waiting[~able]
            turn[waiting] += 1
        if broken:  # earlier rather than later, so that a result at that time still follows them all
            shifts = TIED * instant * (turn[tied] - turn[tied].max())
            times[tied] += shifts if (times[tied] + shifts > entry[tied]).all() else shifts - shifts.min()
    return times


def _can_jump(
    group: Group,
    declaration: Declaration,
    held: Bool[np.ndarray, "node state"],
    time: float,
    record: Record,
    jumps: np.ndarray,
) -> Bool[np.ndarray, " jump"]:
    """Whether some term can cause each of these jumps just before `time`, if the nodes can be in the states `held`."""
    links, able = group.all_links, np.zeros(len(jumps), dtype=bool)
    for term in (term for term in declaration.terms if term.start < time <= term.end):
        own = record.states[jumps] == term.target
        if term.channel is None or able[own].all():
            able |= own
            continue
        sources = held[:, term.channel.state].copy()
        if group.presence is not None:
            sources &= (group.presence[0] < time) & (time <= group.presence[1])
        acting, pressed = sources[links.index[0]], np.zeros(len(held), dtype=bool)
        if links.window is not None:
            acting &= (links.window[0] < time) & (time <= links.window[1])
        for layer in layers_in(term.channel.layer, links.layers):
            pressed[links.index[1, acting & (links.layers[layer] > 0)]] = True
            if (pool := group.pools.get(layer)) is not None:
                pressed |= (pool >= 0) & (np.bincount(pool + 1, sources)[pool + 1] > sources)
        able |= own & pressed[record.nodes[jumps]]
    return able


def result_first(group: Group, node: int, time: float, fitting: Bool[np.ndarray, " state"], instant: float) -> Group:
    """A node's results of this time, moved to just before its jumps to the states that cannot give them."""
    record, visit = group.record, int(np.searchsorted(group.visit_times, time))
    assert record is not None and group.rows is not None
    earlier = time
    for jump in np.flatnonzero((record.nodes == node) & (record.times <= time))[::-1]:
        if fitting[record.states[jump]] or record.times[jump] < time - 100 * TIED * instant:
            break
        earlier = record.times[jump] - instant / 2
    times = np.union1d(group.visit_times, [earlier])
    results = no_results((len(times), *group.results.shape[1:]), group.results.dtype)
    rows, place = np.zeros(results.shape[:2], group.rows.dtype), np.searchsorted(times, group.visit_times)
    for moved, given in ((results, group.results), (rows, group.rows)):
        blank, moved[place] = moved[0, 0].copy(), given
        moved[place[visit], node] = blank
        moved[np.searchsorted(times, earlier), node] = given[visit, node]
    return replace(group, visit_times=times, results=results, rows=rows)
