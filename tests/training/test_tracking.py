"""What reaches W&B, read back from an offline run's own file. No test starts W&B online."""

import json
import signal
import struct
import zlib
from pathlib import Path

import pandas as pd
import pytest
import wandb
import yaml
from PIL import Image
from wandb.proto.wandb_internal_pb2 import Record

from app import WakeSleep, dashboard, fit
from app.config.load import BUNDLED, load_config, run_config
from app.runs.folder import CHECKPOINT
from app.runs.plan import build_problem
from app.training import tracking
from benchmarks.wake_sleep import sleep_loss
from tests.helpers.commands import TRAINING_ALONE
from tests.helpers.library import SEEN, SIS, copies
from tests.helpers.processes import KINDS, SIRS, at_iteration, stored

BLOCK, HEADER = 32768, 7
RATES = {"alpha0": 0.1, "alpha1": 1.0, "beta": 0.4, "gamma": 0.05}


def records(path):
    """Blocks hold chunks, each with a checksum, a length and a type: whole (1), first (2), middle (3) or last (4)."""
    data, position, pending = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(data):
        if (left := BLOCK - position % BLOCK) < HEADER:
            position += left
            continue
        checksum, length, kind = struct.unpack_from("<IHB", data, position)
        chunk, position = data[position + HEADER : position + HEADER + length], position + HEADER + length
        assert zlib.crc32(bytes([kind]) + chunk) == checksum
        pending += chunk
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


class Logged:
    def __init__(self, out):
        self.out, self.files = out, sorted(out.glob("wandb/offline-run-*/*.wandb"))
        found = [record for path in self.files for record in records(path)]
        self.ids = [record.run.run_id for record in found if record.HasField("run")]
        self.resumes = [record.run.resume for record in found if record.HasField("run")]
        self.sent = b"".join(record.SerializeToString() for record in found)
        self.codes = [record.exit.exit_code for record in found if record.HasField("exit")]
        self.axes = {r.metric.glob_name: r.metric.step_metric for r in found if r.metric.glob_name}
        rows = (record.history.item for record in found if record.HasField("history"))
        self.table = pd.DataFrame(
            [{item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in row} for row in rows]
        )

    def curve(self, name):
        return self.table.dropna(subset=name).set_index(self.axes[name.split("/")[0] + "/*"])[name]

    def picture(self, name):
        (names,) = self.table[f"{name}.filenames"].dropna()
        return Image.open(self.files[-1].parent / "files" / names[0])


@pytest.fixture(scope="module", params=KINDS)
def logged(request, tmp_path_factory):
    """A run that was stopped in the first round's wake phase, and resumed."""
    out = tmp_path_factory.mktemp("logged")
    arguments = [*KINDS[request.param], "wandb.mode=offline", "fire.pictures=1", f"out={out}"]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        at_iteration(4, lambda module: signal.raise_signal(signal.SIGTERM), patch.setattr)
        fit.main(arguments)
    assert fit.main([*arguments, "resume=true"]) == 0
    wandb.teardown()
    return Logged(out)


def test_a_resumed_run_keeps_its_id_and_continues_its_curves(logged):
    assert set(logged.ids) == {stored(logged.out)["wandb_id"]} and logged.codes == [1, 0]
    assert not logged.resumes[0] and logged.resumes[-1]
    for name in ("loss", "gradient_norm", "nodes_per_second"):
        assert logged.curve(f"sleep/{name}").index.tolist() == [1, 2, 3, 4, 5, 6]
        assert logged.curve(f"wake/{name}").index.tolist() == [1, 2, 3, 4]
    assert logged.curve("wake/ess").between(0, 1).all() and (logged.curve("wake/log_likelihood") < 0).all()


def test_the_csv_files_hold_the_same_figures(logged):
    history = pd.read_csv(logged.out / "history.csv")
    numbers = {name for name in logged.table if name[0] != "_" and "." not in name and "/" in name}
    assert set(history["name"]) == numbers - {"trainer/global_step", "ess_over_time/time", "ess_over_time/ess"}
    for name, rows in history.groupby("name"):
        sent = logged.table[name].dropna().tolist()
        assert name.endswith("/batch") or rows["value"].tolist() == pytest.approx(sent, rel=1e-7)
    ess, metrics = pd.read_csv(logged.out / "ess.csv"), json.loads((logged.out / "metrics.json").read_text())
    assert logged.curve("ess_over_time/ess").reset_index().values == pytest.approx(ess.values)
    assert ess["time"].is_monotonic_increasing and ess["time"].iloc[[0, -1]].tolist() == pytest.approx([0, 2], abs=0.01)
    assert ess["ess"].mean() == pytest.approx(metrics["ess"], abs=0.03)


