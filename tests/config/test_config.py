import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from app.common.errors import InputError
from app.config.cli import config_command
from app.config.inference import InferenceOptions
from app.config.load import bundled_configs, config_from_dict, config_to_dict, dump_config, load_config
from app.config.schema import Config
from app.config.values import KEYS, check_rules
from app.config.values import settings as keys_of

examples = settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))


def saved(folder, text, encoding="utf-8"):
    path = folder / "config.yaml"
    path.write_bytes(text.encode(encoding))
    return str(path)


def test_no_file_and_an_empty_file_give_the_defaults(tmp_path):
    usual = Config(inference=InferenceOptions(method="auto"))  # for the default data, which are tables
    assert load_config(None) == load_config(saved(tmp_path, "# nothing\n")) == usual
    assert load_config(saved(tmp_path, "---\ndata:\n")) == usual


@pytest.mark.parametrize("name", bundled_configs())
def test_bundled_configs_load_from_any_folder(name, tmp_path, monkeypatch):
    (tmp_path / name).mkdir(parents=True)  # a run's folder may have the config's name
    monkeypatch.chdir(tmp_path)
    assert load_config(name) != Config()


def test_paths_follow_the_file_or_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    saved(tmp_path / "study", "data: {observations: a.csv, edges: b.csv, nodes: ../c.csv}")
    monkeypatch.chdir(tmp_path)
    config = load_config("study/config.yaml", ["data.edges=d #1.csv", "out=007", "data={truth: t.npz}"])
    paths = [config.data.observations, config.data.edges, config.data.nodes, config.out, config.data.truth]
    assert paths == [str(tmp_path / name) for name in ("study/a.csv", "d #1.csv", "c.csv", "007", "t.npz")]


def test_a_config_saved_on_windows(tmp_path):
    assert load_config(saved(tmp_path, "wandb:\r\n  name: Zoë\r\n", "utf-8-sig")).wandb.name == "Zoë"


def test_no_break_spaces_from_a_web_page(tmp_path):
    assert load_config(saved(tmp_path, "data:\xa0\n\xa0\xa0end:\xa03\n")).data.end == 3


def test_labels_stay_as_written_and_numbers_are_numbers(tmp_path):
    text = """
    seed: 010
    data: {start: -.5, end: 1e3}
    wandb: {name: no}
    trainer: {devices: [0, 1], precision: bf16-mixed, deterministic: true}
    model:
      states: [no, yes, 010, 007, true, 1.50, null]
      transitions: [{jump: no -> 010, rate: 1e-3, contact: 007}]
      emissions: {on: {no: {010: rest, 8: .5}}}
    """
    config = load_config(saved(tmp_path, text))
    assert (config.seed, config.data.start, config.data.end, config.wandb.name) == (10, -0.5, 1000, "no")
    assert config.trainer == {"devices": [0, 1], "precision": "bf16-mixed", "deterministic": True}
    assert config.model.states == ["no", "yes", "010", "007", "true", "1.50", "null"]
    assert config.model.transitions == [{"jump": "no -> 010", "rate": 0.001, "contact": "007"}]
    assert config.model.emissions == {"on": {"no": {"010": "rest", "8": 0.5}}}


def test_overrides_reach_into_the_model(tmp_path):
    text = """
    seed: ???
    model:
      initial: {S: 0.5, C: 0.5}
      transitions: [{jump: S -> C, rate: a}, {jump: C -> S, rate: b}]
      emissions: {pcr.1: {C: &row {0: rest, 1.0: 0.9}, S: {<<: *row, 2: 0.05}}}
      parameters: {a: 1, b: 2}
    """
    overrides = ["seed=1", "model.emissions.pcr.1.C.1=0.5", "model.transitions[1].rate=3", "model.initial={S: 1}"]
    model = load_config(saved(tmp_path, text), [*overrides, "model.parameters={a: 4}"]).model
    assert model.emissions == {"pcr.1": {"C": {"0": "rest", "1.0": 0.5}, "S": {"0": "rest", "1.0": 0.9, "2": 0.05}}}
    assert (model.transitions[1]["rate"], model.initial, model.parameters) == (3, {"S": 1}, {"a": 4, "b": 2})


