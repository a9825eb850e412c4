"""What the wheel holds, and what the commands answer before importing torch. `make check-package` installs it."""

import inspect
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from lightning import Trainer

from app.__main__ import main
from app.common.errors import InputError
from app.config import trainer as trainer_keys
from app.config.load import bundled_configs
from datamodules.fire.common import geo_library

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("app", "conf", "datamodules")


def test_the_wheel_holds_every_module_the_configs_and_the_script(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    sources = {path.relative_to(tmp_path).as_posix() for name in PACKAGES for path in (tmp_path / name).rglob("*.*")}
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        about = {Path(name).name: wheel.read(name).decode() for name in wheel.namelist() if ".dist-info/" in name}
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == sources
    assert {f"conf/{name}.yaml" for name in bundled_configs()} <= sources
    assert "latent-ips = app.__main__:main" in about["entry_points.txt"]
    geospatial = [line for line in about["METADATA"].splitlines() if line.startswith("Requires-Dist: rasterio")]
    assert geospatial and all('extra == "geo"' in line for line in geospatial)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("--help", 0, "simulate"),
        ("infer --help", 0, "inference.particles"),
        ("fit --config sirs trainer.precision=16-mixed", 2, "bf16-mixed"),
        ("fit --config sirs model.parameters.beta=-1", 2, "beta"),
        ("fit --config sirs resume=true out=absent", 2, "holds no checkpoint"),
        ("infer --config sirs checkpoint=absent", 2, "no such checkpoint"),
    ],
)
def test_help_and_config_errors_import_nothing_slow(arguments, code, message, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "app", *arguments.split()]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert shown.returncode == code and message in shown.stdout + shown.stderr
    imported = {line.split()[-1] for line in shown.stderr.splitlines() if line.startswith("import time")}
    assert "omegaconf" in imported and not imported & {"torch", "lightning", "wandb", "pandas", "numba"}


def test_an_unknown_command_lists_the_known_ones(capsys):
    assert main(["train"]) == 2 and "infer" in capsys.readouterr().err


def test_the_listed_trainer_keys_are_lightnings():
    assert {*trainer_keys.PASSED, *trainer_keys.FIXED} < set(inspect.signature(Trainer).parameters)


def test_a_missing_geospatial_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"pip install .*\[geo\]"):
        geo_library("rasterio")
