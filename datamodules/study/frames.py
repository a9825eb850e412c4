"""A study in memory, read for a model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from app.common.errors import InputError
from app.config.settings import config_with
from app.model import study
from app.model.base import Model
from app.model.declaration import Declaration, Distribution, Term, Test
from app.model.declared import DeclaredLaw, DeclaredTest
from app.model.numeric import NumericTest
from datamodules.study.panel import read_panel


class Study(study.StudyData):
    """Observations and contacts, checked and cut into connected groups.

    Attributes:
        notes: What the reader merged or left out.
    """

    @classmethod
    def from_frames(
        cls,
        observations: Any = None,
        edges: Any = None,
        nodes: Any = None,
        *,
        model: Model,
        covariates: Any = None,
        counts: Any = None,
        every: float | None = None,
        **data: Any,
    ) -> "Study":
        """Read tables with every check that files get. The reader's notes are also given as warnings.

        Args:
            observations: A data frame or a path, with the columns node, time and one for each emission, and
                optionally series. A line list, given by `nodes` and ``events``, needs none.
            edges: A data frame or a path with the columns source and target, a networkx graph, or a torch-geometric
                ``Data``, whose nodes are numbered from 0. Its ``edge_weight`` weighs the contacts, and its ``x``
                becomes ``batch.features``.
            nodes: A data frame or a path that lists every node, with its covariates.
            model: Its tests, layers and covariates say what to read. The study serves any model that shares them.
            covariates: A data frame or a path, with the column time, covariates that change, and optionally series
                and node.
            counts: A data frame or a path, with the column time, one for each of the model's potentials, and
                optionally series.
            every: Report marginals at this spacing. Default: at the times of the observations.
            **data: Keys of a config's ``data`` section, such as ``start``, ``end``, ``layers`` and ``events``.
        """
        config = config_with(None, {"output.every": every} | ({"data": data} if data else {}))
        frames = {"observations": observations, "edges": edges, "nodes": nodes, "covariates": covariates}
        frames["counts"] = counts
        needs = replace(_needs(model, edges is not None), potentials=tuple(model.potentials))
        read = read_panel(config.data, needs, config.output.every, frames=frames)
        unread = isinstance(getattr(edges, "edge_attr", None), Tensor) and edges.edge_weight is None
        notes = read.notes + ["edges: `edge_attr` is not read. Give weights as `edge_weight`."] * unread
        for note in read.warnings + notes:
            warnings.warn(note, stacklevel=2)
        groups = [replace(group, coding=model.coding) for group in _with_features(read.train, edges)]
        return cls(groups, groups, read.true_parameters, notes, read.warnings, read.reading, read.origin)

    def __repr__(self) -> str:
        series = len({group.series for group in self.train})
        nodes = study.count_nodes(self.train)
        return f"Study({series:,} series, {len(self.train):,} groups, {nodes:,} nodes)"


def _with_features(groups: list[study.Group], graph: Any) -> list[study.Group]:
    """Each node gets its row of a torch-geometric graph's ``x``."""
    if not isinstance(x := getattr(graph, "x", None), Tensor):
        return groups
    rows = {str(node): row for node, row in enumerate(x.detach().cpu().double().reshape(len(x), -1).numpy())}
    for node in (node for group in groups for node in group.nodes):
        if node not in rows or not np.isfinite(rows[node]).all():
            raise InputError(f"edges: the graph's `x` has no row of finite numbers for node {node}. Give it one.")
    return [replace(group, features=np.stack([rows[node] for node in group.nodes])) for group in groups]


def _needs(model: Model, has_edges: bool) -> Declaration:
    """What the reader must know of a model. Of a module, that is its covariates, and whether edges matter."""
    tests = tuple(
        replace(each.test, column=column)
        if isinstance(each, NumericTest) or (isinstance(each, DeclaredTest) and (model.recorded or each.test.odds))
        else Test(column, each.labels, ())
        for column, each in model.tests.items()
    )
    initial: Distribution | None = None if model.conditions_on_first_results else ()
    if model.contact_rates:
        initial = model.initial.declared if isinstance(model.initial, DeclaredLaw) else initial
        return replace(model.contact_rates.declaration, initial=initial, tests=tests)
    names = [*model.rates.covariates, *(model.initial.covariates if isinstance(model.initial, DeclaredLaw) else ())]
    term = Term(0, 1, 1.0, 0 if has_edges else None, covariates=tuple((name, 0.0) for name in names))
    return Declaration(model.states, initial, (term,), tests, {})
