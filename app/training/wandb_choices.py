"""What the user has told W&B itself: its mode, opt-outs, names and login. Reading them needs no network.

W&B's own reader would not do. It drops a whole settings file, opt-out and all, for one key that it does not know, and
it misses the file that `wandb offline` writes under WANDB_DIR.
"""

import configparser
import netrc
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from app.config.load import config_to_dict
from app.config.schema import Config

OPT_OUTS = ("x_disable_stats", "x_disable_meta", "x_disable_machine_info", "disable_git", "disable_code")
STRICTNESS = ("online", "offline", "disabled")


@dataclass
class Choices:
    mode: str = "online"
    source: str = ""  # where that mode was chosen, as words for a message
    settings: dict[str, str] = field(default_factory=dict)

    @property
    def opt_outs(self) -> dict[str, bool]:
        return {name: True for name in OPT_OUTS if _is_true(self.settings.get(name, ""))}

    @property
    def logged_in(self) -> bool:
        """`wandb.login` would prompt, or wait for the network."""
        if self.settings.get("api_key") or self.settings.get("identity_token_file"):
            return True
        files = [Path(os.path.expanduser(name)) for name in (os.environ.get("NETRC") or "~/.netrc", "~/_netrc")]
        try:
            file = files[0] if os.environ.get("NETRC") or files[0].exists() else files[1]
            # Given a path, as by W&B, netrc does not insist on mode 600.
            login = netrc.netrc(file).hosts.get(urlsplit(self.settings.get("base_url", "//api.wandb.ai")).netloc)
        except (OSError, ValueError, netrc.NetrcParseError):
            return False
        return bool(login and login[2])

    def name(self, key: str, configured: str | None, default: str | None) -> str | None:
        """The project, entity or run name. A config's default gives way to W&B's own setting."""
        return configured if configured not in (None, default) else self.settings.get(key, default)

    def modes(self, asked: str) -> list[str]:
        """What to try, in order. An opt-out holds even against `online`, as a config may be somebody else's."""
        mode = max(self.mode, "online" if self.logged_in else "offline", key=STRICTNESS.index)
        mode = asked if asked in ("offline", "disabled") else mode
        return list(STRICTNESS[STRICTNESS.index(mode) : -1])

    def restrict(self, mode: str, source: str) -> None:
        if STRICTNESS.index(mode) > STRICTNESS.index(self.mode):
            self.mode = mode
            self.source = source


def read_choices() -> Choices:
    """As in W&B, variables overrule the folder's settings, and those the user's. In doubt, nothing is uploaded."""
    choices = Choices()
    unreadable = []
    layers = []
    for path in _settings_files():
        try:
            layers.append((str(path), _read(path)))
        except (OSError, UnicodeError, configparser.Error):
            unreadable.append(path)
    variables = {name[6:].lower(): value for name, value in os.environ.items() if name.startswith("WANDB_")}
    for source, layer in [*layers, ("WANDB_MODE", variables)]:
        given = {"x" + key if key.startswith("_") else key: value for key, value in layer.items() if value}
        choices.settings |= given
        if "mode" in given:
            choices.mode = _plain(given["mode"])
            choices.source = source
    if _is_true(variables.get("disabled", "")):  # older versions of W&B, and libraries built on it, read this
        choices.restrict("disabled", "WANDB_DISABLED")
    for path in () if variables.get("mode") else unreadable:
        choices.restrict("offline", f"{path}, which cannot be read and may hold an opt-out")
    # A script or notebook may have chosen through `wandb.setup`.
    if (setup := sys.modules.get("wandb.sdk.wandb_setup")) and (session := setup.singleton().settings_if_loaded):
        choices.restrict(_plain(session.mode), "this Python session's W&B settings")
    return choices


def uploaded_config(config: Config) -> dict[str, Any]:
    """Without the paths, labels and dates of the user's own data, which `data`, `model` and `what_if` may hold."""
    private = ("out", "checkpoint", "what_if", *(("data", "model") if config.data.is_users_own else ()))
    return {section: keys for section, keys in config_to_dict(config).items() if section not in private}


def _settings_files() -> list[Path]:
    own = Path(os.path.expanduser(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb"))
    roots = [Path(os.path.expanduser(root)).absolute() for root in (".", os.environ.get("WANDB_DIR") or ".")]
    folders = [root / (".wandb" if os.path.exists(root / ".wandb") else "wandb") for root in roots]
    return [folder / "settings" for folder in (own, *folders)]


def _read(path: Path) -> dict[str, str]:
    if not os.path.isfile(path):
        return {}
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(path.read_text(encoding="utf-8-sig"))
    return dict(parser["default"]) if "default" in parser else {}


def _plain(mode: str) -> str:
    """`run` and `dryrun` are old names. A misspelt mode is hardly a wish to upload."""
    return {"online": "online", "run": "online", "disabled": "disabled"}.get(mode.strip().lower(), "offline")


def _is_true(value: str) -> bool:
    return value.strip().lower() not in ("", "0", "false", "f", "no", "n", "off")
