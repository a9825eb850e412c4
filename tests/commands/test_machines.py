"""Macs, Windows, read-only containers and GPUs' checkpoints, each imitated."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest
import torch

from app.common import environment, files
from app.common.errors import InputError, RunFailed
from app.config.checkpoints import save_checkpoint
from app.config.trainer import check_trainer_keys
from app.runs.folder import resume_command
from app.training.history import HistoryLogger
from app.training.trainer import make_trainer


def test_asking_for_a_gpu_that_cannot_be_used_names_the_cause(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match="Apple's GPUs"):
        check_trainer_keys({"accelerator": "mps"})
    monkeypatch.setattr(torch.version, "hip", None)
    for platform, cuda, cause in (
        ("darwin", None, "Apple's"),
        ("win32", None, "without CUDA"),
        ("linux", "13", "sees"),
    ):
        monkeypatch.setattr("app.training.trainer.sys", SimpleNamespace(platform=platform))
        monkeypatch.setattr(torch.version, "cuda", cuda)
        with pytest.raises(InputError, match=cause):
            make_trainer({"accelerator": "gpu"})


@pytest.mark.parametrize(
    ("folder", "quote"), [(r"C:\runs\fit-1", ""), (r"C:\Users\Ann O'Neil\runs", '"'), (r"D:\R&D(2)\runs", '"')]
)
def test_the_resume_command_suits_cmd(folder, quote, monkeypatch):
    monkeypatch.setattr("app.runs.folder.sys", SimpleNamespace(platform="win32", argv=["fit.py"]))
    expected = f"python -m app.fit --config {quote}{folder}\\config.yaml{quote} {quote}out={folder}{quote} resume=true"
    assert resume_command("fit", PureWindowsPath(folder)) == expected


def test_the_resume_command_names_the_script_that_was_used(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["/env/bin/latent-ips", "fit"])
    assert resume_command("fit", Path("a")).startswith("latent-ips fit --config")


def test_cp1252_output_escapes_what_it_cannot_show(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n"))
    environment.prepare()
    print("Zoë β", flush=True)
    assert sys.stdout.buffer.getvalue() == b"Zo\xeb \\u03b2\n"


@pytest.fixture
def in_excel(monkeypatch):
    """Paths in this set can be read, but not written, replaced or removed."""
    held, opened, replace, unlink = set(), Path.open, Path.replace, Path.unlink

    def refuse(path):
        if path in held:
            raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(Path, "open", lambda p, mode="r", **k: ("r" not in mode and refuse(p)) or opened(p, mode, **k))
    monkeypatch.setattr(Path, "replace", lambda source, target: refuse(target) or replace(source, target))
    monkeypatch.setattr(Path, "unlink", lambda path, **options: refuse(path) or unlink(path, **options))
    return held


@pytest.mark.parametrize("resumed", [False, True])
def test_a_history_open_in_excel_loses_no_row(resumed, in_excel, tmp_path, capsys):
    history = HistoryLogger(tmp_path / "history.csv")
    history.log_metrics({"loss": 1}, 1)
    in_excel.add(history.path)
    history.log_metrics({"loss": 2}, 2), history.log_metrics({"loss": 3}, 3)
    assert capsys.readouterr().err.count("history-continued.csv") == 1
    if resumed:
        history = HistoryLogger(history.path)
        history.rewind(2), history.log_metrics({"loss": 3}, 3)
    rows = ["iteration,name,value", *(f"{n},loss,{n}" for n in range(1, 5))]
    assert history.spare.read_bytes().decode().split() == rows[:-1]
    in_excel.clear()
    history.log_metrics({"loss": 4}, 4)
    assert history.path.read_bytes().decode().split() == rows and not history.spare.exists()


def test_windows_waits_for_a_passing_reader_and_names_one_that_stays(in_excel, tmp_path, monkeypatch):
    path = tmp_path / "parameters.csv"
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda seconds: in_excel.clear()))
    in_excel.add(path)
    files.write_atomically(path, b"first")
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda seconds: None))
    in_excel.add(path)
    for action in (lambda: files.write_atomically(path, b"second"), lambda: files.remove(path)):
        with pytest.raises(RunFailed, match="Excel"):
            action()
    assert path.read_bytes() == b"first"


@pytest.mark.skipif(sys.platform == "win32", reason="it sets HOME")
def test_kernels_compile_with_a_read_only_install_and_home(tmp_path):
    """A file in a folder's place stops even root."""
    (tmp_path / "app/common").mkdir(parents=True), (tmp_path / "app/__pycache__").touch(), (tmp_path / "home").touch()
    for name in ("__init__.py", "common/environment.py"):
        shutil.copy(environment.PACKAGE / name, tmp_path / "app" / name)
    (tmp_path / "app/kernel.py").write_text("import numba\n@numba.njit(cache=True)\ndef one():\n    return 1\n")
    code = "import numba; from app.kernel import one; one()"
    variables = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=variables, check=True)
    assert list(tmp_path.glob(f"latent-ips-{os.getuid()}/*/kernel.one*.nbi"))


@pytest.mark.skipif(sys.platform == "win32", reason="it sets modes")
def test_a_cache_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = environment._private_folder()
    assert environment._private_folder() == usual
    usual.chmod(0o777)
    assert environment._private_folder() != usual


class Elsewhere(torch.Tensor):
    """Claims another device, and gives up its numbers only when copied."""

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device="meta")
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        assert function is torch.ops.aten._to_copy.default and kwargs["device"].type == "cpu"
        return args[0].held.clone()


def test_a_checkpoint_holds_cpu_tensors_and_the_optimizer_keeps_its_own(tmp_path):
    optimizer = {"state": {0: {"exp_avg": (weight := Elsewhere(torch.ones(2)))}}}
    save_checkpoint({"state_dict": {"weight": weight}, "optimizer_states": [optimizer]}, tmp_path / "last.ckpt")
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)
    for tensor in (saved["state_dict"]["weight"], saved["optimizer_states"][0]["state"][0]["exp_avg"]):
        assert tensor.device.type == "cpu" and tensor.tolist() == [1, 1]
    assert optimizer["state"][0]["exp_avg"] is weight
