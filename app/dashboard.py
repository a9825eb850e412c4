"""Save a W&B dashboard for runs of this config, in the project that wandb.entity and wandb.project name."""

from typing import Any

from app.common.errors import InputError, RunFailed
from app.config.cli import config_command
from app.config.schema import Config, WandbOptions
from app.model.language.declare import declare
from app.training.wandb_choices import read_choices


def build_dashboard(config: Config) -> Any:
    """A wandb-workspaces `Workspace`. Building it needs no network."""
    choices = read_choices()
    if (entity := choices.name("entity", config.wandb.entity, None)) is None:
        raise InputError("wandb.entity: name the W&B team or user that the dashboard is for.")
    try:
        from wandb_workspaces import workspaces
        from wandb_workspaces.reports import v2 as panels
    except ImportError as error:
        raise InputError('The dashboard needs wandb-workspaces. Run pip install ".[dashboard]" in a clone.') from error

    def curves(family: str, axis: str, *names: str) -> list[Any]:
        return [panels.LinePlot(title=f"{family}/{name}", x=axis, y=[f"{family}/{name}"]) for name in names]

    if config.data.is_fire:
        from app.fire.parameters import START, named

        parameters = list(named(START)) if config.inference.method == "auto" else ["detection"]
        pictures = ["fire/week_1", "fire/animation"]
        scores = curves("evaluation", "evaluation/round", *(f"train/prediction/{s}" for s in ("bce", "ap", "brier")))
    else:
        parameters = list(declare(config, open_starts=True).parameters)
        pictures = ["graph/overview"]
        scores = curves("evaluation", "evaluation/round", "cross_entropy", "brier", "rpe", "ess")
    health = ("loss", "gradient_norm", "nodes_per_second", "skipped_steps")
    sections = {
        "Parameters": [
            panels.LinePlot(title=name, x="wake/batch", y=[f"parameters/{name}", f"truth/{name}"])
            for name in parameters
        ],
        "Scores": scores,
        "Wake": curves("wake", "wake/batch", "log_likelihood", "ess", *health),
        "Sleep": curves("sleep", "sleep/batch", "reset_residual", *health),
        "Posterior": [
            *curves("ess_over_time", "ess_over_time/time", "ess"),
            *(panels.MediaBrowser(title=name, media_keys=[name]) for name in pictures),
        ],
    }
    return workspaces.Workspace(
        entity=entity,
        project=choices.name("project", config.wandb.project, WandbOptions().project),
        name="Wake-sleep",
        sections=[workspaces.Section(name=name, panels=shown, is_open=True) for name, shown in sections.items()],
    )


def save_dashboard(config: Config) -> None:
    dashboard = build_dashboard(config)
    choices = read_choices()
    if not choices.logged_in:
        raise InputError("Saving a dashboard needs a W&B login. Run `wandb login`.")
    if choices.mode != "online":
        raise InputError(
            f"Saving a dashboard uploads it, but W&B is {choices.mode} because of {choices.source}. "
            "To upload all the same, set WANDB_MODE=online for this command."
        )
    try:
        dashboard.save()
    except Exception as error:
        raise RunFailed(f"W&B did not save the dashboard: {error}") from error
    print(f"The dashboard is at {dashboard.url}")


main = config_command("dashboard", __doc__, save_dashboard)

if __name__ == "__main__":
    raise SystemExit(main())
