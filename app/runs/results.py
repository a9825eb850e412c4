"""The end of a run: inference on the test data, its files, and its figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from lightning import Trainer

from app.common.seeding import EVALUATION, make_generator
from app.config.checkpoints import load_checkpoint, save_checkpoint
from app.config.terminal import tell
from app.inference.posterior import GroupPosterior
from app.model.study import NO_RESULT
from app.reports.page import write_report
from app.reports.tables import print_summary, with_dates, write_metrics, write_parameters
from app.runs.folder import CHECKPOINT, staging
from app.runs.graph import GraphProblem
from app.runs.plan import Plan
from app.training.problem import Outcome
from app.training.scores import record
from app.training.tracking import ForgivingWandbLogger


def conclude(plan: Plan, folder: Path, trainer: Trainer) -> None:
    module = plan.module
    problem = plan.problem
    study = plan.problem.study
    generator = make_generator(module.ranks.device, EVALUATION, plan.config.seed)
    used = f"The run used {plan.facts['device']}."
    problem.estimator_state = module.estimator_state
    with staging(folder) as staged:
        outcome = problem.conclude(module.final_model, module.final_method, generator, staged, module.ranks)
        estimates = module.final_model.reported()
        findings = outcome.findings
        metrics = outcome.metrics
        if outcome.stored:  # the trained weights and the optimizers stay, so that more rounds repeat a longer run
            checkpoint = load_checkpoint(folder / CHECKPOINT)
            checkpoint["state_dict"] |= module.final_model.state_dict(prefix="final_model.")
            values = module.final_model.values()
            save_checkpoint({**checkpoint, **outcome.stored, "parameters": values}, folder / CHECKPOINT)
        findings.warnings[:0] = study.warnings
        metrics |= {"inference_seconds": metrics["seconds"], "training_seconds": module.run_facts["seconds"]}
        metrics["seconds"] += metrics["training_seconds"]
        if skipped := module.counters["skipped_steps"]:
            metrics["skipped_steps"] = skipped
            outcome.notes.append(f"{skipped} training step(s) were skipped, as the loss or gradient was not finite.")
        if len(ess := mean_ess(outcome.posteriors)):
            with_dates(ess, study.origin).to_csv(staged / "ess.csv", index=False, float_format="%.8g")
        if isinstance(wandb := trainer.loggers[-1], ForgivingWandbLogger):
            with wandb.forgiving():
                _show(plan, outcome, ess, staged, wandb)
        write_parameters(estimates, staged / "parameters.csv", findings.intervals)
        (staged / "warnings.txt").write_text("".join(f"{line}\n" for line in findings.warnings), "utf-8")
        estimates = estimates if outcome.shows_parameters else {}
        if plan.config.output.report:
            notes = [*plan.notes, *outcome.notes, used]
            command = plan.facts["command"]
            truth = study.true_parameters
            write_report(staged, command, estimates, findings, metrics, truth, notes, outcome.images)
        write_metrics(metrics, staged / "metrics.json")
    record(trainer, {f"final/{name}": value for name, value in metrics.items()}, module.counters["iteration"])
    print_summary(estimates, study.true_parameters, metrics, findings.intervals)
    tell(outcome.notes, findings.warnings)
    print(f"{used}\nResults are in {folder}")


def _show(plan: Plan, outcome: Outcome, ess: pd.DataFrame, folder: Path, wandb: ForgivingWandbLogger) -> None:
    """The ESS along time, the responses, and the pictures. Those of a user's own data go only if asked for."""
    for time, share in ess.itertuples(index=False):
        wandb.log_metrics({"ess_over_time/time": time, "ess_over_time/ess": share})
    if (folder / "responses.csv").exists():
        for row in pd.read_csv(folder / "responses.csv").to_dict("records"):
            curves = {f"responses/{row['term']}_{name}": row[name] for name in ("rate", "lower", "upper")}
            wandb.log_metrics({"responses/n": row["n"]} | curves)
    asked = plan.config.wandb.pictures
    pictures = dict(outcome.images)
    if not wandb.working or (plan.config.data.is_users_own if asked is None else not asked):
        return
    if isinstance(plan.problem, GraphProblem):
        states = plan.problem.model.states
        pictures["graph/overview"] = draw_overview(outcome.posteriors, states, folder / "pictures/overview.png")
    for name, path in pictures.items():
        wandb.log_image(name, [str(path)])


def mean_ess(posteriors: Sequence[GroupPosterior], bins: int = 100) -> pd.DataFrame:
    """The columns time and ess: means over the groups, in narrow bins of time. Empty without particles."""
    curves = [each.ess_over_time for each in posteriors if each.ess_over_time is not None]
    points = pd.DataFrame(np.concatenate([np.empty((0, 2)), *curves]), columns=["time", "ess"])
    since = points["time"] - points["time"].min()
    return points.groupby((since / (since.max() or 1) * bins).round()).mean().reset_index(drop=True)


def draw_overview(posteriors: Sequence[GroupPosterior], states: Sequence[str], path: Path) -> Path:
    """The expected count of each state in the largest group, beside the truth if it is known."""
    from matplotlib.figure import Figure  # slow to import

    shown = max(posteriors, key=lambda each: len(each.group.nodes))
    times = shown.group.report_times
    truth = shown.group.truth
    axes = Figure(figsize=(7, 3), layout="constrained").subplots()
    for index, state in enumerate(states):
        label = " " + state.replace("$", r"\$")  # or matplotlib would read a formula
        (line,) = axes.plot(times, shown.marginals[..., index].sum(1), label=label)
        if truth is not None and (truth != NO_RESULT).all():
            axes.plot(times, (truth == index).sum(1), ":", color=line.get_color())
    axes.set(title="The largest group: posterior mean, and any truth dotted", xlabel="time", ylabel="nodes")
    axes.legend()
    path.parent.mkdir(exist_ok=True)
    axes.figure.savefig(path, dpi=100)  # type: ignore[union-attr]
    return path