def assert_every_panel_has_data(logged):
    config = load_config(str(logged.out / "config.yaml"), ["wandb.entity=team"])
    workspace = dashboard.build_dashboard(config)
    assert workspace._to_model().project == "latent-ips"
    for panel in (panel for section in workspace.sections for panel in section.panels):
        for name in getattr(panel, "media_keys", []):
            with logged.picture(name) as picture:
                assert len(picture.convert("RGB").getcolors(2**24)) > 10
        for name in set(getattr(panel, "y", [])) - {"truth/detection"}:
            assert len(curve := logged.curve(name)) and curve.index.name == panel.x


def test_every_panel_of_the_dashboard_has_its_series_or_picture(logged):
    assert_every_panel_has_data(logged)


def test_the_bundled_fit_draws_falling_curves(tmp_path):
    """conf/sirs.yaml with its own training, on fewer series."""
    smaller = "data={train_series: 10, test_series: 4}", "inference.effort=0.002", TRAINING_ALONE
    assert fit.main(["--config", str(BUNDLED / "sirs.yaml"), *smaller, f"out={tmp_path}"]) == 0
    wandb.teardown()
    assert_every_panel_has_data(logged := Logged(tmp_path))
    curves = {name: logged.curve(f"evaluation/{name}") for name in ("cross_entropy", "brier", "rpe", "ess")}
    for name, curve in curves.items():
        assert curve.index.tolist() == list(range(13))
        assert curve.between(0, 1).all() if name == "ess" else curve.iloc[-5:].max() < 0.95 * curve.iloc[0]
    assert {name: logged.curve(f"truth/{name}").iloc[-1] for name in RATES} == RATES
    errors = sum((logged.curve(f"parameters/{name}") / truth - 1).abs() for name, truth in RATES.items())
    assert logged.curve("wake/rpe").tolist() == pytest.approx(errors.tolist())
    assert curves["rpe"].iloc[-1] == pytest.approx(errors.iloc[-1])
    trained, problem = WakeSleep.load_from_checkpoint(tmp_path / CHECKPOINT), build_problem(run_config(tmp_path))
    batch = trained.model.batch(problem.study.train, 0.1)
    assert sleep_loss(trained.method, trained.model, batch) < sleep_loss(problem.build_method(), trained.model, batch)


@pytest.mark.parametrize("asked", [False, True])
def test_nothing_of_a_users_tables_is_sent_unless_asked(asked, tmp_path):
    (folder := tmp_path / "clinic-of-ely").mkdir()
    seen = copies(SEEN, 3).replace({"node": dict(enumerate(["Abelard", "Heloise", "Astrolabe"]))})
    seen.assign(series="Paraclete" + seen["series"].astype(str)).to_csv(folder / "patients.csv", index=False)
    jumps = [{"jump": "S -> I", "rate": "force"}, {"jump": "I -> S", "rate": 0.4}]
    config = {"data": {"observations": "patients.csv"}, "model": SIS | {"transitions": jumps, "parameters": {}}}
    (folder / "study.yaml").write_text(json.dumps(config))
    settings = [TRAINING_ALONE, f"out={folder / 'run'}", *["wandb.pictures=true"] * asked]
    assert fit.main(["--config", str(folder / "study.yaml"), *settings]) == 0
    wandb.teardown()
    logged = Logged(folder / "run")
    assert len(logged.curve("parameters/force")) and b"inference" in logged.sent
    assert not [word for word in (b"Abelard", b"Paraclete", b"patients", b"clinic-of-ely") if word in logged.sent]
    assert bool(list(folder.glob("run/wandb/**/*.png"))) == asked


def test_the_sweep_sets_real_keys_and_watches_a_logged_figure(tmp_path):
    assert (
        fit.main([*SIRS, "output={intervals: true, likelihood_error: true}", "training.rounds=1", f"out={tmp_path}"])
        == 0
    )
    sweep = yaml.safe_load(Path(BUNDLED, "wandb", "sweep.yml").read_text())
    assert sweep["metric"]["name"] in set(pd.read_csv(tmp_path / "history.csv")["name"])
    for key, space in sweep["parameters"].items():
        for value in space.get("values") or (space["min"], space["max"]):
            load_config(sweep["command"][sweep["command"].index("--config") + 1], [f"{key}={value}"])


def test_a_sweeps_agent_chooses_the_id(monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "chosen")
    assert tracking.new_run_id() != "chosen"
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    assert tracking.new_run_id() == "chosen"


def broken(*arguments, **options):
    raise wandb.Error("the service is gone")


@pytest.mark.parametrize("part", [(wandb, "init"), (wandb.Run, "log"), (wandb, "Image")])
def test_a_failure_of_wandb_never_ends_training(part, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(*part, broken)
    assert fit.main([*SIRS, "wandb.mode=offline", "training.rounds=0", f"out={tmp_path}"]) == 0
    assert capsys.readouterr().err.count("the service is gone") == 1
    assert {"sleep/loss", "final/brier"} <= set(pd.read_csv(tmp_path / "history.csv")["name"])
