"""The figures of a fit: each batch's, and the scores of its posterior, by torchmetrics."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, SupportsFloat

import torch
from lightning import Callback, Trainer
from torch import Tensor
from torchmetrics import Metric

from app.inference.posterior import Posterior
from app.model.study import count_nodes
from app.reports.scores import SCORES, score_rates, site_scores


class PosteriorScores(Metric):
    """The log-likelihood and the ESS; and the cross-entropy and Brier score, where hidden states are known."""

    full_state_update = False
    errors: Tensor  # the sums of `SCORES`, then their count
    totals: Tensor  # the log-likelihood, the ESS summed over the nodes, and their count

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("errors", torch.zeros(len(SCORES) + 1, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("totals", torch.zeros(3, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, posterior: Posterior) -> None:
        for each in posterior:
            scores = site_scores(each)
            nodes = len(each.group.nodes)
            self.errors += self.errors.new_tensor([*scores.sum(1), scores.shape[1]])
            self.totals += self.totals.new_tensor([each.log_likelihood, each.ess * nodes, nodes])

    def compute(self) -> dict[str, Tensor]:
        errors = dict(zip(SCORES, self.errors[:-1] / self.errors[-1], strict=True)) if self.errors[-1] else {}
        return {"log_likelihood": self.totals[0], "ess": self.totals[1] / self.totals[2], **errors}


def record(trainer: Trainer, figures: Mapping[str, SupportsFloat], iteration: int) -> dict[str, float]:
    """Send the finite ones to the loggers now. ``self.log`` would thin them, and send them after a checkpoint."""
    finite = {name: float(value) for name, value in figures.items() if math.isfinite(value)}
    for logger in trainer.loggers:
        logger.log_metrics(finite, iteration)
    return finite


def rate_error(module: Any) -> dict[str, float]:
    """The RPE of the averaged model, if the true rates are known."""
    return score_rates(module.final_model.values(), module.study.true_parameters, module.final_model.rate_names)


class BatchFigures(Callback):
    """After each batch: its loss, the ESS and the likelihood, as means over the ranks, and each parameter."""

    def on_train_batch_start(self, trainer: Trainer, module: Any, *batch: Any) -> None:
        self.started = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        task, groups = batch
        own = {name: float(value) for name, value in outputs["figures"].items()}
        own["nodes_per_second"] = trainer.world_size * count_nodes(groups) / (time.perf_counter() - self.started)
        ranks = module.ranks.each(lambda: own)
        figures = {name: sum(each.get(name, math.nan) for each in ranks) / len(ranks) for name in ranks[0]}
        figures |= {"batch": task.position + 1, "skipped_steps": module.counters["skipped_steps"]}
        row = {f"{task.phase}/{name}": value for name, value in figures.items()}
        if task.phase == "wake":
            row |= {f"parameters/{name}": value for name, value in module.final_model.reported().items()}
            row |= {f"truth/{name}": value for name, value in module.study.true_parameters.items()}
            row |= {f"wake/{name}": value for name, value in rate_error(module).items()}
        for name, value in record(trainer, row, task.iteration + 1).items():  # for callbacks that monitor one
            shown = name in ("sleep/loss", "wake/loss", "wake/ess", "wake/effective_draws")
            module.log(name, value, logger=False, prog_bar=shown, batch_size=1)


class RoundScores(Callback):
    """Scores of the averaged model before any training, as round 0, and after `every` so many rounds."""

    def __init__(self, score: Callable[[], Mapping[str, SupportsFloat]], every: int) -> None:
        self.score = score
        self.every = every

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not module.counters["iteration"] and module.schedule.rounds:
            self._record(trainer, module, 0)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        if batch[0].closes_round and batch[0].round:
            self._record(trainer, module, batch[0].round)

    def _record(self, trainer: Trainer, module: Any, round: int) -> None:
        if self.every and round % self.every == 0 and (scores := module.ranks.from_first(self.score)):
            scores = {**scores, **rate_error(module), "round": round}
            record(trainer, {f"evaluation/{name}": scores[name] for name in scores}, module.counters["iteration"])


class Scores(Callback):
    """After validation and testing: the log-likelihood, the ESS, and the errors against whatever truth is known."""

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.scores = PosteriorScores().to(module.device)

    def on_validation_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *batch: Any) -> None:
        self.scores.update(outputs["posterior"])

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        stage = "test" if trainer.testing else "val"
        figures = self.scores.compute() | rate_error(module)
        module.log_dict({f"{stage}/{name}": value for name, value in figures.items()}, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start  # type: ignore[assignment]
    on_test_batch_end = on_validation_batch_end  # type: ignore[assignment]
    on_test_epoch_end = on_validation_epoch_end  # type: ignore[assignment]
