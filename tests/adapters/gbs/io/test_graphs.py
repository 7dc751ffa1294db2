"""Graphs as states, from Python and from files."""

import itertools
import json
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat
from thewalrus.quantum import Qmat, adj_to_qmat

from cumsample import InputError, LimitError, Sampler
from cumsample.adapters.gbs import GaussianSource, read_graph
from support import data_file

EDGES = [(0, 1, 0.5), (1, 2, 2.0), (2, 3, 1.5), (3, 4, 0.25), (4, 0, 1.0), (5, 2, 3.5)]
GRAPH = nx.Graph()
GRAPH.add_weighted_edges_from(EDGES[::-1])
WEIGHTED = nx.to_numpy_array(GRAPH, nodelist=range(6))
PLAIN = np.sign(WEIGHTED)
FROM_ONE = [(i + 1, j + 1, weight) for i, j, weight in EDGES]
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
RING = nx.to_numpy_array(nx.cycle_graph(5))
SQUARE = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j]


@pytest.mark.parametrize("matrix", [PLAIN, WEIGHTED, 1 - np.eye(6), SQUARE + SQUARE.T])
def test_the_state_is_that_of_the_walrus(matrix):
    state = GaussianSource.from_graph(matrix, mean_photons=3).state
    assert Qmat(state.cov) == pytest.approx(adj_to_qmat(matrix, 3), abs=1e-6)
    lossy = GaussianSource.from_graph(matrix, 3, efficiency=0.4).state
    assert lossy.cov == pytest.approx(0.4 * state.cov + 0.6 * np.eye(12))
    assert (state.mean_photons, lossy.mean_photons) == pytest.approx((3, 1.2))


def test_every_form_of_a_graph_gives_one_source():
    both_ways = EDGES + [(j, i, weight) for i, j, weight in EDGES]
    named = nx.relabel_nodes(nx.from_numpy_array(WEIGHTED), dict(enumerate("fedcba")))
    forms = [WEIGHTED.tolist(), sparse.csr_array(WEIGHTED), GRAPH, GRAPH.to_directed(), named]
    forms += [EDGES, np.array(EDGES), both_ways, GRAPH.edges(data=True)]
    forms += [nx.get_edge_attributes(GRAPH, "weight"), GRAPH.edges(data="weight")]
    expected = GaussianSource.from_graph(WEIGHTED, 2).fingerprint()
    assert {GaussianSource.from_graph(form, 2).fingerprint() for form in forms} == {expected}
    others = [(PLAIN, 2), (WEIGHTED, 3), (WEIGHTED, 2, 0.9)]
    assert expected not in [GaussianSource.from_graph(*other).fingerprint() for other in others]
    assert GaussianSource.from_graph([(0, 1), (1, 2)], 1).n_bits == 3
    assert GaussianSource.from_graph([[0, 1], [1, 0]], 1).n_bits == 2


def test_the_planted_graph_has_its_known_figures():
    source = GaussianSource.from_graph(read_graph(data_file("graphs/planted.txt")), 8)
    assert np.linalg.det(source.state.husimi()[0]) ** -0.5 == pytest.approx(0.161829, abs=1e-6)
    assert source.total_moments() == pytest.approx((5.8470, 26.109), abs=1e-3)


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (np.triu(PLAIN), "must be symmetric"),
        (nx.DiGraph([(0, 1)]), "undirected"),
        (np.zeros((4, 4)), "no edge"),
        (nx.Graph(), "no node"),
        (np.ones((4, 5)), "square adjacency matrix"),
        ([(0, 1.5), (1, 2), (2, 3)], "no node's number"),
        ([(0, 1, 2), (1, 0, 3)], "listed twice"),
        ([(0, 1, "heavy")], "must hold numbers"),
        ([(0, 1), (1, 10**9), (2, 3)], "at most 4,096"),
        ("graph.txt", "graph.txt"),
        ([(0, 1, 0), (0, 0, 1), (1, 0, 0)], "must be symmetric"),
        (np.ma.array(PLAIN, mask=np.eye(6)), "missing values"),
    ],
)
def test_a_refused_graph_names_the_cause(graph, cause):
    with pytest.raises(InputError, match=cause):
        GaussianSource.from_graph(graph, 2)


