"""The end of a run: inference on the test data, its files, and its figures."""

from pathlib import Path

from app.common.files import write_failed
from app.common.seeding import EVALUATION, make_generator
from app.config.terminal import tell
from app.reports.curves import mean_ess
from app.reports.page import write_report
from app.reports.tables import print_summary, write_metrics, write_parameters
from app.runs.plan import Plan
from app.training.problem import Outcome
from app.training.tracking import Tracker


def conclude(plan: Plan, folder: Path, tracker: Tracker, training_seconds: float) -> None:
    module, problem = plan.module, plan.problem
    generator = make_generator(module.ranks.device, EVALUATION, plan.config.seed)
    used = f"The run used {plan.facts['device']}."
    problem.search_state = module.search_state
    try:
        outcome = problem.conclude(module.final_model, module.final_method, generator, folder, module.ranks)
        estimates = module.final_model.values()  # a profile may have led to a higher peak
        outcome.findings.warnings[:0] = problem.study.warnings
        metrics = outcome.metrics
        metrics |= {"inference_seconds": metrics["seconds"], "training_seconds": training_seconds}
        metrics["seconds"] += training_seconds
        if skipped := module.counters["skipped_steps"]:
            metrics["skipped_steps"] = skipped
            outcome.notes.append(f"{skipped} training step(s) were skipped, as the loss or gradient was not finite.")
        _show(plan, outcome, folder, tracker)
        write_parameters(estimates, folder / "parameters.csv", outcome.findings.intervals)
        (folder / "warnings.txt").write_text("".join(f"{line}\n" for line in outcome.findings.warnings), "utf-8")
        estimates = estimates if outcome.shows_parameters else {}
        if plan.config.output.report:
            truth, notes = problem.study.true_parameters, [*plan.notes, *outcome.notes, used]
            write_report(
                folder, plan.facts["command"], estimates, outcome.findings, metrics, truth, notes, outcome.images
            )
        write_metrics(metrics, folder / "metrics.json")  # last, so that it marks a finished run
    except OSError as error:
        raise write_failed(error, Path(error.filename or folder)) from error
    tracker.log({f"final/{name}": value for name, value in metrics.items()}, module.counters["iteration"])
    print_summary(estimates, problem.study.true_parameters, metrics, outcome.findings.intervals)
    tell(outcome.notes, outcome.findings.warnings)
    print(f"{used}\nResults are in {folder}")


def _show(plan: Plan, outcome: Outcome, folder: Path, tracker: Tracker) -> None:
    """The ESS along the series' own time, and the pictures."""
    ess = mean_ess(outcome.posteriors)
    if len(ess):
        ess.to_csv(folder / "ess.csv", index=False, float_format="%.8g")
    for time, share in ess.itertuples(index=False):
        tracker.wandb.log({"ess_over_time/time": time, "ess_over_time/ess": share})
    if tracker.wandb.working:
        tracker.wandb.show({**outcome.images, **plan.problem.overview(outcome, ess, folder)})
