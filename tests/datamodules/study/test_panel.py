import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.load import load_config
from app.model.language.declare import declare
from app.model.study import NO_RESULT
from datamodules.study.panel import read_panel
from tests.helpers.panels import ALONE, MODEL, RESULTS, plain

ONE_TEST = replace(MODEL, tests=MODEL.tests[:1])
EDGES = "source,target a,b"


@pytest.fixture
def read(tmp_path):
    def read(observations=RESULTS, edges=EDGES, nodes=None, model=MODEL, every=None, seed=None, **keys):
        """Tables are written with a space between rows."""
        for role, text in {"observations": observations, "edges": edges, "nodes": nodes}.items():
            if text is not None:
                keys[role] = str(tmp_path / f"{role}.csv")
                (tmp_path / f"{role}.csv").write_text(text.replace(" ", "\n"))
        return read_panel(DataOptions(**keys), model, every, for_simulation=seed is not None, seed=seed or 0)

    return read


def members(study):
    return [(group.series, "".join(group.nodes)) for group in study.train]


def test_groups_of_a_small_study(read):
    study = read(true_parameters={"a": 2.0})
    pair, single = study.train
    assert study.test is study.train and study.true_parameters == {"a": 2.0}
    assert members(study) == [("0", "ab"), ("0", "c")]
    assert (pair.start, pair.end, single.start, single.end) == (1, 3, 2, 2)
    assert pair.visit_times.tolist() == pair.report_times.tolist() == [1, 3]
    assert pair.results.tolist() == [[[0, 0], [1, -1]], [[-1, 1], [-1, -1]]]
    assert (pair.edge_index.tolist(), pair.edge_weight.tolist()) == ([[0, 1], [1, 0]], [1, 1])
    assert "no contact, reaches 1 node: `c`" in study.notes[0]


@pytest.mark.parametrize(
    "layout",
    [
        "TIME,Node,Look,PCR,age 3.0,b,NA,#N/A,4 2,c,ILL,1.0,4 1,a,Well,FALSE,4 1,b,.,TRUE,4 3,a,ill,nan,4",
        "node,time,test,result a,1,pcr,0 a,1,look,well b,1,PCR,1 a,3,look,ill c,2,pcr,1E+00 c,2,look,ill",
    ],
)
def test_spellings_and_the_long_layout(read, layout):
    assert plain(read(layout, "Source,Target B,A")) == plain(read())


@pytest.mark.parametrize(
    ("layout", "model"),
    [
        ("node,pcr_1,pcr_3,look_1,look_3,age a,0,,well,ill,4 b,1,,,,5", MODEL),
        ("node,test,1,3 a,pcr,0, a,look,well,ill b,pcr,1,", MODEL),
        ("node,day1,day3 a,0, b,1,", ONE_TEST),
        ("node,2021-03-02,2021-03-04 a,0, b,1,", ONE_TEST),
    ],
)
def test_times_across(read, layout, model):
    assert plain(read(layout, model=model, origin="2021-03-01")) == plain(read(model=model))[:1]


def test_a_listed_result_is_never_taken_for_missing(read):
    model = replace(ONE_TEST, tests=(replace(MODEL.tests[0], results=("-", "+")),))
    assert read("node,time,pcr a,1,- b,1,NA", model=model).train[0].results.tolist() == [[[0], [NO_RESULT]]]


def test_loops_repeats_and_zero_weights(read):
    study = read(edges="source,target,weight a,b,2 b,a,2 c,c,1 b,c,0 b,a,2")
    assert plain(study) == plain(read(edges="source,target,weight a,b,2"))
    for words in ("to itself (row 4)", "twice count once (row 6)", "both directions count once (row 3)", "0 (row 5)"):
        assert any(words in note for note in study.notes)


def test_without_contact_every_node_is_a_group(read):
    assert members(read(model=ALONE)) == members(read(model=ALONE, edges=None)) == [("0", name) for name in "abc"]


def test_which_nodes_a_series_holds(read):
    results = "series,node,time,pcr,look 10,a,1,0, 10,b,1,0, 2,a,1,0, 2,c,2,0,"
    assert members(read(results)) == [("2", "ab"), ("2", "c"), ("10", "ab")]
    assert members(read(results, nodes="node c b a")) == [("2", "ab"), ("2", "c"), ("10", "ab"), ("10", "c")]
    assert members(read(results, nodes="series,node 2,a 2,c 10,a 10,b")) == [("2", "a"), ("2", "c"), ("10", "ab")]
    assert members(read(results, "series,source,target 2,a,c")) == [("2", "ac"), ("10", "a"), ("10", "b")]


