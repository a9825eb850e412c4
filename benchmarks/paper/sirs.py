"""SIRS on 32 nodes: TwistNet in full, and every method at an equal budget, as printed and as its pilots chose."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

from benchmarks.common import NO_EXTRAS
from benchmarks.grid import complete
from benchmarks.grid_report import write_report
from benchmarks.grid_spec import Case, Cell, Entry, Grid, cells_of
from benchmarks.paper.cost import largest_budget

METHODS = ("twistnet-kl", "twistnet-dre", "tag-dre", "nasx", "nasmc", "bpf")
OURS = ["inference={proposal: kernel, prior: exponential}", "network.pooling=sum"]
VARIANTS = {
    "as printed": [],
    "no resampling": ["inference.resample_below=0"],
    "our proposal": [*OURS, "inference.resample_below=0.5"],
    "our proposal and no resampling": [*OURS, "inference.resample_below=0"],
}
CONFIGS = {"fit": "paper/sirs_learning", "infer": "paper/sirs_inference"}
BATCHES, WARMUPS = 25, {"fit": 2500, "infer": 1000}  # the paper's
PILOT_DATA, PILOT_SHARE = "data.seed=1000", 5  # the best variant is chosen on other data, at a fifth of the budget
Entries = dict[str, list[str]]


@dataclass(frozen=True)
class Sirs:
    out: Path
    results: Path
    data: list[str]  # settings for every run
    last: list[str]  # and for those of the paper's configs, overruling all others
    times: int = 0  # grid steps drawn for each loss of trajectory inference; 0 for all, as in the paper

    def learning(self) -> None:
        self._publish("learning", [self._likelihood_peak(), *self.cells("learning", "fit", {"twistnet-kl": []})])

    def inference(self) -> None:
        self._publish("inference", [self._reference("infer"), *self.cells("inference", "infer", {"twistnet-kl": []})])

    def baselines(self, hours: float, batches: int | None = None) -> None:
        # Until the pilots have run, a dear variant stands for each method's best.
        dear = dict.fromkeys(METHODS, "our proposal")
        budget = batches or largest_budget(
            lambda each: self._pilots(each) + self._equal("fit", each, dear) + self._equal("infer", each, dear),
            BATCHES,
            hours,
            self.out / "baselines.json",
        )
        for cell in (pilots := self._pilots(budget)):
            complete(cell)
        write_report(pilots, self.results / "pilots")
        errors = {cell.method: _row(cell)["rpe"] for cell in pilots}
        best = {name: min(VARIANTS, key=lambda variant: errors[f"{name}, {variant}"]) for name in METHODS}
        self._publish("baselines_learning", [self._likelihood_peak(), *self._equal("fit", budget, best)])
        self._publish("baselines_inference", [self._reference("infer"), *self._equal("infer", budget, best)])

    def cells(self, name: str, command: str, entries: Entries, *settings: str, answers: bool = True) -> list[Cell]:
        case = Case(32, answers=str(self.out / "answers.json") if answers and command == "fit" else None)
        methods = {label: Entry([*own, *self.last]) for label, own in entries.items()}
        common = [NO_EXTRAS, "training.evaluate_every=0", *self.data, *settings]
        common += [f"training.sleep.times={self.times}"] * (command == "infer")
        return cells_of(Grid(command, CONFIGS[command], common, {name: case}, methods), self.out / command)

    def _equal(self, command: str, budget: int, best: dict[str, str]) -> list[Cell]:
        chosen = [(name, variant) for name in METHODS for variant in dict.fromkeys(["as printed", best[name]])]
        return self.cells("equal", command, _entries(chosen), *_scaled(command, budget))

    def _pilots(self, budget: int) -> list[Cell]:
        entries, scaled = _entries([(m, v) for m in METHODS for v in VARIANTS]), _scaled("fit", budget / PILOT_SHARE)
        return self.cells("pilot", "fit", entries, *scaled, PILOT_DATA, "data.test_series=1", answers=False)

    def _reference(self, command: str) -> Cell:
        """Gibbs sweeps in continuous time, on the same data: the likelihood's peak, or the true posterior."""
        settings = [NO_EXTRAS, *self.data, "inference.method=guided"]
        if command == "infer":
            settings.append("model.parameters={alpha0: 0.1, alpha1: 1.0, beta: 0.4, gamma: 0.05}")
        name = "maximum likelihood" if command == "fit" else "Gibbs sweeps"
        grid = Grid(command, "sirs", settings, {"reference": Case(32)}, {name: Entry()})
        return cells_of(grid, self.out / command)[0]

    def _likelihood_peak(self) -> Cell:
        complete(cell := self._reference("fit"))
        row = _row(cell)
        peak = {name.removeprefix("estimate/"): row[name] for name in row if name.startswith("estimate/")}
        (self.out / "answers.json").write_text(json.dumps({"maximum_likelihood": peak, "rpe": row["rpe"]}))
        return cell

    def _publish(self, name: str, cells: list[Cell]) -> None:
        for cell in cells:
            complete(cell)
        write_report(cells, self.results / name)


def _entries(pairs: list[tuple[str, str]]) -> Entries:
    """A network that sees the states runs for every particle and step, where a CPU cannot afford the transformer."""
    return {
        f"{name}, {variant}": [f"inference.method={name}", "network.encoder=sparse", *VARIANTS[variant]]
        for name, variant in pairs
    }


def _scaled(command: str, budget: float) -> list[str]:
    """All the paper's rounds, with `budget` batches in each phase, and the warm-up in proportion."""
    warmup, batches = f"training.warmup={math.ceil(WARMUPS[command] * budget / BATCHES)}", math.ceil(budget)
    return [warmup, f"training.sleep.batches={batches}", f"training.wake.batches={batches}"][
        : 3 if command == "fit" else 1
    ]


def _row(cell: Cell) -> dict[str, float]:
    return json.loads((cell.folder / "cell.json").read_text())
