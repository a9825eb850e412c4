"""Checkpoints survive failed writes, name their own damage, and stay readable. One run at a time has a folder."""

import json
import resource
import shutil
import signal
import zipfile
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch

from app import fit, infer, simulate
from app.config.checkpoints import FORMAT_VERSION, load_checkpoint
from app.config.load import config_from_dict, dump_config
from app.runs import run
from app.runs.folder import CHECKPOINT
from app.training.history import HistoryLogger
from tests.helpers.commands import TRAINING_ALONE
from tests.helpers.processes import SIRS, at_iteration, launch, stored

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert fit.main([*SIRS, "training.rounds=1", f"out={out}"]) == 0
    return out


def limit_files(size, fatal, rank):
    """The system then refuses to write past `size`: with an error, as on a full disk, or by killing the process."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fatal else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize(("fatal", "ranks"), [(True, 1), (False, 1), (False, 2)])
def test_a_write_that_fails_halfway_leaves_the_last_checkpoint(fatal, ranks, finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "run")
    before, arguments = (out / CHECKPOINT).read_bytes(), [*SIRS, f"out={out}", "resume=true"]
    ended = launch(["fit", *arguments], ranks, partial(limit_files, len(before) // 2, fatal))
    assert (out / CHECKPOINT).read_bytes() == before
    if fatal:
        assert ended[0].code == -signal.SIGXFSZ
        assert (out / "checkpoints/last.ckpt.partial").stat().st_size == len(before) // 2
    else:
        assert [each.code for each in ended] == [1] * ranks and "Traceback" not in ended[0].output
        assert "last.ckpt (File too large)" in ended[0].output and "resume=true" in ended[0].output
    assert fit.main(arguments) == 0 and [path.name for path in (out / "checkpoints").iterdir()] == ["last.ckpt"]


def flip_a_weight(path):
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        largest = max((info for info in archive.infolist() if "/data/" in info.filename), key=lambda i: i.file_size)
        content[content.index(archive.read(largest)) + 8] ^= 1
    path.write_bytes(content)


def edit(path, **changes):
    content = torch.load(path, weights_only=True) | changes
    torch.save({key: value for key, value in content.items() if value is not None}, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "it is empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-300]), "cut short"),
        (flip_a_weight, "does not match its checksum"),
        (partial(edit, state_dict=None), "lacks state_dict"),
        (partial(edit, counters=None), "not a latent-ips checkpoint"),
        (partial(edit, extras=Path("an object")), "not a latent-ips checkpoint"),
        (partial(edit, format_version=FORMAT_VERSION + 1), "Upgrade latent-ips"),
    ],
)
def test_damage_is_named(damage, message, finished, tmp_path, capsys):
    out = shutil.copytree(finished, tmp_path / "run")
    damage(out / CHECKPOINT)
    assert fit.main([*SIRS, f"out={out}", "resume=true"]) == 2
    assert infer.main([*SIRS, f"out={tmp_path / 'new'}", f"checkpoint={out / CHECKPOINT}"]) == 2
    errors = capsys.readouterr().err.splitlines()
    assert len(errors) == 2 and all(message in line and str(out / CHECKPOINT) in line for line in errors)
    assert (out / "metrics.json").exists() and not (tmp_path / "new").exists()


def test_an_edited_config_is_checked_against_the_checkpoints_own(finished, tmp_path, capsys):
    out = shutil.copytree(finished, tmp_path / "run")
    (out / "config.yaml").write_text((out / "config.yaml").read_text().replace("particles: 8", "particles: 9"))
    assert fit.main(["--config", str(out / "config.yaml"), f"out={out}", "resume=true"]) == 2
    assert "inference.particles is 9, but" in capsys.readouterr().err


def test_using_an_unfinished_checkpoint_is_noted(tmp_path, capsys):
    assert fit.main([*SIRS, f"out={tmp_path / 'fit'}", "trainer.max_time='00:00:00:00'"]) == 1
    assert infer.main([*SIRS, f"out={tmp_path / 'infer'}", f"checkpoint={tmp_path / 'fit' / CHECKPOINT}"]) == 0
    assert "had not finished training" in capsys.readouterr().err


def test_a_second_run_is_kept_out_while_the_first_is_writing(tmp_path, monkeypatch):
    arguments, others = [*SIRS, "training.rounds=0", f"out={tmp_path}"], []
    at_iteration(1, lambda module: others.extend(launch(["fit", *arguments, "resume=true"])), monkeypatch.setattr)
    assert fit.main(arguments) == 0
    assert others[0].code == 2 and "another run is writing" in others[0].output
    assert fit.main([*arguments, "resume=true"]) == 0


@pytest.mark.parametrize(("settings", "code", "runs"), [([], 0, ["infer-1", "infer-2"]), (["out=runs/a"], 2, ["a"])])
def test_two_runs_that_start_together_never_share_a_folder(settings, code, runs, tmp_path, monkeypatch):
    arguments, make_plan = [*SIRS, "inference.method=exact", *settings], run.make_plan

    def overtaken(*given, **named):
        monkeypatch.setattr(run, "make_plan", make_plan)
        assert infer.main(arguments) == 0
        return make_plan(*given, **named)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "make_plan", overtaken)
    assert infer.main(arguments) == code
    assert sorted(path.parent.name for path in tmp_path.glob("runs/*/metrics.json")) == runs


def test_rewinding_the_history_drops_a_row_that_a_kill_cut_short(tmp_path):
    history = HistoryLogger(tmp_path / "history.csv")
    history.log_metrics({"wake/loss": 1.5}, 1)
    with history.path.open("a") as file:
        file.write("1")  # the start of a row of iteration 12
    history.rewind(1)
    history.log_metrics({"wake/loss": 2.5}, 2)
    assert pd.read_csv(history.path).values.tolist() == [[1, "wake/loss", 1.5], [2, "wake/loss", 2.5]]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_checkpoint_of_every_format_still_serves(version, tmp_path):
    """If this fails, teach `load_checkpoint` to convert the old file. Never replace a released fixture."""
    path, out = FIXTURES / f"format-{version}.ckpt", tmp_path / "run"
    checkpoint = load_checkpoint(path)
    (tmp_path / "old.yaml").write_text(dump_config(config_from_dict(checkpoint["config"])))
    config = ["--config", str(tmp_path / "old.yaml"), TRAINING_ALONE]
    assert infer.main([*config, f"checkpoint={path}", f"out={tmp_path / 'infer'}"]) == 0
    estimates = pd.read_csv(tmp_path / "infer/parameters.csv", index_col="name")["estimate"]
    assert estimates.to_dict() == pytest.approx(checkpoint["parameters"])
    assert json.loads((tmp_path / "infer/metrics.json").read_text())["training_seconds"] == 0
    assert simulate.main([*config, f"checkpoint={path}", f"out={tmp_path / 'simulate'}"]) == 0
    (out / "checkpoints").mkdir(parents=True)
    shutil.copy(path, out / CHECKPOINT)
    assert fit.main([*config, f"out={out}", "resume=true", "training.rounds=2"]) == 0
    assert stored(out)["counters"]["iteration"] > checkpoint["counters"]["iteration"]
    assert stored(out)["wandb_id"] == checkpoint["wandb_id"]
