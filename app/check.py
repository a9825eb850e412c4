"""Read a config and its data, say what was understood, and fit nothing."""

import sys
from pathlib import Path

from app.common.text import counted
from app.config.cli import config_command
from app.config.schema import Config
from app.config.terminal import tell
from app.runs.start import check_config


def check(config: Config) -> None:
    """Refuse what `fit` and `infer` would refuse of the model and the data. Nothing is written."""
    check_config(config, open_starts=True)  # torch takes seconds to import, so this comes first
    from app.config.checkpoints import load_checkpoint
    from app.inference.auto import Auto
    from app.reports.summary import summarise
    from app.runs.plan import build_problem

    checkpoint = None if config.checkpoint is None else load_checkpoint(Path(config.checkpoint))
    problem = build_problem(config, checkpoint, fitting=True)
    study = problem.study
    model = problem.model
    method = problem.build_method()
    if not config.data.is_fire:
        lines = summarise(study, model) | {"method": config.inference.method}
        is_auto = config.inference.method == "auto"
        exact, sampled = (method.divide if is_auto else Auto.divide)(model, study.train)
        which = ", which would" if is_auto else "; auto would"
        lines["method"] += f"{which} solve {counted(len(exact), 'group')} exactly and sample {len(sampled):,}"
    else:
        lines = study.reading | {"fires": f"{len(study.train):,} to fit on, and {len(study.test):,} to report on"}
    for topic, text in lines.items():
        print(f"{topic:{max(map(len, lines))}}  {text}")
    sys.stdout.flush()
    tell(study.notes + problem.notes, study.warnings)
    method.check(model, study.groups)


main = config_command("check", __doc__, check)

if __name__ == "__main__":
    raise SystemExit(main())