def lines(pattern, edges=EDGES):
    return "".join(pattern.format(*edge) + "\n" for edge in edges)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (lines("{} {}"), PLAIN),
        ("A small graph\n\n" + lines("{}\t{}\t{}"), WEIGHTED),
        ("6 7\n" + lines("{} {} {}") + "0 0 0\n", WEIGHTED),
        ("u,v,w\r\n" + lines("{},{},{}\r"), WEIGHTED),
        (lines("{};{};{}").replace(".", ","), WEIGHTED),
        ("Source,Target,Type,Weight\n" + lines("{},{},Undirected,{}"), WEIGHTED),
        (",0,1\n" + lines("{0},{0},{1}"), PLAIN),
        ("\n".join(nx.generate_edgelist(GRAPH)), WEIGHTED),
        (lines("{} {} {{}}"), PLAIN),
        (lines("{:.18e} {:.18e}"), PLAIN),
        (repr(EDGES), WEIGHTED),
        ("from to\n" + lines("n{} n{}"), PLAIN),
        ("c x\np edge 6 6\n" + lines("e {} {}", [(i + 1, j + 1) for i, j, _ in EDGES]), PLAIN),
        (lines("{},{},{},{},{},{}", WEIGHTED), WEIGHTED),
        ("0 1 1\n1 0 0\n1 0 0\n", [[0, 1, 1], [1, 0, 0], [1, 0, 0]]),
        ("0 1\n1 2\n", PATH),
        (",source,target,weights\n0,0,1,0.5\n1,1,2,3\n", [[0, 0.5, 0], [0.5, 0, 3], [0, 3, 0]]),
        ("source,target,kind,cost\n" + lines("{},{},road,{}"), WEIGHTED),
        ("capacity\tfrom\tto\n" + lines("{2}\t{0}\t{1}"), WEIGHTED),
        (str(GRAPH.edges(data=True)), WEIGHTED),
        (repr(GRAPH.edges(data=True)), WEIGHTED),
        (repr([(np.int64(i), j, {"cost": np.float64(w)}) for i, j, w in EDGES]), WEIGHTED),
        ("\n".join(map(str, GRAPH.edges(data=True))), WEIGHTED),
        (json.dumps(list(GRAPH.edges(data=True)), indent=1), WEIGHTED),
        (lines('{} {} {{"weight": {}}}'), WEIGHTED),
        (lines("{},{},{{'color': 'red', 'weight': {}}}"), WEIGHTED),
        ("index,i,j\n0,1,2\n1,2,3\n", np.pad(PATH, (1, 0))),
        ("edge,u,v\n" + lines("7,{},{}"), PLAIN),
        ("weight,u,v\n" + lines("{2},{0},{1}"), WEIGHTED),
        ("id,left,right,weight\n" + lines("9,{},{},{}"), WEIGHTED),
        ("# weight,u,v\n" + lines("{2},{0},{1}"), WEIGHTED),
        ("V1,V2,V3\n" + lines("{},{},{}"), WEIGHTED),
        ("u,v,w\n0,1,2\n1,2,3\n2,3,4\n", np.diag([2, 3, 4], 1) + np.diag([2, 3, 4], -1)),
        ("5 5\n0 1\n1 2\n2 3\n3 4\n4 0\n", RING),
        ("5 5\n1 2\n2 3\n3 4\n4 5\n5 1\n", np.pad(RING, (1, 0))),
        ("8 8 6\n" + lines("{} {} {}"), np.pad(WEIGHTED, (0, 2))),
        ("4 4\n0 1\n1 2\n2 3\n3 4\n4 0\n", RING + np.diag([0, 0, 0, 0, 1])),
        ("\n%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2", PATH),
        ("hub 1\nhub 2\n1 2\n", 1 - np.eye(3)),
        ("u,v\na,b\nb,c\n", PATH),
        ("u v\nv w\n", PATH),
        ("0 1 1\n1 2 1\n2 0 1\n", 1 - np.eye(3)),
        ("p edge 7 6\n" + lines("e {} {} {}", FROM_ONE), np.pad(WEIGHTED, (0, 1))),
        ("p sp 6 12\n" + lines("a {0} {1} {2}\na {1} {0} {2}", FROM_ONE), WEIGHTED),
        ("0,1,2,3,4,5\n" + lines("{:g},{:g},{:g},{:g},{:g},{:g}", PLAIN), PLAIN),
        ("0,1,2,3,4,5\n" + lines("{},{},{},{},{},{}", WEIGHTED), WEIGHTED),
        ("6,2,9,3,4,5\n" + lines("{},{},{},{},{},{}", WEIGHTED), WEIGHTED),
        ("i,j,k,u,v,w\n" + lines("{},{},{},{},{},{}", WEIGHTED), WEIGHTED),
        ("n1,n2,n3\n" + lines("{},{},{}", PATH), PATH),
        ("u,v,w\n" + lines("{},{},{}", PATH), PATH),
        ("0,1,2\n" + lines("{},{},{}", PATH), PATH),
        ("0,1,2\n" + lines("{:.1f},{:.1f},{:.1f}", PATH), PATH),
        (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n", PATH),
        (",a,b,c\n0,0,1,0\n1,1,0,1\n2,0,1,0\n", PATH),
        (str(WEIGHTED), WEIGHTED),
        (str(np.array(EDGES)), WEIGHTED),
        (str(WEIGHTED.tolist()), WEIGHTED),
    ],
)
def test_text_files(tmp_path, text, matrix):
    (tmp_path / "graph").write_text(text)
    assert np.array_equal(read_graph(tmp_path / "graph"), matrix)


