"""The paper's two experiments on SIRS, for its six methods: scores against the graph's size, and learned rates."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.common import NO_EXTRAS
from benchmarks.grid import complete
from benchmarks.grid_report import write_report
from benchmarks.grid_spec import Case, Cell, Entry, Grid, cells_of

METHODS = ("twistnet-kl", "twistnet-dre", "tag-dre", "nasx", "nasmc", "bpf")
TRUE_RATES = "model.parameters={alpha0: 0.1, alpha1: 1.0, beta: 0.4, gamma: 0.05}"
BATCHES, WARMUP = 25, 2500  # the paper's


@dataclass(frozen=True)
class Sirs:
    """The defaults are the paper's."""

    out: Path
    results: Path
    data: list[str] = field(default_factory=list)  # settings for every run
    last: list[str] = field(default_factory=list)  # and for those of the paper's configs, overruling all others
    sizes: tuple[int, ...] = (32, 64, 128, 256)
    times: int = 0  # grid steps drawn for each loss of trajectory inference; 0 for all
    batches: int = BATCHES  # in each phase of parameter learning, with the warm-up in proportion
    seeds: tuple[int, int, int] = (10, 10, 10)  # of the baselines, of TwistNet, and of TwistNet on the second size

    def scaling(self) -> None:
        methods = {name: Entry([f"inference.method={name}"]) for name in METHODS} | {
            "guide": Entry(["inference.method=guided"])
        }
        methods["twistnet-kl"].both_readings = methods["guide"].both_readings = True
        cases = {str(size): Case(size) for size in self.sizes}
        cells = self._cells("infer", "paper/sirs_inference", cases, methods, f"training.sleep.times={self.times}")
        self._publish("scaling", cells + self._references("infer", "true posterior", cases, TRUE_RATES))

    def learning(self) -> None:
        cases = {str(size): Case(size) for size in self.sizes[:2]}
        first, second = cases
        methods = {name: Entry([f"inference.method={name}"], self.seeds[0], cases=[first]) for name in METHODS}
        methods["twistnet-kl"] = Entry(["inference.method=twistnet-kl"], self.seeds[1])
        cases[second].seeds = self.seeds[2]
        budget = [f"training.{phase}.batches={self.batches}" for phase in ("sleep", "wake")]
        budget += [f"training.warmup={math.ceil(WARMUP * self.batches / BATCHES)}", "data.seed=0"]
        cells = self._cells("fit", "paper/sirs_learning", cases, methods, *budget)
        self._publish("learning", cells + self._references("fit", "maximum likelihood", cases))

    def _cells(
        self, command: str, config: str, cases: dict[str, Case], methods: dict[str, Entry], *settings: str
    ) -> list[Cell]:
        common = [NO_EXTRAS, "training.evaluate_every=0", "data.num_nodes={nodes}", *self.data, *settings, *self.last]
        return cells_of(Grid(command, config, common, cases, methods), self.out / command)

    def _references(self, command: str, name: str, cases: dict[str, Case], *settings: str) -> list[Cell]:
        """Gibbs sweeps in continuous time, on the same data."""
        common = [NO_EXTRAS, "data.num_nodes={nodes}", *self.data, "inference.method=guided", *settings]
        return cells_of(Grid(command, "sirs", common, cases, {name: Entry()}), self.out / command)

    def _publish(self, name: str, cells: list[Cell]) -> None:
        """After every run, so that the tables hold all that has finished. Small graphs go first."""
        published: list[Cell] = []
        for cell in sorted(cells, key=lambda cell: (cell.grid.cases[cell.case].nodes, cell.grid.config != "sirs")):
            complete(cell)
            done = [each for each in cells if (each.folder / "cell.json").exists()]
            if done != published:
                write_report(published := done, self.results / name)
