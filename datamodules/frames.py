"""A study in memory, read for a model."""

import warnings
from dataclasses import replace
from typing import Any

from app.config.settings import config_with
from app.model import study
from app.model.base import Model
from app.model.declaration import Declaration, Term, Test
from datamodules.panel import read_panel


class Study(study.Study):
    """Observations and contacts, checked and cut into connected groups.

    Attributes:
        notes: What the reader merged or left out.
    """

    @classmethod
    def from_frames(
        cls,
        observations: Any,
        edges: Any = None,
        nodes: Any = None,
        *,
        model: Model,
        every: float | None = None,
        **data: Any,
    ) -> "Study":
        """Read tables with every check that files get. The reader's notes are also given as warnings.

        Args:
            observations: A data frame or a path, with the columns node, time and one for each emission, and
                optionally series.
            edges: A data frame or a path with the columns source and target, a networkx graph, or a torch-geometric
                ``Data``, whose nodes are numbered from 0.
            nodes: A data frame or a path that lists every node, with its covariates.
            model: Its columns, labels and covariates say what to read. The study serves any model that shares them.
            every: Report marginals at this spacing. Default: at the times of the observations.
            **data: Keys of a config's ``data`` section, such as ``start``, ``end`` and ``columns``.
        """
        config = config_with(None, {"output.every": every} | ({"data": data} if data else {}))
        frames = {"observations": observations, "edges": edges, "nodes": nodes}
        read = read_panel(config.data, _needs(model, edges is not None), config.output.every, frames=frames)
        for note in read.warnings + read.notes:
            warnings.warn(note, stacklevel=2)
        groups = [replace(group, coding=model.coding) for group in read.train]
        return cls(groups, groups, read.true_parameters, read.notes, read.warnings, read.reading)


def _needs(model: Model, has_edges: bool) -> Declaration:
    """What the reader must know of a model. Of rates that are a module, that is only whether the edges matter."""
    tests = tuple(Test(column, labels, ()) for column, labels in model.coding)
    initial = None if model.conditions_on_first_results else ()
    if model.contact_rates:
        return replace(model.contact_rates.declaration, initial=initial, tests=tests)
    return Declaration(model.states, initial, (Term(0, 1, 1.0, 0 if has_edges else None),), tests, {})