def test_binary_and_matrix_market_files(tmp_path):
    np.save(tmp_path / "edges.npy", EDGES)
    savemat(tmp_path / "graph.mat", {"A": sparse.csc_array(WEIGHTED), "n": 6})
    sparse.save_npz(tmp_path / "graph.npz", sparse.csr_array(WEIGHTED))
    mmwrite(tmp_path / "graph.mtx", sparse.coo_array(WEIGHTED))
    assert [np.array_equal(read_graph(file), WEIGHTED) for file in tmp_path.iterdir()] == [True] * 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("{} {}") + "3\n", "line 7: '3' is no edge"),
        (lines("{} {}") + "3 x\n", "line 7: 'x' is no node"),
        (lines("{} {}") + "3 -1\n", "line 7: '-1' is no node"),
        (lines("{} {} {}") + "3 1 ?\n", "line 7: the weight"),
        (lines("{} {} {} {}", itertools.islice(itertools.permutations(range(4)), 4)), "symmetric"),
        ("", "empty"),
        (",1\n" + lines("{},{}"), "line 1: .* is no edge"),
        (",1,2\n" + lines("{},{},{}"), "line 1: .* is no edge"),
        ('{"0": [1, 2]}', "node-link"),
        ("0 1 0\n0 0 1\n1 0 0\n", "symmetric"),
        ("0 1 1\n0 0 1\n1 1 1\n", "symmetric"),
        ("0 1\n0 0\n", "symmetric"),
        ("hub 1\n" + lines("{} {}"), "line 1: 'hub' is no node"),
        (lines("{} {}") + "NA 1\nNA 2\n", "line 7: 'NA' is no node"),
        ("u,v,cost,time\n" + lines("{},{},{},3"), "could be any of"),
        ("u,v,weight\n" + lines("{},{},{}") + "1,3,\n", "line 8: the weight"),
        ("p edge 6 7\n" + lines("e {} {}", FROM_ONE), "declares 7 edges, but lists 6"),
        ("p edge 5 6\n" + lines("e {} {}", FROM_ONE), "line 7: .* nodes 1 to 5"),
        ("<graphml><graph>", "cannot be read"),
        ("\n".join(nx.generate_gml(nx.DiGraph([(0, 1)]))), "undirected"),
    ],
)
def test_a_refused_file_names_the_place(tmp_path, text, cause):
    (tmp_path / "graph").write_text(text)
    with pytest.raises(InputError, match=f"graph.*{cause}"):
        read_graph(tmp_path / "graph")


def test_a_large_graph_is_refused_before_it_is_made_dense():
    with pytest.raises(LimitError, match="4,096"):
        GaussianSource.from_graph(sparse.eye_array(10**6), 2)


@pytest.mark.parametrize("kind", ["graphml", "gexf", "gml", "pajek", "edgelist"])
@pytest.mark.parametrize("ending", ["", ".gz"])
def test_what_networkx_writes(tmp_path, kind, ending):
    getattr(nx, f"write_{kind}")(GRAPH, path := tmp_path / f"graph{ending}")
    assert np.array_equal(read_graph(path), WEIGHTED)


