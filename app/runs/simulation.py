"""The run of `simulate`: exact paths, and tables that `fit` reads."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from app.config.load import config_to_dict
from app.config.schema import Config
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from app.reports.page import write_report
from app.reports.sections import simulation_findings
from app.reports.simulated import write_study
from app.reports.tables import write_parameters
from app.runs.folder import command_line, writing_run
from app.runs.graph import declaration_at
from app.seeding import SIMULATION, stream_seed
from app.training.checkpoints import load_checkpoint
from datamodules.fire.options import KINDS as FIRE_KINDS
from datamodules.panel import read_panel
from datamodules.sirs import simulate_sirs


def run_simulate(config: Config, folder: Path) -> None:
    checkpoint = None if config.checkpoint is None else load_checkpoint(Path(config.checkpoint))
    if config.data.kind in FIRE_KINDS:
        from app.fire.simulation import simulate_fires

        return simulate_fires(config, checkpoint, folder, writing_run(folder, replace(config, out=None)))
    declaration = declaration_at(config, checkpoint)
    if config.data.kind == "sirs":
        options = replace(config.data, test_series=1, true_parameters=declaration.parameters)
        designs = simulate_sirs(options, declaration, config.output.every, config.seed).train
    else:
        options = replace(config.data, truth=None)
        designs = read_panel(options, declaration, config.output.every, for_simulation=True, seed=config.seed).train
    model, rng = DeclaredModel(declaration), np.random.default_rng(stream_seed(SIMULATION, config.seed))
    drawn = [simulate_group(model, design, rng) for design in designs]
    with writing_run(folder, replace(config, out=None)):
        write_study(
            drawn,
            declaration,
            config_to_dict(config)["model"],
            config.output.every,
            folder,
            directed=config.data.directed,
            radius=config.data.radius,
        )
        write_parameters(declaration.parameters, folder / "parameters.csv")
        if config.output.report:
            write_report(folder, "simulate", declaration.parameters, simulation_findings(drawn, model))
    values = ", ".join(f"{name} = {value:.4g}" for name, value in declaration.parameters.items())
    print(f"Drew {len({group.series for group in designs})} series{values and ' at ' + values}. To fit them:")
    print(f"  {command_line('fit', '--config', str(folder / 'fit.yaml'))}")
