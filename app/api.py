"""The three commands from Python, on data frames and networkx graphs. See docs/python.md."""

import html
import io
import json
import os
import re
import shutil
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import networkx as nx
import pandas as pd

from app.common.errors import InputError
from app.common.files import write_atomically
from app.config.checkpoints import load_checkpoint, part_of
from app.config.schema import Config
from app.config.settings import File, config_with
from app.config.trainer import check_trainer_keys
from app.model.rates import Rates
from app.runs.folder import CHECKPOINT, choose_folder
from app.runs.start import start
from app.training.trainer import connected, make_trainer
from datamodules.tables.memory import text_tables
from datamodules.tables.table import GUARDED

__all__ = ["InputError", "Rates", "Run", "fit", "infer", "simulate"]

Data: TypeAlias = pd.DataFrame | nx.Graph | File | None
LABELS = ("series", "node", "source", "target", "state", "name", "term", "scenario")
INPUTS = "inputs"


@dataclass(frozen=True)
class Run:
    """A run's folder. `Run(folder)` also opens one that a command wrote. In a notebook it shows as its report.

    Args:
        folder: Where the run's files are.
        rates: The fitted copy of your own rate module, if the run had one.
    """

    folder: Path
    rates: Rates | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "folder", Path(self.folder))

    @property
    def parameters(self) -> pd.DataFrame:
        """The columns estimate, lower and upper, indexed by name."""
        return self.table("parameters").set_index("name")

    @property
    def marginals(self) -> pd.DataFrame:
        """The columns series, node and time, then the probability of each state."""
        return self.table("marginals")

    @property
    def events(self) -> pd.DataFrame:
        """Sampled histories: each node's first state, then every jump."""
        return self.table("events")

    @property
    def derived(self) -> pd.DataFrame:
        """Mean stays, rate ratios, counts of jumps and ``model.derived``: estimate, lower and upper, by name."""
        return self.table("derived").set_index("name")

    @property
    def sources(self) -> pd.DataFrame:
        """Who infected whom: the columns series, node, term, source and probability."""
        return self.table("sources")

    @property
    def metrics(self) -> dict[str, float]:
        """The log-likelihood, and the run's other figures."""
        return json.loads(self._file("metrics.json").read_text())

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the results. Read them before the estimates."""
        path = self.folder / "warnings.txt"
        return path.read_text(encoding="utf-8").splitlines() if path.exists() else []

    @property
    def checkpoint(self) -> Path:
        """The file that ``infer`` and ``simulate`` take as ``checkpoint=``."""
        return self._file(CHECKPOINT)

    def table(self, name: str) -> pd.DataFrame:
        """Any CSV file of the run, with labels as the text that was given.

        Args:
            name: The file's name without ``.csv``, such as ``"observations"`` after `simulate`.
        """
        path = self._file(f"{name}.csv")
        types: Any = str if name == "observations" else dict.fromkeys(LABELS, str)  # results are labels too
        table = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
        table = table.rename(columns=lambda title: re.sub(GUARDED, r"\1", title))
        for column in table.select_dtypes(exclude="number"):
            table[column] = table[column].str.replace(GUARDED, r"\1", regex=True)
        return table.astype({"time": float}) if "time" in table else table

    def _repr_html_(self) -> str | None:
        if not (path := self.folder / "report.html").exists():
            return None
        page = html.escape(path.read_text(encoding="utf-8"))
        return f'<iframe sandbox srcdoc="{page}" width="100%" height="700" style="border:0"></iframe>'

    def _file(self, name: str | Path) -> Path:
        if not (self.folder / name).is_file():
            raise InputError(f"{self.folder} has no {name}. See docs/results.md for what each kind of run writes.")
        return self.folder / name


def fit(
    config: File | None = None,
    *,
    observations: Data = None,
    edges: Data = None,
    nodes: Data = None,
    covariates: Data = None,
    rates: Rates | None = None,
    **settings: Any,
) -> Run:
    """Learn the parameters, and write a run's folder with their intervals, the posterior and a report.

    Args:
        config: A YAML file or a bundled name, such as ``"sirs"``.
        observations: A data frame or a path, with the columns node, time and one for each test.
        edges: The contacts: a data frame, a path, a networkx graph or a torch-geometric ``Data``.
        nodes: A data frame or a path that lists every node, with its covariates.
        covariates: A data frame or a path, with the column time and the covariates that change.
        rates: A module of your own, in place of ``model.transitions``. A copy is fitted, and is `Run.rates`.
        **settings: Keys of the config, such as ``seed=1`` or ``model={...}``. They override the file.
    """
    return _run("fit", config, settings, rates, observations, edges, nodes, covariates)


def infer(
    config: File | None = None,
    *,
    observations: Data = None,
    edges: Data = None,
    nodes: Data = None,
    covariates: Data = None,
    rates: Rates | None = None,
    parameters: Mapping[str, float] | None = None,
    **settings: Any,
) -> Run:
    """The posterior and the likelihood, at `model.parameters` or at those of `checkpoint`.

    Args:
        config: A YAML file or a bundled name, such as ``"sirs"``.
        observations: A data frame or a path, with the columns node, time and one for each test.
        edges: The contacts: a data frame, a path, a networkx graph or a torch-geometric ``Data``.
        nodes: A data frame or a path that lists every node, with its covariates.
        covariates: A data frame or a path, with the column time and the covariates that change.
        rates: A module of your own, in place of ``model.transitions``.
        parameters: Values that replace those of the config, and of a `checkpoint` too.
        **settings: Keys of the config, such as ``seed=1`` or ``model={...}``. They override the file.
    """
    return _run("infer", config, settings | _overriding(parameters), rates, observations, edges, nodes, covariates)


def simulate(
    config: File | None = None,
    *,
    observations: Data = None,
    edges: Data = None,
    nodes: Data = None,
    covariates: Data = None,
    parameters: Mapping[str, float] | None = None,
    **settings: Any,
) -> Run:
    """Draw paths and results. ``fit(run.folder / "fit.yaml")`` reads them.

    Args:
        config: A YAML file or a bundled name, such as ``"sirs"``.
        observations: A data frame or a path. New results are drawn at its nodes and times.
        edges: The contacts: a data frame, a path, a networkx graph or a torch-geometric ``Data``.
        nodes: A data frame or a path that lists every node, with its covariates.
        covariates: A data frame or a path, with the column time and the covariates that change.
        parameters: Values that replace those of the config, and of a `checkpoint` too.
        **settings: Keys of the config, such as ``seed=1`` or ``model={...}``. They override the file.
    """
    return _run("simulate", config, settings | _overriding(parameters), None, observations, edges, nodes, covariates)


def _overriding(parameters: Mapping[str, float] | None) -> dict[str, Any]:
    return {} if parameters is None else {"model.parameters": parameters, "model.overriding": list(parameters.keys())}


def _run(command: str, file: File | None, settings: dict[str, Any], rates: Rates | None, *inputs: Data) -> Run:
    given = dict(zip(("observations", "edges", "nodes", "covariates"), inputs, strict=True))
    # Named now, as on the command line, so that other data inherit no `data` keys from a checkpoint.
    named = {f"data.{role}": role for role, table in given.items() if table is not None}
    config = config_with(file, settings | named)
    tables, data = text_tables(given, config.data)
    paths = {
        role: os.path.abspath(os.path.expanduser(at)) for role, at in given.items() if isinstance(at, str | os.PathLike)
    }
    config = replace(config, data=replace(data, **paths))  # type: ignore[arg-type]
    if tables and config.data.kind != "panel":
        raise InputError(f"data.kind is {config.data.kind}, which takes no tables. Set data={{'kind': 'panel'}}.")
    check_trainer_keys(config.trainer)
    with connected(make_trainer(config.trainer)) as ranks:
        folder, existed = ranks.from_first(lambda: _store_tables(tables, config, command))
        files: Any = {role: str(folder / INPUTS / f"{role}.parquet") for role in tables}
        config = replace(config, out=str(folder), data=replace(config.data, **files))
        try:
            start(command, config, rates)
        except InputError:
            if not (folder / "config.yaml").exists():
                shutil.rmtree(folder / INPUTS if existed else folder, ignore_errors=True)
            raise
    if rates is not None:
        rates = deepcopy(rates).double()
        rates.load_state_dict(part_of(load_checkpoint(folder / CHECKPOINT), "final_model.rates.own"))
    return Run(folder, rates)


def _store_tables(tables: dict[str, pd.DataFrame], config: Config, command: str) -> tuple[Path, bool]:
    """They stay with the run, and are read like any file: one set of checks, and a config that repeats it.

    Returns the run's folder, and whether that was there before.
    """
    folder = Path(config.out) if config.resume and config.out else choose_folder(config, command, (INPUTS,))
    existed = folder.exists()
    for role, table in tables.items():
        path = folder / INPUTS / f"{role}.parquet"
        content = table.to_parquet(index=False)
        if not config.resume:
            write_atomically(path, content)
        elif not path.exists() or not pd.read_parquet(path).equals(pd.read_parquet(io.BytesIO(content))):
            raise InputError(
                f"{role}: the table differs from the one that the run in {folder} was trained on. "
                "Resume with that one, or start a new run in another `out`."
            )
    return folder, existed