def test_networkx_formats_without_weights_and_its_json(tmp_path):
    graph = nx.from_numpy_array(PLAIN)
    nx.write_adjlist(graph, tmp_path / "a.adjlist")
    nx.write_graph6(graph, tmp_path / "a.g6", header=False)
    nx.write_sparse6(graph, tmp_path / "a.txt")
    (tmp_path / "a.json").write_text(json.dumps(nx.node_link_data(graph)))
    assert [np.array_equal(read_graph(file), PLAIN) for file in tmp_path.iterdir()] == [True] * 4


@pytest.mark.parametrize("options", [{}, {"data": False}, {"delimiter": ","}, None])
def test_nodes_may_be_tuples(tmp_path, options):
    grid, path = nx.grid_2d_graph(2, 3), tmp_path / "grid"
    if options is None:
        path.write_text(str(grid.edges))
    else:
        nx.write_edgelist(grid, path, **options)
    assert nx.is_isomorphic(nx.from_numpy_array(read_graph(path).real), grid)
    assert set(map(str, GaussianSource.from_graph(path, 2).nodes)) == set(map(str, grid))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("u,v,color,weight\n" + lines("{},{},red,{}"), "'color' went unused"),
        (lines("{} {} {{'weight': {}, 'year': 3}}"), "'year' went unused"),
        ("u,v,cost\n" + lines("{},{},{}"), "'cost' was read as the weights"),
        ("Two words\n" + lines("{} {} {}"), "line 1, 'Two words'"),
        ("6 6\n" + lines("{} {}"), "numbers of nodes and edges"),
        ("u,v\na,b\nb,c\n", "line 1, 'u v', was read as a heading"),
        ("person,friend\na,b\nb,c\n", "line 1 was read as an edge"),
        (lines("{} {}") + "0 1\n", "repeated"),
        ("p edge 2 1\nn 1 5\ne 1 2\n", "weights of the nodes"),
        ("0 1 2\n1 2 3\n2 3 4\n", "read as a matrix"),
        ("0,1\n1,0\n", None),
        (lines("{} {} {}"), None),
        (",source,target,weight\n" + lines("0,{},{},{}"), None),
    ],
)
def test_nothing_is_left_out_in_silence(tmp_path, caplog, text, warning):
    (tmp_path / "graph").write_text(text)
    read_graph(tmp_path / "graph")
    assert warning in caplog.text if warning else not caplog.text


def test_a_networkx_graph_keeps_its_order_of_nodes():
    order = np.random.default_rng(0).permutation(range(1, 21)).tolist()
    with pytest.warns(UserWarning, match=r"source\.nodes"):
        source = GaussianSource.from_graph(nx.star_graph(order), 2)
    assert source.nodes == order and source.state.photons.argmax() == 0
    assert GaussianSource.from_graph(nx.path_graph(range(1, 4)), 2).nodes == [1, 2, 3]
    assert GaussianSource.from_graph(GRAPH, 2).nodes == list(range(6))
    with pytest.warns(UserWarning, match="'cost' was left out"):
        GaussianSource.from_graph(nx.Graph([(0, 1, {"cost": 2})]), 2)


def test_isolated_nodes_are_free(tmp_path):
    (tmp_path / "graph").write_text("0 1\n1 2\n2 30000\n")
    tracemalloc.start()
    try:
        source = GaussianSource.from_graph(read_graph(tmp_path / "graph"), 2)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    compact = GaussianSource.from_graph(nx.path_graph(4), 2).state.photons
    assert source.state.photons[[0, 1, 2, -1]] == pytest.approx(compact) and source.n_bits == 30_001


def test_a_large_file_is_refused_before_its_end_is_parsed(tmp_path):
    (tmp_path / "graph").write_text(lines("{} {}", nx.path_graph(5000).edges) + "damaged\n")
    with pytest.raises(LimitError, match="4,096"):
        read_graph(tmp_path / "graph")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_total_loss_leaves_the_vacuum():
    source = GaussianSource.from_graph(nx.cycle_graph(30), 2, efficiency=0)
    assert not Sampler(source).sample(10, seed=1).bits.any()