def test_interpolation():
    assert load_config(None, ["seed=3", "data.seed=${seed}"]).data.seed == 3


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("inference.particle=3", "Did you mean `inference.particles`"),
        ("rounds=3", "`training.rounds`"),
        ("inference.method=exakt", "Did you mean `exact`"),
        ("seed=-1", "seed must be at least 0"),
        ("output.horizons=[1, 0]", "output.horizons must be above 0"),
        ("seed=1.5", "seed: .*1.5.*Integer"),
        ("seed=", "seed: .*None"),
        ("seed=???", "Give it a value"),
        ("seed.x=1", "seed"),
        ("seed", "key=value"),
        ("resume=maybe", "resume: .*maybe.*bool"),
        ("data=panel", "data is a section"),
        ("data.end=nan", "data.end must be a finite"),
        ("data.end=1e999", "data.end must be a finite"),
        ("model.parameters.beta=.inf", "model.parameters.beta must be a finite"),
        ("model.states=S", "must be a list"),
        ("data.columns=[a]", "must be a mapping"),
        ("data.layers=[[a]]", "data.layers.0 must be one value"),
        ("model.states=[S, I", "not valid YAML"),
        ("model.transitions.0.rate=1", "lists 0 items"),
        ("out=${nowhere}", "out: .*nowhere"),
        ("out=${", "out: "),
        ("out=${out}", "out: "),
        ("out=''", "out is not a path"),
        ("seed=${data.kind}", "seed"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(InputError, match=message):
        load_config(None, [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nout: a\nseed: 2", "line 3: .*duplicate key seed"),
        ("data:\n\tkind: sirs", "line 2: not valid YAML"),
        ("node,time\n1,2", "is not a config"),
        ("sed: 1", "config.yaml: Unknown key `sed`. Did you mean `seed`"),
        ("data.kind: sirs", "own indented line"),
        ("trainer: &a {b: *a}", "recursive aliases"),
        ("\nout: Zoë", "not UTF-8"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_config(saved(tmp_path, text, "cp1252"))


def test_every_stated_limit_is_enforced():
    steps = {"at_least": -1, "above": 0, "at_most": 1, "below": 0}
    for key, section, field in keys_of(config := Config()):
        usual = getattr(section, field.name)
        for rule in steps.keys() & field.metadata.keys():
            value = field.metadata[rule] + steps[rule]
            setattr(section, field.name, [value] if isinstance(usual, list) else value)
            with pytest.raises(InputError, match=f"{key} must be"):
                check_rules(config)
        setattr(section, field.name, usual)


TRICKY = ["no", "010", "1e3", "-.5", "nan", "null", "None", "", " a ", "${x}", "\\${x}", "a: #b", "<<"]
tricky = st.sampled_from(TRICKY)
texts = (tricky | st.text(max_size=6)).filter(lambda text: text != "???")
finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(examples, max_examples=10)
@example(states=TRICKY, mapping={text: text for text in TRICKY}, name="null", start=1e-7)
@given(st.lists(texts, max_size=4), st.dictionaries(texts, texts | finite | st.integers(), max_size=3), texts, finite)
def test_a_dumped_config_reads_back(tmp_path, states, mapping, name, start):
    config = Config(out="/runs/${a}", trainer=mapping | {"flag": True})
    config.model.states, config.model.initial, config.wandb.name, config.data.start = states, mapping, name, start
    assert load_config(saved(tmp_path, dump_config(config))) == config
    assert config_from_dict(json.loads(json.dumps(config_to_dict(config)))) == config


@examples
@given(st.sampled_from(sorted(KEYS)), tricky | st.text("[]{}:,.$'\"-01ae ", max_size=6) | st.floats().map(str))
def test_any_override_loads_or_is_explained(key, text):
    try:
        config = load_config(None, [f"{key}={text}"])
    except InputError:
        return
    json.dumps(config_to_dict(config), allow_nan=False)


@examples
@given(finite, st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]))
def test_every_spelling_of_a_number(value, form):
    config = load_config(None, [f"model.parameters.a={form.format(value)}"])
    assert config.model.parameters["a"] == value


def test_command_takes_arguments_in_any_order():
    seen = []
    assert config_command("fit", "Fit.", seen.append)(["seed=4", "--config", "sirs", "data.num_nodes=7"]) == 0
    assert (seen[0].seed, seen[0].data.kind, seen[0].data.num_nodes) == (4, "sirs", 7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Nothing to run"),
        (["--config"], "--config"),
        (["--config", "sirss"], "Did you mean `sirs`"),
        (["--config=sirs", "--seed=1"], "seed=1"),
        (["model.yaml"], "--config model.yaml"),
        (["--config", "sirs", "--config", "sirs"], "twice"),
    ],
)
def test_bad_arguments_give_one_line_and_exit_code_2(arguments, message, capsys):
    assert config_command("fit", "Fit.", lambda config: pytest.fail("ran"))(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(("error", "code"), [(InputError("bad"), 2), (KeyboardInterrupt(), 130)])
def test_exit_codes_of_the_action(error, code):
    def action(config):
        raise error

    assert config_command("fit", "Fit.", action)(["seed=1"]) == code


def test_help_lists_every_key_without_heavy_imports():
    script = (
        "import sys, app.model.language.declare; from app.config.cli import config_command;"
        "config_command('fit', 'Fit.', print)(['--help']);"
        "assert not {'torch', 'numpy', 'pandas'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stderr
    assert all(f"  {key}=" in run.stdout for key in KEYS)
