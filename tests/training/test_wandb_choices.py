"""What W&B would be started with, under made-up logins and opt-outs. `wandb.init` is a mock, so nothing is sent."""

import os
from unittest.mock import MagicMock

import pytest
import wandb
from click.testing import CliRunner
from wandb.cli import cli
from wandb.sdk import wandb_setup

from app import dashboard
from app.config.load import load_config
from app.config.schema import Config, WandbOptions
from app.training.tracking import start_wandb

LOGIN = "machine api.wandb.ai login user password made-up\n"
STATISTICS = ("x_disable_stats", "x_disable_meta", "x_disable_machine_info")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty home, which is also the working folder."""
    wandb.teardown()
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("WANDB_", "NETRC"))}
    monkeypatch.setattr(os, "environ", variables | {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path)})
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(wandb, "init", MagicMock(side_effect=wandb.Error("a mock")))
    monkeypatch.setattr("wandb_workspaces.workspaces.Workspace.save", MagicMock(side_effect=wandb.Error("a mock")))
    yield tmp_path
    wandb.teardown()


@pytest.fixture
def logged_in(home):
    (home / ".netrc").write_text(LOGIN)


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding)


def started(home, mode="auto", **names):
    """The arguments of each attempt. The mock fails, so an online one is followed by an offline one."""
    wandb.init.reset_mock()
    start_wandb(Config(wandb=WandbOptions(mode=mode, **names)), home / "fit-1", "id")
    return [call.kwargs for call in wandb.init.call_args_list]


def modes(home, mode="auto"):
    return [attempt["settings"].mode for attempt in started(home, mode)]


def test_online_is_tried_only_with_a_login_and_falls_back(home, capsys):
    assert modes(home) == modes(home, "online") == ["offline"] and "wandb login" in capsys.readouterr().err
    write(home / ".netrc", "machine example.invalid login a password b\ndefault login anonymous password c\n")
    assert modes(home) == ["offline"]
    write(home / ".netrc", LOGIN)
    assert modes(home) == ["online", "offline"] and modes(home, "offline") == ["offline"]
    assert modes(home, "disabled") == []


@pytest.mark.parametrize("name", [".netrc", "_netrc"])
def test_a_login_is_found_where_wandb_finds_it(name, home):
    write(home / name, LOGIN)
    (home / name).chmod(0o644)
    assert modes(home) == ["online", "offline"]


def test_a_private_server_needs_its_own_login(home, logged_in):
    write(home / "wandb/settings", "[default]\nbase_url = https://wandb.example.invalid\n")
    assert modes(home) == ["offline"]
    write(home / ".netrc", LOGIN.replace("api.wandb.ai", "wandb.example.invalid"))
    assert started(home)[0]["settings"].base_url == "https://wandb.example.invalid"


@pytest.mark.parametrize("variables", [{}, {"WANDB_DIR": "~"}, {"WANDB_DIR": "scratch"}])
@pytest.mark.parametrize(("command", "tried"), [("offline", ["offline"]), ("disabled", [])])
def test_wandbs_own_commands_stop_every_upload(command, tried, variables, home, logged_in, capsys):
    def run(name):
        assert CliRunner().invoke(getattr(cli, name)).exit_code == 0
        wandb.teardown()

    os.environ.update(variables)
    run(command)
    assert modes(home) == modes(home, "online") == tried
    assert dashboard.main(["--config", "sirs", "wandb.entity=team"]) == 2
    assert capsys.readouterr().err.count(f"W&B is {command} because of {home}") == 3
    run("online")
    assert modes(home) == ["online", "offline"]


@pytest.mark.parametrize(
    ("name", "value", "tried"),
    [
        *(("WANDB_MODE", value, ["offline"]) for value in ("offline", "dryrun", "Offline", "ofline")),
        ("WANDB_MODE", "disabled", []),
        ("WANDB_DISABLED", "true", []),
        ("WANDB_DISABLED", "false", ["online", "offline"]),
        ("WANDB_MODE", "", ["online", "offline"]),
    ],
)
def test_a_variable_holds_against_the_config(name, value, tried, home, logged_in):
    os.environ[name] = value
    assert modes(home) == modes(home, "online") == tried


@pytest.mark.parametrize("file", [".config/wandb/settings", "wandb/settings", ".wandb/settings"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("[default]\nmode = offline\nunknown = 100%\n", "utf-8"),
        ("[default]\r\nmode = offline\r\n", "utf-8-sig"),
        ("[default]\nmode = offline\n", "utf-16"),
        ("mode = offline\n", "utf-8"),
    ],
)
def test_an_opt_out_holds_in_a_file_that_wandb_itself_would_drop(file, text, encoding, home, logged_in):
    write(home / file, text, encoding)
    assert modes(home, "online") == ["offline"]
    os.environ["WANDB_MODE"] = "online"
    assert modes(home) == ["online", "offline"]


def test_an_opt_out_made_in_python_holds(home, logged_in):
    wandb.setup(wandb.Settings(mode="disabled", **dict.fromkeys(STATISTICS, True)))
    assert modes(home, "online") == []


@pytest.mark.parametrize("key", STATISTICS)
@pytest.mark.parametrize("how", ["WANDB_X_", "WANDB__", "file", "session"])
def test_an_online_run_keeps_each_opt_out_from_statistics(key, how, home, logged_in):
    os.environ["WANDB_SILENT"] = "true"
    if how == "file":
        write(home / "wandb/settings", f"[default]\n{key} = true\n")
    elif how == "session":
        setattr(wandb_setup.singleton().settings, key, True)
    else:
        os.environ[how + key[2:].upper()] = "true"
    merged = wandb_setup.singleton().settings.model_copy()  # as wandb.init merges them
    merged.update_from_settings(started(home)[0]["settings"])
    assert merged.mode == "online" and merged.silent
    assert {name for name in STATISTICS if getattr(merged, name)} == {key, "x_disable_meta"}


def test_wandbs_names_replace_the_defaults_but_not_the_configs_own(home):
    def names(**given):
        return [started(home, **given)[0][key] for key in ("project", "entity", "name")]

    assert names() == ["latent-ips", None, "fit-1"]
    write(home / "wandb/settings", "[default]\nproject = filed\nentity = team\n")
    assert names() == ["filed", "team", "fit-1"]
    os.environ.update(WANDB_PROJECT="herds", WANDB_NAME="first")
    assert names() == ["herds", "team", "first"]
    assert names(project="a", entity="b", name="c") == ["a", "b", "c"]
    workspace = dashboard.build_dashboard(load_config("sirs"))
    assert (workspace.entity, workspace.project) == ("team", "herds")


def test_a_read_only_home_moves_wandbs_cache(home, monkeypatch):
    monkeypatch.setattr("app.common.environment.user_cache_path", lambda: home / "cache")
    monkeypatch.setattr("tempfile.tempdir", str(home))
    (home / "cache").touch()
    started(home)
    assert os.path.dirname(os.environ["WANDB_CACHE_DIR"]) == str(home)


def test_saving_a_dashboard_asks_for_a_login_first(capsys):
    assert dashboard.main(["--config", "sirs", "wandb.entity=team"]) == 2
    assert "wandb login" in capsys.readouterr().err
