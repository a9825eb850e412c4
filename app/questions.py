"""Derived quantities, sources and scenarios, from Python."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import of_parameters
from app.answers.sampling import HistorySampler
from app.answers.scenarios import compare
from app.answers.sources import summarise_posterior
from app.answers.stays import NodeIndex
from app.common.errors import InputError, check_positive
from app.config.schema import WhatIfOptions
from app.estimation.mcmc.draws import Draws
from app.inference.auto import Auto
from app.model.base import Model
from app.model.language.parameters import check_horizons, derived_of
from app.model.study import StudyData
from app.reports.tables import with_dates
from app.runs.what_if import plan_what_if


class Questions:
    """What a declared model says of a study, as the tables that a run writes.

    Args:
        model: From `declare`, at its present values.
        study: The data.
        draws: From `sample_posterior`. Without them the parameters are held at their values.
        seed: The same seed gives the same result.
    """

    def __init__(self, model: Model, study: StudyData, draws: Draws | None = None, *, seed: int = 0) -> None:
        if not isinstance(model, Model) or model.contact_rates is None or not isinstance(study, StudyData):
            raise InputError("Questions: give a model with declared transitions, then a Study.")
        if draws is not None and (not isinstance(draws, Draws) or set(draws.names) != set(model.names)):
            raise InputError("Questions: `draws` must come from sample_posterior, for the same model.")
        Auto().check(model, study.test)
        self._model = model
        self._study = study
        self._seed = seed
        self._nodes = NodeIndex(study.test)
        self._declaration = model.contact_rates.declaration
        self._parameters = ParameterDraws(model.values(), {} if draws is None else draws.pooled)
        self._summarise = partial(summarise_posterior, model, self._nodes, self._parameters, seed)

    def derived(self, formulas: Mapping[str, str] | None = None, horizons: Sequence[float] = ()) -> pd.DataFrame:
        """Mean stays, rate ratios, counts of jumps and shares: estimate, lower and upper, indexed by name.

        Args:
            formulas: More quantities, as in ``{"R0": "spread / recovery"}``. They join the model's ``derived``.
            horizons: For a model without contacts, the times over which to give transition probabilities.
        """
        check_horizons(horizons, self._declaration)
        own = self._declaration.derived + derived_of(formulas or {}, self._parameters.estimates)
        start = min(group.start for group in self._study.test)
        found = of_parameters(self._declaration, self._parameters, own, horizons, start)
        found += self._summarise().quantities
        return pd.DataFrame(found).set_index("name")

    def sources(self, effort: float = 1.0) -> pd.DataFrame:
        """Who infected whom: the columns series, node, term, source and probability.

        Args:
            effort: Scales the number of sampled histories, which is at most 1,000 at 1.
        """
        check_positive(effort=effort)
        return self._summarise(effort).counts.sources()

    def what_if(
        self, scenarios: Mapping[str, Any], start: float | str | None = None, samples: int = 400
    ) -> pd.DataFrame:
        """The table of ``scenarios.csv``, from `start` to the study's end.

        Args:
            scenarios: For each name, its ``parameters`` and the layers to ``close``.
            start: A time or a date. Default: that of the last result.
            samples: Paths for each scenario.
        """
        plan = plan_what_if(WhatIfOptions(dict(scenarios), start), self._model, self._study, None)
        if plan is None or samples < 2:
            raise InputError("what_if: name at least one scenario, and ask for two samples or more.")
        sampler = HistorySampler(self._model, self._nodes, self._seed)
        return with_dates(compare(sampler, plan, self._parameters, samples, self._seed), self._study.origin)