def test_groups_without_rows_borrow_a_span(read):
    results = "series,node,time,pcr,look x,a,1,0, x,a,2,0, x,a,4,0, y,a,7,0,"
    groups = read(results, nodes="series,node x,a x,b x,c y,a z,a").train
    assert [group.report_times.tolist() for group in groups] == [[1, 2, 4], [1, 2, 4], [7], [1, 7]]
    assert (groups[1].start, groups[1].end, groups[1].results.shape) == (1, 4, (0, 1, 2))


def test_window_and_report_times(read):
    study = read(start=1.5, end=5)
    assert [group.report_times.tolist() for group in study.train] == [[3, 5], [2, 5]]
    assert any("left out 2 of 5 rows" in note for note in study.notes)
    assert read(start=0, end=2.3, every=0.1).train[0].report_times.tolist() == [k / 10 for k in range(24)]
    assert read(every=0.75).train[0].report_times.tolist() == [1, 1.75, 2.5]


def test_truth_by_labels_or_by_the_nodes_file(read, tmp_path):
    path, states = str(tmp_path / "truth.npz"), np.array([[[0, 0, 1], [1, 0, 1], [1, 1, 0]]])
    np.savez(path, times=[1, 2, 3], truth=states)
    assert read(nodes="node c b a", truth=path).train[0].truth.tolist() == [[1, 0], [1, 0], [0, 1]]
    np.savez(path, times=np.float32([1, 1.1, 3]), truth=states, nodes=["b", "c", "a"], series=[0])
    assert read(truth=path, every=0.1).train[0].truth[:3].tolist() == [[1, 0], [1, 1], [-1, -1]]
    for arrays, message in [
        ({"truth": states + 1}, "0 to 1"),
        ({"truth": states[..., :2]}, "has 2 nodes"),
        ({"truth": states, "nodes": ["a", "b", "x"]}, "lack `c`"),
        ({"states": states}, "as simulate writes"),
    ]:
        np.savez(path, times=[1, 2, 3], **arrays)
        with pytest.raises(InputError, match=message):
            read(truth=path)


