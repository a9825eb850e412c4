"""Layers in which all who share a label are in contact: those of `data.layers`, and `everyone`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from app.common.errors import InputError
from app.common.text import Doubt, counted, fold, label, listing, rows_named
from datamodules.study.covariates import Source, locate
from datamodules.tables.table import MISSING

# Pairs are followed exactly, at a cost in proportion to their number. So sets are paired up to this size, and larger
# ones for as long as the study stays small.
ALWAYS_PAIRED, SPARE_PAIRS, MOST_PAIRS = 40, 64_000, 10_000_000
NEGATIONS = ("no", "n", "false", "0")


@dataclass(frozen=True)
class Layer:
    sets: Int[np.ndarray, " member"]  # numbered across the series; -1 for none
    labels: Shaped[np.ndarray, " member"] | None = None

    def overlaps(self, presence: Float[np.ndarray, "2 member"] | None) -> tuple[np.ndarray, np.ndarray]:
        """The members by set and entry, and for each, how many of those that follow it are there with it."""
        inside = np.flatnonzero(self.sets >= 0)
        stays = np.repeat([[0.0], [1.0]], len(inside), axis=1) if presence is None else presence[:, inside]
        clock, ticks = np.unique(stays, return_inverse=True)
        enters, leaves = self.sets[inside] * len(clock) + ticks.reshape(stays.shape)
        order = np.argsort(enters, kind="stable")
        return inside[order], (np.searchsorted(enters[order], leaves[order]) - np.arange(len(order)) - 1).clip(min=0)


def read_layer(
    title: str, sources: list[Source], series: Int[np.ndarray, " member"], notes: list[str]
) -> tuple[Layer, str]:
    """The layer of one column, and a line about it for the summary."""
    sources = [replace(source, table=source.table.for_title(title)) for source in sources]
    at = locate(title, sources, notes, "data.layers names")[0]
    source, column = sources[at], sources[at].table.column(title)
    blank = np.array([value.lower() in MISSING for value in column.values])
    if (worded := blank & np.array([bool(value) for value in column.values])).any():
        notes.append(f"{column.cite(worded)} counts as no membership.")
    column = column.labelled()
    keys, distinct = pd.factorize(np.array([fold(label(value)) for value in column.values], dtype=object), sort=True)
    written = pd.Series([label(value) for value in column.values])[~blank].groupby(keys[~blank])
    if len(spellings := written.unique()[written.nunique() > 1]):
        both = " and ".join(f"`{each}`" for each in spellings.iloc[0][:2])
        notes.append(f"{column.file}, column {column.name}: {both} count as one, as letter case and spacing do not.")
    bare = pd.Series(distinct, dtype=object).str.strip(".,;:*'\"")[np.unique(keys[~blank])]
    if (alike := bare.duplicated(keep=False)).any():
        pair = " and ".join(f"`{each}`" for each in distinct[bare[bare == bare[alike].iloc[0]].index[:2]])
        notes.append(
            Doubt(f"{column.file}, column {column.name}: {pair} are two sets. If they are one, spell them so.")
        )
    cells = np.where(blank, -1, keys)[column.codes][source.rows]
    own, given = np.full(source.count, -1), cells >= 0
    own[source.members[given]] = cells[given]
    if (differs := given & (own[source.members] != cells)).any():
        member = source.members[differs.argmax()]
        rows = column.rows[source.rows[given & (source.members == member)]]
        raise InputError(
            f"{column.file}, {rows_named(rows)}: {source.describe(member)} has two values of `{column.name}`, but a "
            "layer from a column cannot change. Give one, or list the contacts with their times in data.edges."
        )
    sets = np.full(source.count, -1)
    sets[own >= 0] = np.unique((series * len(distinct) + own)[own >= 0], return_inverse=True)[1]
    sizes = np.bincount(sets[sets >= 0])
    if sizes.max(initial=0) < 2:
        notes.append(Doubt(f"{column.file}, column {column.name}: no two nodes share a value, so it joins nobody."))
    elif (word := distinct[own[sets == sizes.argmax()][0]]) in NEGATIONS and _stands_out(word, sizes, len(distinct)):
        notes.append(
            Doubt(
                f"{column.file}, column {column.name}: the {sizes.max():,} nodes that have `{word}` are all in contact "
                "with each other. If it means that they belong to none, empty those cells."
            )
        )
    names = np.append(written.first().reindex(range(len(distinct))).to_numpy(object), "")
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(initial=len(own)), sizes.max(initial=0)}))
    line = f"{counted(len(sizes), 'set')} of {span} nodes" if len(sizes) else "empty"
    return Layer(sets, names[own]), line + f"; in none: {(own < 0).sum():,}" * bool((own < 0).any())


def _stands_out(word: str, sizes: Int[np.ndarray, " set"], labels: int) -> bool:
    """Sets may well be numbered from 0."""
    return word != "0" or labels <= 3 or sizes.max() > 2 * np.sort(sizes)[:-1].max(initial=0)


def split_layers(
    layers: dict[str, Layer],
    presence: Float[np.ndarray, "2 member"] | None,
    largest: int | None,
    by_distance: list[str],
) -> tuple[dict[str, Int[np.ndarray, "2 pair"]], dict[str, Int[np.ndarray, " member"]]]:
    """For each layer: both directions of every pair in its small sets; and each member's pool, if it has large ones."""
    found = {name: layer.overlaps(presence) for name, layer in layers.items()}
    pairs = {name: 2 * np.bincount(layers[name].sets[order], later) for name, (order, later) in found.items()}
    sizes = {name: 1 + own / np.bincount(layers[name].sets[found[name][0]]) for name, own in pairs.items()}
    limit = largest or _affordable(np.concatenate(list(sizes.values())), np.concatenate(list(pairs.values())))
    paired = {name: (own <= limit) | (name in by_distance) for name, own in sizes.items()}
    if (count := int(sum(pairs[name][own].sum() for name, own in paired.items()))) > MOST_PAIRS * (
        4 - 3 * bool(by_distance)
    ):
        remedy = "Lower data.largest_paired" if largest else "Give the `kernel` no `layer`, and set data.radius"
        raise InputError(f"The layers {listing(list(layers))} would link {count:,} ordered pairs, too many. {remedy}.")
    listed, pools = {}, {}
    for name, (order, later) in found.items():
        sets = layers[name].sets
        later = later * paired[name][sets[order]]
        first = np.arange(len(order)).repeat(later)
        second = first + 1 + np.arange(len(first)) - (later.cumsum() - later).repeat(later)
        listed[name] = order[np.hstack([[first, second], [second, first]])]
        if not paired[name].all():
            pools[name] = np.where(np.append(paired[name], True)[sets], -1, sets)
    return listed, pools


def _affordable(sizes: Float[np.ndarray, " set"], pairs: Float[np.ndarray, " set"]) -> float:
    """Sets of one size share one fate."""
    distinct, kind = np.unique(sizes, return_inverse=True)
    fits: Bool[np.ndarray, " size"] = (np.bincount(kind, pairs) * (distinct > ALWAYS_PAIRED)).cumsum() <= SPARE_PAIRS
    return float(distinct[fits].max(initial=ALWAYS_PAIRED))
