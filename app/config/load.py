"""From a YAML file and `key=value` overrides to a checked `Config`, and back."""

import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from app.common.errors import InputError
from app.common.text import label, listing, suggestion
from app.config.data import TABLES
from app.config.migration import migrate_config
from app.config.schema import Config
from app.config.syntax import Bare, parse_yaml, read_yaml, write_yaml
from app.config.values import KEYS, SECTIONS, check_rules, interpreted, settings

BUNDLED = Path(__file__).resolve().parents[2] / "conf"
WRITTEN_IN = "written_in"  # a stored config records its folder, so that its project can move
CHECKPOINT = Path("checkpoints", "last.ckpt")
OWN = ("out", "resume", "checkpoint", "trainer")  # these describe one invocation
FILES = ("path", *TABLES, "truth")


def bundled_configs() -> list[str]:
    """The names that ``--config`` takes in place of a path."""
    return sorted(path.relative_to(BUNDLED).with_suffix("").as_posix() for path in BUNDLED.rglob("*.yaml"))


def load_config(
    file: str | None, overrides: Sequence[str] = (), notes: list[str] | None = None, *, command_line: bool = True
) -> Config:
    """Defaults, or what a checkpoint or a resumed run stored; then `file` (a path or a bundled name); then `overrides`.

    Every path comes back absolute. If the file is a run's own and has moved, `notes` gets a line for each path
    that this affects. Parameters that are set on the `command_line` replace those of a checkpoint.
    """
    config, said, overridden = _load(file, overrides, [] if notes is None else notes)
    if command_line and config.checkpoint:
        set_here = [name for name in config.model.parameters if f"model.parameters.{name}" in overridden]
        config.model.overriding = list(dict.fromkeys([*config.model.overriding, *set_here]))
    if "method" not in said.get("inference", ()) and config.data.kind != "sirs" and config.inference.guide:
        config.inference.method = "auto"  # which needs the guide
    if stored := _stored(config):
        return config_from_dict(_inherited(config_to_dict(config), stored, said))
    return config


def run_config(folder: Path) -> Config:
    """What a run stored, with the defaults of its time."""
    return _load(str(folder / "config.yaml"), [], [])[0]


def _stored(config: Config) -> dict[str, Any]:
    """The config of the run to resume, or of the checkpoint. Nothing if it cannot be read: the run then says why."""
    folder = Path(config.out or "")
    try:
        if config.resume and config.out and (folder / "config.yaml").is_file():
            return config_to_dict(run_config(folder))
        if not (path := folder / CHECKPOINT if config.resume else Path(config.checkpoint or "")).is_file():
            return {}
        from app.config.checkpoints import load_checkpoint  # torch takes seconds to import

        return load_checkpoint(path)["config"]
    except InputError:
        return {}


def _load(file: str | None, overrides: Sequence[str], notes: list[str]) -> tuple[Config, dict[str, Any], set[str]]:
    """Also returns what was said, without the defaults, and the keys that were overridden."""
    tree: dict[str, Any] = {}
    folder = Path.cwd()
    if file is not None:
        path = _find(file)
        tree = read_yaml(path)
        migrate_config(tree)
        folder = path.absolute().parent
    written_in = str(tree.pop(WRITTEN_IN, ""))
    overridden = _override(tree, overrides)
    if resumes_if_begun := str(tree.get("resume")).lower() == "auto":
        del tree["resume"]
    try:
        config = _build(tree)
    except InputError as error:
        if file is None or any(key.rpartition(".")[2] in str(error).partition(" The keys")[0] for key in overridden):
            raise
        raise InputError(f"{path}: {error}") from None

    def placed(path: Any, key: str) -> Any:
        if isinstance(path, list):
            return [placed(each, key) for each in path]
        if key in overridden:
            return _absolute(path, Path.cwd(), key)
        return _absolute(_relocated(path, written_in, folder, key, notes) if written_in else path, folder, key)

    for key, section, field in settings(config):
        if field.metadata.get("path") and (path := getattr(section, field.name)) is not None:
            setattr(section, field.name, placed(path, key))
    if resumes_if_begun:
        if config.out is None:
            raise InputError("resume: `auto` needs `out`, the folder to start in or to go on in.")
        # A run that was killed before its first checkpoint has left only its config.
        config.resume = any(Path(config.out, name).is_file() for name in (CHECKPOINT, "config.yaml"))
    return config, interpreted(tree), overridden


def config_to_dict(config: Config) -> dict[str, Any]:
    """Plain containers, numbers and text: safe in a checkpoint or as JSON."""
    return interpreted(asdict(config))


def config_from_dict(values: dict[str, Any]) -> Config:
    """The inverse of `config_to_dict`, with every check. Text and paths are taken as they are."""
    return _build(_escaped(values))


def dump_config(config: Config, folder: Path | None = None) -> str:
    """YAML that `load_config` reads back to an equal config. If it knows its `folder`, its data can move with it."""
    place = {} if folder is None else {WRITTEN_IN: os.path.abspath(folder)}
    return write_yaml(_escaped(config_to_dict(config)) | place)


def _find(file: str) -> Path:
    path = Path(os.path.expanduser(file))
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    names = bundled_configs()
    if file in names:
        return BUNDLED / f"{file}.yaml"
    name = file.removeprefix("conf/").removesuffix(".yaml")
    if name in names:
        raise InputError(
            f"--config: there is no file `{file}` in {Path.cwd()}. "
            f"Correct the path or, for the bundled config, write --config {name}"
        )
    raise InputError(
        f"--config: `{file}` is not a file.{suggestion(name, names)} "
        f"Give the path of a YAML file, or a bundled name: {listing(names, 40)}."
    )