def test_a_design_for_simulation(read):
    def design(seed):
        return read(None, seed=seed, series=50, visits=20, end=4, missing=0.25)

    groups = design(0).train
    assert members(design(0)) == [(str(series), "ab") for series in range(50)]
    assert all((group.start, group.end, group.results.shape) == (0, 4, (20, 2, 2)) for group in groups)
    # Each bound is 4.5 standard deviations: a false alarm in about 1 of 70,000 seeds.
    assert abs(np.mean([group.results == NO_RESULT for group in groups]) - 0.25) < 4.5 * (0.25 * 0.75 / 4000) ** 0.5
    assert abs(np.mean([group.visit_times for group in groups]) - 2) < 4.5 * (16 / 12 / 1000) ** 0.5
    assert plain(design(0)) == plain(design(0)) != plain(design(1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observations": None}, "data.observations is not set"),
        ({"observations": "node,time,pcr,look"}, "no rows"),
        ({"observations": "node,time,pcr a,1,0"}, "no column `look`"),
        ({"observations": RESULTS + " a,4,2,"}, r"row 7 \(node a, time 4\): .* no result `2` for `pcr`"),
        (
            {"observations": RESULTS + " a,1.0,0,well" * 50},
            "rows 2 and 56 .node a, time 1.*51 results.*data.columns.series",
        ),
        ({"observations": RESULTS + " A,9,1,well"}, "also spelled `A`"),
        ({"observations": "node,time,test,result a,1,elisa,0"}, "row 2.*`elisa` is not one of the model's tests"),
        ({"observations": "node,1,2 a,0,1 b,0,0 Total,0,1", "model": ONE_TEST}, "row 4.*row of totals"),
        ({"edges": None}, "data.edges is not set"),
        ({"edges": EDGES + " a,d"}, "row 3, column target: `d` is an unknown node.*data.nodes"),
        ({"edges": "source,target,weight a,b,-1"}, "row 2.*negative weight"),
        ({"edges": "source,target,weight a,b,NaN"}, "row 2.*not a number"),
        ({"edges": "source,target,weight a,b,2 b,a,1"}, "rows 2 and 3.*weights 2.0 and 1.0"),
        ({"edges": "series,source,target 0,a,b"}, "has the column `series`, but"),
        ({"nodes": "node a b"}, "observations.csv, row 6.*`c` is an unknown node"),
        ({"nodes": "node a b c a"}, "rows 2 and 5"),
        ({"observations": "node,time,pcr,look 7,1,0,", "nodes": "node 007"}, "There is a `007`"),
        ({"columns": {"nod": "id"}}, "Did you mean `node`"),
        ({"columns": {"series": "herd"}}, "no column `herd`"),
        ({"columns": {"weight": "hours"}}, "no column `hours`"),
        ({"true_parameters": {"b": 1}}, "data.true_parameters.b is unknown"),
        ({"true_parameters": {"a": 0}}, "above 0"),
        ({"start": 2, "end": 1}, "lies before"),
        ({"start": 4}, "none lies between"),
        ({"every": 1e-300}, "output.every"),
        ({"truth": "/nowhere/truth.npz"}, "No such file"),
        ({"model": replace(MODEL, initial=None), "start": 2}, "node a has no result at time 2,"),
        ({"model": replace(MODEL, initial=None), "nodes": "node a b c d"}, "node d has no result at time 1,"),
        ({"observations": None, "seed": 0}, "data.end"),
        ({"observations": None, "seed": 0, "end": 1, "edges": None, "model": ALONE}, "no nodes"),
        ({"observations": None, "seed": 0, "end": 1, "visits": 10**12}, "data.visits"),
    ],
)
def test_bad_studies(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(**keys)


def test_a_missing_file_names_its_key_and_a_near_name(tmp_path):
    (tmp_path / "results.csv").touch()
    with pytest.raises(InputError, match=r"data\.observations: .* Did you mean `results\.csv`"):
        read_panel(DataOptions(observations=str(tmp_path / "result.csv")), ALONE, None)


node = st.integers(0, 11)


@settings(max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.dictionaries(st.tuples(st.integers(0, 2), node, st.integers(0, 4)), st.integers(0, 1), min_size=1, max_size=20),
    st.dictionaries(st.frozensets(node, min_size=2, max_size=2), st.integers(0, 3), max_size=10),
)
def test_groups_hold_every_row_and_match_networkx_in_any_row_order(read, results, contacts):
    tables = [
        ["series,node,time,pcr", *(f"{s},{n},{t},{value}" for (s, n, t), value in results.items())],
        ["source,target,weight", *(f"{min(pair)},{max(pair)},{weight}" for pair, weight in contacts.items())],
        ["node", *map(str, range(12))],
    ]
    study = read(*map(" ".join, tables), model=ONE_TEST)
    shuffled = [[table[0], *random.Random(0).sample(table[1:], len(table) - 1)] for table in tables]
    assert plain(read(*map(" ".join, shuffled), model=ONE_TEST)) == plain(study)
    graph = nx.empty_graph(12)
    graph.add_weighted_edges_from((*pair, weight) for pair, weight in contacts.items() if weight)
    components = sorted(map(sorted, nx.connected_components(graph)))
    found = {}
    assert [list(map(int, group.nodes)) for group in study.train] == components * len({key[0] for key in results})
    for group in study.train:
        names = list(map(int, group.nodes))
        weights = np.zeros((len(names), len(names)))
        np.add.at(weights, tuple(group.edge_index), group.edge_weight)
        assert (weights == nx.to_numpy_array(graph, names)).all()
        for visit, at, _ in np.argwhere(group.results != NO_RESULT):
            found[int(group.series), names[at], group.visit_times[visit]] = group.results[visit, at, 0]
    assert found == results


def reference(file, *overrides):
    config = load_config(file and str(file), overrides)
    return read_panel(config.data, declare(config), config.output.every).train


def count_results(groups):
    return sum((group.results != NO_RESULT).sum() for group in groups)


def test_cattle(shared_data):
    groups = reference(shared_data / "cattle" / "model.yaml")
    assert [(len(group.nodes), len(group.edge_weight)) for group in groups] == [(8, 56)] * 20
    assert count_results(groups) == pd.read_csv(shared_data / "cattle" / "observations.csv").iloc[:, 2:].count().sum()
    rows = len(pd.read_csv(shared_data / "cattle" / "exact_marginals.csv"))
    assert sum(8 * len(group.report_times) for group in groups) == rows


def test_sirs_with_truth(shared_data):
    path = shared_data / "sirs" / "d32" / "truth.npz"
    groups, truth = reference(shared_data / "sirs" / "model.yaml", f"data.truth={path}"), np.load(path)["truth"]
    assert sum(len(group.nodes) for group in groups) == 50 * 32
    assert all((group.truth == truth[int(group.series)][:, list(map(int, group.nodes))]).all() for group in groups)


def test_cav(shared_data):
    groups = reference(
        None,
        f"data.observations={shared_data / 'cav' / 'cav.csv'}",
        "data.columns={node: PTNUM, time: years}",
        "model={states: [1, 2, 3, 4], initial: observed, transitions: [{jump: 1 -> 2, rate: 1}]}",
    )
    assert (len(groups), count_results(groups)) == (622, len(pd.read_csv(shared_data / "cav" / "cav.csv")))


def test_citrus(shared_data):
    (orchard,) = reference(
        None,
        *(f"data.{role}={shared_data / 'citrus' / role}.csv" for role in ("observations", "edges")),
        "data.columns.state=infected",
        "model={states: [0, 1], initial: {0: 1}, transitions: [{jump: 0 -> 1, rate: 1, contact: 1}]}",
    )
    assert (orchard.results.shape, orchard.start, count_results([orchard])) == ((5, 400, 1), 1981, 1996)
