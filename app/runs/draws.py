"""What a run makes of draws of the parameters: its own, or those in its checkpoint."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
from torch import Generator

from app.common.errors import InputError
from app.estimation.intervals import Interval
from app.estimation.mcmc.draws import Draws, DrawState, diagnose, draws_of, holds_draws
from app.estimation.mcmc.mixture import averaged
from app.estimation.mcmc.priors import Priors
from app.estimation.newton import MaximumLikelihoodState
from app.inference.kernel_inputs import new_seed
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.reports.cautions import about_peaks
from app.reports.page import ReportContent
from app.reports.posterior import chains_section, posterior_section
from app.reports.tables import write_csv


@dataclass
class RunDraws:
    """`draws` has a column for each of the model's learned parameters."""

    model: DeclaredModel
    state: DrawState
    draws: Draws
    priors: Priors | None = None  # None if the draws are a checkpoint's
    held: Collection[str] = ()  # parameters whose column is constant
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_fit(cls, model: Model, stored: dict[str, Any]) -> "RunDraws | None":
        if not holds_draws(stored):
            return None
        if not (state := DrawState.restored(stored)).values.size:
            raise InputError("training.rounds: the run ended before its first draw. Raise it, or leave it out.")
        priors = Priors.of(model, state.intervals)
        peaks = about_peaks(MaximumLikelihoodState.restored(state.search)) if state.search else []
        return cls(cast(DeclaredModel, model), state, draws_of(state, priors), priors, notes=peaks)

    @classmethod
    def of_checkpoint(cls, model: Model, stored: dict[str, Any], overriding: Collection[str]) -> "RunDraws | None":
        if not holds_draws(stored) or not isinstance(model, DeclaredModel):
            return None
        state = DrawState.restored(stored)
        given = model.values()
        held = [name for name in model.names if name in overriding or name not in state.names]
        if not state.values.size or len(held) == len(model.names):
            return None
        columns = [
            np.full(state.values.shape[:2], given[name]) if name in held else state.values[..., state.names.index(name)]
            for name in model.names
        ]
        return cls(model, state, Draws(model.names, np.stack(columns, axis=-1)), held=held)

    @property
    def pooled(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in self.draws.pooled.items() if name not in self.held}

    def average(self, method: Method, posterior: Posterior, generator: Generator) -> Posterior:
        state = self.state
        values = self.draws.values
        steps = state.values[..., 0].size * state.spacing
        memory = steps * state.sweeps / max(diagnose(state.values)[1].min(), 1.0)
        self.notes.append(
            "The marginals and the histories carry the parameters' uncertainty"
            f"{'' if self.priors else ', from the draws in the checkpoint'}. The log-likelihood is that at the medians."
        )
        seed = new_seed(generator)
        return averaged(self.model, method, posterior, values.reshape(-1, values.shape[2]), memory, seed)

    def findings(self) -> ReportContent:
        """Those that come before the assessment's."""
        ends = self.draws.summary[["lower", "upper"]].drop(list(self.held))
        intervals = {name: Interval(lower, upper, "posterior") for name, lower, upper in ends.itertuples()}
        sections = [posterior_section(self.draws, self.priors)] if self.priors else []
        return ReportContent(intervals, list(self.draws.warnings), sections)

    def finish(self, findings: ReportContent, folder: Path) -> dict[str, float]:
        """Write a fit's draws and their diagnostics. Returns its metrics."""
        if self.priors is None:
            return {}
        values = self.model.values()
        summary = self.draws.summary
        table = self.draws.table.assign(**{name: values[name] for name in values if name not in self.draws.names})
        write_csv(table[["chain", "draw", *values]], folder / "draws.csv")
        write_csv(summary[["r_hat", "ess_bulk", "ess_tail"]].reset_index(), folder / "diagnostics.csv")
        findings.closing.append(chains_section(self.draws))
        figures = {"r_hat": summary["r_hat"].max(), "effective_draws": summary[["ess_bulk", "ess_tail"]].min(axis=None)}
        return {name: float(value) for name, value in figures.items() if np.isfinite(value)}
