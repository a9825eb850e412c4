"""Layers in which all who share a label are in contact: those of `data.layers`, and `everyone`."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from app.common.errors import InputError
from app.common.text import canonical, counted, label, listing
from datamodules.study.covariates import Source, locate, one_value_each
from datamodules.study.plausibility import UNKNOWN
from datamodules.study.population import ranges
from datamodules.tables.cells import CODE

MOST_PAIRS = 40_000_000


class Layer(NamedTuple):
    """The members that share a label make a set."""

    sets: Int[np.ndarray, " member"]  # numbered across the series; -1 for none
    labels: Shaped[np.ndarray, " member"]


def read_layer(title: str, sources: list[Source], series: Int[np.ndarray, " member"]) -> Layer:
    """The layer of one column, about which the summary gets a line."""
    source = locate(title, sources, "data.layers names")[0]
    column = source.table.column(title)
    reader = source.table.reader
    known = column.filled.labelled()
    given = column.given
    column.note(~given & column.map(bool), "counts as no membership.")
    keys, distinct = pd.factorize(known.map(canonical, object), sort=True)
    spellings = pd.Series(known.map(label, object)).groupby(keys)
    for several in spellings.unique()[spellings.nunique() > 1][:1]:
        reader.note(f"{column.place}: `{several[0]}` and `{several[1]}` count as one, as case and spacing do not.")
    bare = pd.Series(distinct, dtype=object).str.strip(".,;:*'\"")
    bare = bare.str.replace(r"(?<![\d.])0+(?=\d)|(?<=[a-z])[ -]", "", regex=True)
    for alike in bare[bare.duplicated()]:
        first, second = np.flatnonzero(bare == alike)[:2]
        known.doubt(keys == second, f"is another set than `{distinct[first]}`. If they are one, spell them alike.")
    in_none = f"If it stands for no set, or an unknown one, list it in data.empty.{column.name}."
    known.doubt(known.matches(UNKNOWN), f"would put all who have it in contact. {in_none}")
    cells = np.full(len(given), np.nan)
    cells[given] = keys
    own = one_value_each(cells, column, source, "as a layer cannot change, list the contacts with times in data.edges")
    own = np.nan_to_num(own, nan=-1).astype(int)
    sets = np.full(source.count, -1)
    sets[own >= 0] = np.unique((series * len(distinct) + own)[own >= 0], return_inverse=True)[1]
    sizes = np.bincount(sets[sets >= 0])
    if sizes.max(initial=0) < 2:
        if len(sizes) > 2 and not given.all():
            known.doubt(keys >= 0, "is in one row alone, as every value is. Were the cells merged? Fill each one in.")
        reader.warn(f"{column.place}: no two nodes share a value, so it joins nobody.")
    else:
        totals = np.bincount(own[own >= 0], minlength=len(distinct))
        for key in _placeholders(list(distinct), totals):
            known.doubt(keys == key, f"would put {counted(totals[key], 'node')} in contact. {in_none}")
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(initial=len(own)), sizes.max(initial=0)}))
    line = f"{counted(len(sizes), 'set')} of {span} nodes" if len(sizes) else "empty"
    reader.summary[f"layer {title}"] = f"{line}; in none: {(own < 0).sum():,}" if (own < 0).any() else line
    return Layer(sets, np.append(spellings.first().to_numpy(object), "")[own])


def _placeholders(labels: list[str], sizes: Int[np.ndarray, " label"], many: int = 10) -> Iterator[int]:
    """The labels that seem to stand for no set: by their wording, their number, their form, or their size."""
    second = np.sort(sizes)[:-1].max(initial=0)
    numbered = sorted(float(name) for name in labels if name.isdecimal())
    forms = [(name[0].isalpha(), not re.search(r"\d", name)) for name in labels]  # 12, H12 and Smith differ
    tally = Counter(forms)
    for key, name in enumerate(labels):
        coded = re.fullmatch(f"{CODE}|0+|98|other", name)
        apart = name.isdecimal() and len(numbered) > 1 and int(name) > 1.2 * numbered[-2]
        if sizes[key] > 1 and (
            re.fullmatch(r"no|false|-\d+|\W+", name)
            or (key == 0 and labels in (["0", "1"], ["n", "y"]))
            or (coded and (apart or sizes[key] > 2 * second > 0))
            or (len(labels) >= many / 2 and len(tally) == 2 and tally[forms[key]] == 1)
            or (len(labels) >= many and sizes[key] > 5 * second)
        ):
            yield key


def split_layers(
    layers: dict[str, Int[np.ndarray, " member"]],
    presence: Float[np.ndarray, "2 member"],
    largest: int | None,
    by_distance: Collection[str],
) -> tuple[dict[str, Int[np.ndarray, "2 pair"]], dict[str, Int[np.ndarray, " member"]]]:
    """For each layer: both directions of every pair in its small sets; and each member's pool, if it has large ones."""
    found = {}
    pairs = {}
    sizes = {}
    for name, sets in layers.items():
        enters, leaves = sets + 1j * np.nan_to_num(presence)  # complex numbers sort by their real part first
        order = np.argsort(enters, kind="stable")[np.sum(sets < 0) :]
        # Of the members that follow each in this order, so many are there with it.
        later = (np.searchsorted(enters[order], leaves[order]) - np.arange(len(order)) - 1).clip(min=0)
        found[name] = sets, order, later
        pairs[name] = 2 * np.bincount(sets[order], later)
        sizes[name] = 1 + pairs[name] / np.bincount(sets[order])
    spare = 500_000 if largest is None else 64_000
    limit = largest or _affordable(np.hstack([0, *sizes.values()]), np.hstack([0, *pairs.values()]), spare)
    listed = {}
    pools = {}
    count = 0
    for name, (sets, order, later) in found.items():
        paired = (sizes[name] <= limit) | (name in by_distance)
        count += int(pairs[name][paired].sum())
        if count > (MOST_PAIRS / 4 if name in by_distance else MOST_PAIRS):
            remedy = "Lower data.largest_paired" if largest else "Give the `kernel` no `layer`, and set data.radius"
            raise InputError(
                f"The layers {listing(list(layers))} would link {count:,} ordered pairs, too many. {remedy}."
            )
        first, second = ranges(np.arange(len(order)) + 1, later * paired[sets[order]])
        listed[name] = order[np.hstack([[first, second], [second, first]])]
        if not paired.all():
            pools[name] = np.where(np.append(paired, True)[sets], -1, sets)
    return listed, pools


def _affordable(
    sizes: Float[np.ndarray, " set"], pairs: Float[np.ndarray, " set"], spare: int, always: int = 40
) -> float:
    """The size up to which sets are followed pair by pair, which is exact and costs in proportion to the pairs.

    Sets of up to `always` are, and larger ones for as long as they add no more than `spare` pairs.
    """
    distinct, kind = np.unique(sizes, return_inverse=True)
    fits = (np.bincount(kind, pairs) * (distinct > always)).cumsum() <= spare
    return float(distinct[fits].max(initial=always))
