"""One cell of a grid: a run through the real command, then what the tables and figures need from it."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.common.seeding import make_generator
from app.config.checkpoints import load_checkpoint
from app.config.load import dump_config, load_config
from app.fit import fit
from app.infer import infer
from app.inference.gibbs.chains import Chains
from app.inference.posterior import GroupPosterior
from app.inference.smc.method import SMC
from app.model.declared import DeclaredModel
from app.model.events import Events
from app.model.study import Group
from app.reports.scores import score_marginals
from app.runs.folder import CHECKPOINT
from app.runs.plan import build_problem, restore_networks
from benchmarks.grid_spec import Cell


def run(cell: Cell) -> None:
    config, stored = cell.config(), cell.folder / "config.yaml"
    command = fit if cell.grid.command == "fit" else infer
    if (cell.folder / "metrics.json").exists():
        if dump_config(replace(load_config(str(stored)), out=config.out)) != dump_config(config):
            raise InputError(f"{cell.folder} was run with other settings. Delete it, or choose another --out.")
    elif (cell.folder / CHECKPOINT).exists():
        command(replace(config, resume=True))
    else:
        shutil.rmtree(cell.folder, ignore_errors=True)  # stopped with nothing to go on from
        command(config)


def analyse(cell: Cell) -> None:
    """Write `cell.json`, the cell's row of the results, and for inference `example.npz`."""
    row = {"case": cell.case, "nodes": cell.grid.cases[cell.case].nodes, "method": cell.method, "seed": cell.seed}
    row |= json.loads((cell.folder / "metrics.json").read_text())
    config, checkpoint, answers = cell.config(), load_checkpoint(cell.folder / CHECKPOINT), cell.answers
    if "brier" in answers and "brier" in row:
        row["brier_over_limit"] = row["brier"] / answers["brier"]
    if cell.grid.command == "fit":
        estimates = checkpoint["parameters"]
        row |= {f"estimate/{name}": value for name, value in estimates.items()}
        errors = pd.read_csv(cell.folder / "history.csv").query("name == 'wake/rpe'")["value"]
        if len(errors) and not config.training.averaging:
            row["rpe_of_last_fifth"] = errors.tail(math.ceil(len(errors) / 5)).mean()
        if best := answers.get("maximum_likelihood"):
            row["distance_to_mle"] = sum(abs(estimates[name] / value - 1) for name, value in best.items())
        if "rpe" in answers:
            row["rpe_of_mle"] = answers["rpe"]
    else:
        problem = build_problem(config, checkpoint)
        model, method, groups = problem.model, problem.build_method(), problem.study.test
        assert isinstance(model, DeclaredModel)  # grids are for graphs
        restore_networks(method, checkpoint, config)
        row |= _standard_errors(cell, model, groups)
        if isinstance(method, SMC):
            _save_example(cell, model, method, groups)
            row |= _spread(cell, model, method, groups) if cell.repeats > 1 else {}
            if cell.grid.methods[cell.method].both_readings:
                method.from_paths = False
                scores = score_marginals(method.solve(model, groups, make_generator("cpu", cell.seed)))
                row |= {f"{name}_of_particles": value for name, value in scores.items()}
    (cell.folder / "cell.json").write_text(json.dumps(row))


def _standard_errors(cell: Cell, model: DeclaredModel, groups: list[Group]) -> dict[str, float]:
    """Of the scores, over the series."""
    table = pd.read_csv(cell.folder / "marginals.csv", usecols=list(model.declaration.states))
    blocks = np.split(table.to_numpy(), np.cumsum([len(g.nodes) * len(g.report_times) for g in groups])[:-1])
    series: dict[str, list[GroupPosterior]] = {}
    for group, block in zip(groups, blocks, strict=True):
        marginals = block.reshape(len(group.nodes), len(group.report_times), -1).transpose(1, 0, 2)
        series.setdefault(group.series, []).append(GroupPosterior(group, marginals, 0.0))
    scores = pd.DataFrame([score_marginals(posteriors) for posteriors in series.values()])
    return {f"{name}_se": error for name, error in scores.sem().dropna().items()}


def _spread(cell: Cell, model: DeclaredModel, method: SMC, groups: list[Group]) -> dict[str, float]:
    """Over repeated runs on the first series: the variance of each one's log-likelihood, and the mean Brier score."""
    count = cell.grid.methods[cell.method].repeat_series or cell.grid.repeat_series
    chosen = list(dict.fromkeys(group.series for group in groups))[:count]
    groups = [group for group in groups if group.series in chosen]
    runs = [method.solve(model, groups, make_generator("cpu", cell.seed, repeat)) for repeat in range(cell.repeats)]
    totals = (
        pd.DataFrame([[each.log_likelihood for each in run] for run in runs])
        .T.groupby([g.series for g in groups])
        .sum()
    )
    variances = totals.var(axis=1)
    spread = {"likelihood_sd": variances.mean() ** 0.5, "likelihood_variance": variances.mean()}
    spread |= {"likelihood_median_variance": variances.median(), "likelihood_largest_variance": variances.max()}
    if groups[0].truth is not None:
        spread["repeated_brier"] = np.mean([score_marginals(run)["brier"] for run in runs])
    return spread


def _save_example(cell: Cell, model: DeclaredModel, method: SMC, groups: list[Group]) -> None:
    """One posterior path of the first series' largest component."""
    group = max((g for g in groups if g.series == groups[0].series), key=lambda g: len(g.nodes))
    if group.truth is None or len(group.visit_times) < 2:
        return
    batch, generator = model.batch([group], method.step(model, groups), reports=True), make_generator("cpu", cell.seed)
    if method.is_continuous(model):
        path = _swept_path(model, group, cell.seed).at(batch.times[0])
    else:
        path = method.sample(model, batch, generator).draw_paths(1, generator)[..., 0].T.numpy()
    # Results as the state that each speaks for, to set them against a path.
    meaning = np.append(model.emission_tables()[0].argmax(0).numpy(), -1)
    np.savez(
        cell.folder / "example.npz",
        states=model.declaration.states,
        edges=group.edge_index,
        times=batch.times[0],
        path=path,
        visits=np.searchsorted(batch.times[0], group.visit_times),
        seen=meaning[group.results[..., 0]],
        truth_times=group.report_times,
        truth=group.truth,
    )


def _swept_path(model: DeclaredModel, group: Group, seed: int, sweeps: int = 50) -> Events:
    chains = Chains(model, [group], 1, seed=seed)
    chains.start()
    chains.sweep(sweeps, 0)
    return chains.history(0).sorted()