@cache
def _defaults() -> Any:
    """A merge copies them, which is several times faster than building them."""
    return OmegaConf.structured(Config)


def _build(tree: dict[str, Any], most_interpolations: int = 25) -> Config:
    # OmegaConf resolves each afresh, so the time that nested ones take is exponential in their number.
    if len(re.findall(r"(?<!\\)\$\{", str(tree))) > most_interpolations:
        raise InputError(f"The config has over {most_interpolations} interpolations (${{key}}). Use YAML's anchors.")
    try:
        merged = OmegaConf.merge(_defaults(), interpreted(tree))
        config = cast(Config, OmegaConf.to_object(merged))
    except (OmegaConfBaseException, RecursionError) as error:
        key = getattr(error, "full_key", None) or "config"
        raise InputError(
            f"{key}: {str(error).splitlines()[0].rstrip('.')}. --help shows what each key takes."
        ) from None
    interpreted(asdict(config))  # what an interpolation brought in has not been checked yet
    check_rules(config)
    return config


def _override(tree: dict[str, Any], overrides: Sequence[str]) -> set[str]:
    """In place. Returns the keys that were set."""
    keys: set[str] = set()
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        parts = re.sub(r"\[(\w+)\]", r".\1", key).split(".")
        if not equals or not all(parts):
            raise InputError(f"`{override}` is not a setting. Write key=value with no spaces, as in seed=1.")
        value = parse_yaml(text, f"`{override}`") if text.startswith(("[", "{", '"', "'")) else Bare(text)
        _assign(tree, parts, value, "", keys)
    return keys


def _assign(node: Any, parts: list[str], value: Any, key: str, assigned: set[str]) -> Any:
    """`node` with `value` put at `parts`. A mapping adds to a section or a table of names, and replaces all else."""
    hint = str(KEYS[key].type) if key in KEYS else ""
    if not parts:
        adds = key in SECTIONS or hint.startswith("dict[str")
        if not (adds and isinstance(value, dict) and value):
            assigned.add(key)
            return value
        for name, item in value.items():
            node = _assign(node, [name], item, key, assigned)
        return node
    if hint.startswith("list") or isinstance(node, list):
        items = node if isinstance(node, list) else []
        if not parts[0].isdecimal() or int(parts[0]) >= len(items):
            raise InputError(
                f"{key}.{parts[0]}: the config lists {len(items)} items under {key}, counted from 0. "
                f"Name one of them, or give the whole list: {key}=[...]"
            )
        index = int(parts[0])
        items[index] = _assign(items[index], parts[1:], value, f"{key}.{index}", assigned)
        return items
    node = node if isinstance(node, dict) else {}
    # A label may hold dots, and may be written 1 in one place and 1.0 in another.
    known = {label(name): name for name in node}
    used = next((count for count in range(len(parts), 0, -1) if label(".".join(parts[:count])) in known), 1)
    name = known.get(label(".".join(parts[:used])), parts[0])
    node[name] = _assign(node.get(name), parts[used:], value, f"{key}.{name}".lstrip("."), assigned)
    return node


def _relocated(path: str, written_in: str, folder: Path, key: str, notes: list[str]) -> str:
    """What lies at the same place relative to the config's present `folder`, if anything does; else `path` itself."""
    here = os.path.realpath(folder)
    if not os.path.isabs(path) or here == os.path.realpath(written_in):
        return path
    try:
        beside = os.path.normpath(os.path.join(here, os.path.relpath(path, written_in)))
    except ValueError:  # another drive
        return path
    if os.path.realpath(beside) == os.path.realpath(path):
        return path
    if os.path.exists(beside):
        notes.append(f"The config was written in {written_in} and has moved, so {key} is {beside}.")
        return beside
    if os.path.exists(path):
        notes.append(f"The config was written in {written_in} and has moved without {key}, which is still {path}.")
    return path


def _absolute(value: str, folder: Path, key: str) -> str:
    if not value.strip() or "\0" in value:
        raise InputError(f"{key} is not a path. Give one, or leave the key out.")
    path = folder / os.path.expanduser(value)
    # `..` after a symbolic link leads where the system says, not where the text suggests.
    return os.path.realpath(path) if ".." in path.parts else os.path.abspath(path)


def _escaped(value: Any) -> Any:
    """The same values, with nothing that OmegaConf would take for an interpolation."""
    if isinstance(value, dict):
        return {name: _escaped(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _inherited(values: dict[str, Any], stored: dict[str, Any], said: dict[str, Any]) -> dict[str, Any]:
    """The `values` of a config, with those of `stored` for the keys that were not `said`.

    With a checkpoint, other data, another model or another method are described whole, and take nothing.
    """
    left_out = [*OWN, "model.rates"]  # an import runs code, so only the user may ask for one
    if not values["resume"]:
        # A checkpoint's own values are its estimates, not its starts. It may have moved, so its paths do not count.
        left_out += ["wandb", "what_if", "model.parameters", "model.overriding", *(f"data.{name}" for name in FILES)]
        if any(name in said.get("data", ()) for name in ("kind", *FILES)):
            left_out += ["data", "output"]
        if any(name in said.get("model", ()) for name in ("states", "transitions")):
            left_out += ["model"]
        if said.get("inference", {}).get("method") not in (None, stored["inference"]["method"]):
            left_out += ["inference", "training", "network"]

    def fill(section: dict, stored: dict, said: dict, prefix: str) -> None:
        for name in stored.keys() & section:
            if (key := prefix + name) in left_out:
                continue
            if key in SECTIONS:
                fill(section[name], stored[name], said.get(name, {}), f"{key}.")
            elif name not in said:
                section[name] = stored[name]

    fill(values, stored, said, "")
    return values
