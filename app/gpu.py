"""Check a GPU's results against the CPU's, and time short fits on both."""

import argparse
from pathlib import Path

from app.config.cli import entry_point
from app.config.load import load_config

ONE_ROUND = "training={rounds: 1, warmup: 0, sleep: {batches: 2}, wake: {batches: 2}}"
JOBS = {
    "sirs": ("sirs", ["data.test_series=8"]),
    "paper/sirs_learning": ("paper/sirs_learning", ["data.test_series=8"]),
    "twist": ("twist", ["training.wake.batches=0", "data.test_series=2"]),
    "rules, as a graph network": (
        "rules",
        [
            "model.transitions=[]",
            "model.rates.class_path=torch_geometric.nn.GraphSAGE",
            "model.rates.init_args={in_channels: 2, hidden_channels: 16, num_layers: 2, out_channels: 2}",
            "data={num_nodes: 16, train_series: 16, test_series: 2}",
            "inference={method: guided, effort: 0.01, likelihood: false}",
            "training={wake: {reuse: 4}}",
        ],
    ),
    "wildfire": (
        "wildfire",
        ["data.fire={crop: 32, simulated_fires: 12}", "fire.model.networks=utae", "output.effort=0.1"],
    ),
    "paper/wildfire, small": (
        "paper/wildfire",
        [
            "data.kind=weeks",
            "data.fire={crop: 16, days: 3, simulated_fires: 8}",
            "inference={step: 0.25, particles: 2}",
            "fire={temperatures: [], samples: 2}",
            "training={sleep: {reuse: 2, batch_size: 4, steps: []}, wake: {reuse: 2, batch_size: 4, steps: []}}",
        ],
    ),
}


@entry_point
def main(arguments: list[str]) -> int:
    """Returns 1 if the devices disagree."""
    parser = argparse.ArgumentParser(prog="python -m app.gpu", description=__doc__)
    parser.add_argument("--config", help="a config of your own; default: some bundled ones, shortened")
    parser.add_argument("--out", type=Path, default=Path("gpu.json"), help="for the figures; default: gpu.json")
    parser.add_argument("settings", nargs="*", metavar="key=value")
    options = parser.parse_intermixed_args(arguments)
    jobs = JOBS if options.config is None else {options.config: (options.config, [])}
    configs = {name: load_config(file, [ONE_ROUND, *own, *options.settings]) for name, (file, own) in jobs.items()}
    from app.runs.gpu_check import check_gpu  # torch takes seconds to import, so the configs are checked first

    return 0 if check_gpu(configs, options.out) else 1


if __name__ == "__main__":
    raise SystemExit(main())
