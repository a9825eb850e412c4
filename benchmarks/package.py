"""Install the last commit into new environments, as a wheel and by `pip install git+file://`, and run it there.

python -m benchmarks.package [key=value ...]

The settings go to each fit. It needs a package index, about 2 GB of temporary space, and several minutes.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REPEATS = 5


def run(folder: Path, *command: str | Path, code: int = 0) -> str:
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    variables |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    ended = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if ended.returncode != code:
        sys.exit(f"{' '.join(map(str, command))} ended with {ended.returncode}:\n{ended.stdout}{ended.stderr}")
    return ended.stdout + ended.stderr


def fastest(folder: Path, *command: str | Path, code: int) -> float:
    times = []
    for _ in range(REPEATS):
        started = time.perf_counter()
        run(folder, *command, code=code)
        times.append(time.perf_counter() - started)
    return round(min(times), 2)


def check(source: str, settings: list[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        venv.create(folder / "environment", with_pip=True)
        python, script = (folder / "environment" / "bin" / name for name in ("python", "latent-ips"))
        run(folder, python, "-m", "pip", "install", "--no-compile", source)
        if scratch not in run(folder, python, "-c", "import app; print(app.__file__)"):
            sys.exit("The new environment imports another copy of the package.")
        run(folder, python, "-m", "app.fit", "--config", "sirs", "out=fit", *settings)
        fitted = "--config", "fit/config.yaml", "checkpoint=fit/checkpoints/last.ckpt"
        run(folder, script, "infer", *fitted, "out=infer")
        (folder / "images" / "2021" / "fire_1").mkdir(parents=True)
        for day in range(1, 8):
            (folder / "images" / "2021" / "fire_1" / f"2021-08-0{day}.tif").touch()
        fires = "--config", "wildfire", "data.kind=wildfirespreadts", "data.path=images", "data.fire.cache=false"
        if "[geo]" not in (message := run(folder, script, "fit", *fires, code=2)):
            sys.exit(f"Without the geospatial libraries, the message gives no install command:\n{message}")
        return {
            "log_likelihood": json.loads((folder / "infer" / "metrics.json").read_text())["log_likelihood"],
            "help_seconds": fastest(folder, script, "fit", "--help", code=0),
            "config_error_seconds": fastest(folder, script, "fit", "--config", "sirs", "trainer.device=2", code=2),
        }


def main(settings: list[str]) -> None:
    address = f"git+{ROOT.as_uri()}"
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch), sys.executable, "-m", "pip", "wheel", "--no-deps", address)
        (wheel,) = Path(scratch).glob("*.whl")
        for name, source in (("wheel", str(wheel)), ("git", address)):
            print(name, json.dumps(check(source, settings)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
