"""The run of `simulate`: exact paths, and tables that `fit` reads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import yaml

from app.answers.causes import Hazards
from app.answers.sources import event_table
from app.answers.stays import NodeIndex, Stays
from app.common.files import write_atomically, write_failed
from app.common.seeding import SIMULATION, stream_seed
from app.config.checkpoints import load_checkpoint
from app.config.load import config_to_dict
from app.config.schema import Config
from app.config.terminal import tell
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from app.model.study import StudyData, is_tested
from app.reports import words
from app.reports.clock import Clock
from app.reports.courses import TimeCourse, counts_section, map_section
from app.reports.page import ReportContent, write_report
from app.reports.simulated import write_tables
from app.reports.summary import summarise, summary_section
from app.reports.tables import write_csv, write_parameters
from app.runs.folder import command_line, writing_run
from app.runs.graph import declaration_at
from datamodules.study.events import event_columns
from datamodules.study.panel import read_panel
from datamodules.study.sirs import sirs_design


def run_simulate(config: Config, folder: Path) -> None:
    checkpoint = None if config.checkpoint is None else load_checkpoint(Path(config.checkpoint))
    if config.data.is_fire:
        from app.fire.simulate import simulate_fires
        from app.runs.plan import build_problem

        return simulate_fires(build_problem(config, checkpoint), folder, _writing(folder, config))
    declaration = declaration_at(config, checkpoint)
    if config.data.kind == "sirs":
        study = sirs_design(config.data, declaration, config.output.every, config.seed)
    else:
        options = replace(config.data, truth=None)
        study = read_panel(options, declaration, config.output.every, for_simulation=True, seed=config.seed)
    tell(study.notes, study.warnings)
    model = DeclaredModel(declaration)
    rng = np.random.default_rng(stream_seed(SIMULATION, config.seed))
    with torch.no_grad(), model.named.computed_once():
        drawn = [simulate_group(model, design, rng) for design in study.train]
    node_index = NodeIndex([group for group, _ in drawn])
    stays = Stays.of(node_index, [node_index.joined([path for _, path in drawn])])
    titles = {each.title: each.state for each in event_columns(config.data, declaration)}
    with _writing(folder, config):
        with ThreadPoolExecutor(1) as beside:  # which waits for the tables, also after an error
            fitting = beside.submit(
                write_tables, node_index, declaration, config_to_dict(config), titles, study.origin, folder
            )
            attributed = declaration.channels and config.output.samples
            hazards = Hazards(model, node_index, rng) if attributed else None
            events = event_table(stays, declaration, hazards).drop(columns="sample")
            in_order_of_time = np.lexsort((stays.start, node_index.group[stays.node]))
            write_csv(events.iloc[in_order_of_time], folder / "events.csv", study.origin)
        # It comes after the tables, and marks a whole study.
        write_atomically(
            folder / "fit.yaml", yaml.safe_dump(fitting.result(), sort_keys=False, allow_unicode=True).encode()
        )
        write_parameters(declaration.parameters, folder / "parameters.csv")
        if config.output.report:
            groups = list(node_index.groups)
            clock = Clock(study.origin, config.output.time_unit)
            course = TimeCourse.of_stays(stays, len(declaration.states))
            content = ReportContent(
                warnings=study.warnings,
                opening=[
                    words.model_section(declaration, clock, is_tested(groups)),
                    summary_section(summarise(StudyData(groups, groups), model)),
                ],
                meanings=words.meanings(declaration, clock),
                sections=[
                    counts_section(course, declaration.states, "Lines follow the path that was drawn.", clock, None),
                    map_section(course, model, clock, None),
                ],
            )
            write_report(folder, "simulate", declaration.parameters, content, notes=study.notes)
    values = ", ".join(f"{name} = {value:.4g}" for name, value in declaration.parameters.items())
    print(f"Drew {len({group.series for group in study.train})} series{values and ' at ' + values}. To fit them:")
    print(f"  {command_line('fit', '--config', str(folder / 'fit.yaml'))}")


@contextmanager
def _writing(folder: Path, config: Config) -> Iterator[Path]:
    """If a file cannot be written, take back the others: a table that was cut short would pass for a smaller study."""
    try:
        with writing_run(folder, replace(config, out=None)):
            yield folder
    except OSError as error:
        raise write_failed(error, Path(error.filename or folder)) from error
