import json
import tracemalloc
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import mfgflow
from mfgflow import InputError, MfgflowWarning
from mfgflow.games import Graph, LinearCongestion, Zero, build_graph
from support.commands import SMALL

ROADS = {("1", "2"): 4.0, ("2", "3"): 0.5, ("3", "4"): 2.0, ("4", "2"): 8.0}


def read(tmp_path, content, **settings):
    path = tmp_path / "graph.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return build_graph(edges=path, **settings)


def weights_of(game):
    weights = {(source, target): weight for source, target, weight in game.edges}
    return weights | ({} if game.directed else {(b, a): w for (a, b), w in weights.items()})


def lines(form, top):
    return lambda graph, path: path.write_text(
        top(graph) + "".join(form.format(*edge) + "\n" for edge in graph.edges(data="weight"))
    )


WRITERS = {
    "a.graphml": nx.write_graphml,
    "a.gexf": nx.write_gexf,
    "a.gml": nx.write_gml,
    "a.gml.gz": nx.write_gml,
    "a.net": nx.write_pajek,
    "a.json": lambda graph, path: path.write_text(
        json.dumps(nx.node_link_data(graph, edges="links"))
    ),
    "a.mtx": lambda graph, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph)),
    "a.npz": lambda graph, path: scipy.sparse.save_npz(path, nx.to_scipy_sparse_array(graph)),
    "a.npy": lambda graph, path: np.save(path, nx.to_numpy_array(graph)),
    "labelled.csv": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "labelled.xlsx": lambda graph, path: nx.to_pandas_adjacency(graph).to_excel(path),
    "snap.txt": lines(
        "{}\t{}\t{}", lambda g: f"# {'D' if g.is_directed() else 'Und'}irected graph\n"
    ),
    "out.konect": lines("{} {} {} 1999", lambda g: f"% {'a' * g.is_directed()}sym posweighted\n"),
    "gephi.csv": lambda graph, path: (
        nx.to_pandas_edgelist(graph)
        .assign(Type="Directed" if graph.is_directed() else "Undirected", Id=[7, 3, 9, 4], Label="")
        .to_csv(path, index=False)
    ),
}
SILENT = {
    "a.edgelist": nx.write_edgelist,
    "weighted.edgelist": nx.write_weighted_edgelist,
    "pandas.csv": lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path),
    "pandas.xlsx": lambda graph, path: nx.to_pandas_edgelist(graph).to_excel(path),
    "printed.txt": lambda graph, path: path.write_text(str(list(graph.edges(data=True)))),
}
"""Formats that do not state their direction."""


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("name", WRITERS | SILENT)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_each_format_gives_the_graph_that_was_written(tmp_path, name, kind):
    graph, path = kind(), tmp_path / name
    graph.add_weighted_edges_from((*pair, weight) for pair, weight in ROADS.items())
    (WRITERS | SILENT)[name](graph, path)
    directed = graph.is_directed() if name in SILENT else None
    game = build_graph(edges=path, weights="rate", directed=directed)
    assert game.directed == graph.is_directed() and game.states == ["1", "2", "3", "4"]
    assert weights_of(game) == {(a, b): w for a, b, w in graph.to_directed().edges(data="weight")}
    assert len(build_graph(edges=path, weights="ignore", directed=False).jumps) == 8
    with pytest.raises(InputError, match="has weights.*rate.*length.*ignore"):
        build_graph(edges=path)


@pytest.mark.parametrize(
    "content",
    [
        "1,2\n2,3\n",
        "# a path\n1 2 {}\n\n2 3 {}\n",
        "My graph\nSource;Target\n1,0;2,0\n2,0;3,0\n",
        ",To,From\n0,2,1\n1,3,2\n",
        '"from" "to"\n"1" 1 2\n"2" 2 3\n',
        "a\tb\r\n1\t2\r\n2\t3\r\n".encode("utf-16"),
        "   1.0000000e+00   2.0000000e+00\n   2.0000000e+00   3.0000000e+00\n",
        "from_node_id,to_node_id,weight\n1,2,5\n2,3,5\n#1,3,5\n",
        "(1, 2)\n(2, 3)\n",
        "*Vertices 3\n*Edgeslist\n1 2\n2 3\n",
        ",0,1\n0,1,2\n1,2,3\n",
    ],
)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_saved_forms_of_one_path(tmp_path, content):
    assert read(tmp_path, content).edges == [["1", "2"], ["2", "3"]]


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("u,v\nA,B\nB,C\n", "AB BC"),
        ('"V1","V2"\nA,B\nB,C\n', "AB BC"),
        ("0 1 0\n1 0 1\n0 1 0\n", "12 23"),
        ('"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"3",0,1,0\n', "12 23"),
        ("H,1\n2,3\n3,4\n", "H1 23 34"),
        ("one,other,km\nA,B,2.5\nB,C,2.5\n", "AB BC"),
        ("link,u,v\n0,1,2\n1,2,3\n", "12 23"),
        ("1 2 2\n2 3 2\n3 1 2\n", "12 23 31"),
        ("Z\u00fcrich,B\nC,Zu\u0308rich\nB,C\n", "Z\u00fcrichB CZ\u00fcrich BC"),
    ],
)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_a_table_with_one_reading_needs_no_setting(tmp_path, content, edges):
    assert " ".join(map("".join, read(tmp_path, content, weights="ignore").edges)) == edges


@pytest.mark.parametrize(
    ("content", "setting", "value", "edges"),
    [
        ("P,Q\nA,B\nB,C\n", "header", False, "PQ AB BC"),
        ("P,Q\nA,B\nB,C\n", "header", True, "AB BC"),
        ("0,1\na,b\nb,c\n", "header", True, "ab bc"),
        ("4 3\n0 1\n1 2\n2 3\n", "header", True, "01 12 23"),
        ("3 3\n1 2\n2 3\n3 1\n", "header", True, "12 23 31"),
        ("0 1 2\n3 0 0\n0 0 0\n", "format", "matrix", "12 13 21"),
        ("300 4 5\n320 5 6\n340 4 6\n360 4 5\n", "node_columns", [2, 3], "45 56 46 45"),
        ("300 4 5 x y\n320 5 6 y y\n", "node_columns", [2, 3], "45 56"),
        ("ROAD,P,Q,min\n1,1,2,4\n2,2,3,6\n3,3,4,4\n", "node_columns", ["P", "Q"], "12 23 34"),
        (",2,3,4\n1,0,7,0\n2,0,0,8\n3,9,0,0\n", "format", "matrix", "24 32 13"),
        ("Nr;Von;Nach\n1;2;1\n2;3;1\n3;4;2\n", "node_columns", ["Von", "Nach"], "21 31 42"),
        ("Nr;Von;Nach\n1;1;2\n2;1;3\n3;1;4\n", "node_columns", ["Von", "Nach"], "12 13 14"),
        ("Typ;Von;Nach\n2;1;2\n1;2;3\n1;3;1\n", "node_columns", [2, 3], "12 23 31"),
        ("Nr;Typ;P;Q\n1;1;7;8\n2;1;8;9\n3;2;9;7\n", "node_columns", [3, 4], "78 89 97"),
        ("SEATS,KM,P,Q\n100,500,A,B\n20,700,B,C\n", "node_columns", ["P", "Q"], "AB BC"),
        ("# time,one,other\n0,1,2\n0,2,3\n9,1,3\n", "node_columns", ["one", "other"], "12 23 13"),
        ("0 0 1 2.5\n1 1 2 1.5\n2 0 3 4.5\n", "node_columns", [2, 3], "01 12 03"),
        ("A,pp,B\nB,pp,C\n", "node_columns", [1, 3], "AB BC"),
        ("K,5,A,1,B,2,,0\nK,5,B,2,C,3,Y,0\nL,6,C,3,A,1,,\n", "node_columns", [3, 5], "AB BC CA"),
    ],
)
def test_a_table_with_two_readings_is_refused_until_a_setting_decides(
    tmp_path, content, setting, value, edges
):
    with pytest.raises(InputError, match=f"It starts: {content[:3]}.*model.{setting}"):
        read(tmp_path, content, weights="ignore")
    game = read(tmp_path, content, weights="ignore", **{setting: value})
    assert " ".join(map("".join, game.edges)) == edges


@pytest.mark.parametrize(
    ("rows", "edges"),
    [
        ("1;2;55\n2;3;80\n3;4;17\n4;1;64\n", "12 23 34 41"),
        ("1;2;55\n2;3;80\n3;4;17\n", "12 23 34"),
        ("1;2;2\n2;3;80\n1;3;1\n3;4;17\n4;1;64\n", "12 23 13 34 41"),
    ],
)
def test_shared_values_show_the_ends_under_a_header_in_any_language(tmp_path, rows, edges):
    with pytest.warns(MfgflowWarning, match="columns Start and Ziel.*model.node_columns"):
        game = read(tmp_path, "Start;Ziel;Fahrten\n" + rows, weights="ignore")
    assert " ".join(map("".join, game.edges)) == edges


@pytest.mark.parametrize(
    "header",
    [
        "from_node_id,to_node_id,directed",
        "from_bus,to_bus,is_oneway",
        "# an undirected network\nu,v,oneway",
    ],
)
def test_a_column_says_which_links_are_one_way(tmp_path, header):
    content = f"{header}\n1,2,1\n2,3,0\n"
    assert sorted(read(tmp_path, content).jumps) == [("1", "2"), ("2", "3"), ("3", "2")]
    with pytest.warns(MfgflowWarning, match="one-way and two-way"):
        assert read(tmp_path, content, directed=True).jumps == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize("directed", [None, False, True])
def test_a_symmetric_matrix_keeps_both_halves(tmp_path, directed):
    game = read(tmp_path, ",a,b,c\na,0,2,0\nb,2,0,3\nc,0,3,0\n", weights="rate", directed=directed)
    assert weights_of(game) == {("a", "b"): 2, ("b", "a"): 2, ("b", "c"): 3, ("c", "b"): 3}


def test_a_matrix_may_spell_an_accent_in_two_ways(tmp_path):
    game = read(tmp_path, ",a,\u00fc,c\na,0,1,0\nu\u0308,0,0,1\nc,0,0,0\n")
    assert game.jumps == [("a", "\u00fc"), ("\u00fc", "c")]


@pytest.mark.parametrize("header", ["from,to,time,line", "from,to,note,length"])
def test_a_column_that_nobody_named_is_taken_with_a_note(tmp_path, header):
    with pytest.warns(MfgflowWarning) as notes:
        read(tmp_path, f"{header}\na,b,0:02,1\nb,c,0:03,7\n", weights="rate")
    assert f"took the column {header.rpartition(',')[2]} for the rate" in str(notes[-1].message)


@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_a_two_way_road_that_is_listed_both_ways_counts_once(tmp_path):
    game = read(tmp_path, "u,v,oneway,length\n1,2,1,5\n2,3,0,7\n3,2,0,7\n", weights="length")
    assert weights_of(game) == {("1", "2"): 5, ("2", "3"): 7, ("3", "2"): 7}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (",a,b,c\na,0,,\nb,5,0,\nc,2,3,0\n", "blank on one side"),
        (",a,b,c\na,-,5,2\nb,-,-,3\nc,-,-,-\n", "blank on one side"),
        (",a,b,c\na,,5,2\nb,,,3\nc,,,\n", "blank on one side"),
        (",a,b,c\na,,,\nb,5,,\nc,2,3,\n", "blank on one side"),
        ("# directed: true\na b 5\nb c 3\nc a 2\n", "'directed' in a comment"),
        ("from,to,is_bidirectional,length\na,b,1,5\nb,c,0,3\nc,a,0,2\n", "is_bidirectional"),
        ("from,to,dir_flag,length\na,b,1,5\nb,c,-1,3\nc,a,0,2\n", "column dir_flag"),
        ("# a directed graph\nu,v,dir,length\na,b,1,5\nb,c,-1,3\nc,a,0,2\n", "column dir"),
        ("# a directed graph\nu,v,dir,dir,length\na,b,1,1,5\nb,c,0,0,3\nc,a,0,0,2\n", "column 4"),
        ("from,to,oneway,length\na,b,FT,5\nb,c,TF,3\nc,a,B,2\n", "column oneway"),
    ],
)
def test_directions_in_doubt_are_left_to_the_user(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"{cause}.*model.directed"):
        read(tmp_path, content, weights="length")
    for directed, jumps in ((False, 6), (True, 3)):
        assert len(read(tmp_path, content, weights="length", directed=directed).jumps) == jumps


@pytest.mark.parametrize(
    "settings", [{}, {"header": False}, {"format": "edges"}, {"node_columns": [1, 2]}]
)
def test_a_setting_keeps_what_the_comments_state(tmp_path, settings):
    konect = read(tmp_path, "% asym\n1 2 4 1999\n2 3 5 2004\n", weights="rate", **settings)
    assert weights_of(konect) == {("1", "2"): 4, ("2", "3"): 5}
    assert read(tmp_path, "% bip\n1 1\n1 2\n", **settings).states == ["L1", "R1", "R2"]
    snap = read(tmp_path, "# Directed graph\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n", **settings)
    assert snap.jumps == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize(
    "content",
    [
        "# columns: from to km\n1 2 7\n2 3 7\n",
        "# roads from north to south\n1 2\n2 3\n",
        "# my small town\nP Q km\n1 2 .5\n2 3 .5\n",
    ],
)
def test_a_remark_is_no_header(tmp_path, content):
    assert read(tmp_path, content).edges == [["1", "2"], ["2", "3"]]


def test_a_loop_is_dropped_with_a_note(tmp_path):
    with pytest.warns(MfgflowWarning, match="dropped the loop at B"):
        assert read(tmp_path, "A B\nB B\nB C\n").edges == [["A", "B"], ["B", "C"]]


@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_a_setting_settles_a_guess(tmp_path):
    assert read(tmp_path, "u,v\nA,B\n", header=False).states == ["u", "v", "A", "B"]
    assert read(tmp_path, "P,Q\nA,B\n", header=True).states == ["A", "B"]
    assert read(tmp_path, "id,p,q\nx,A,B\n", node_columns=["q", "p"]).edges == [["B", "A"]]
    assert len(read(tmp_path, "0 1 2\n3 0 0\n0 0 0\n", format="matrix", weights="rate").jumps) == 3
    dimacs = read(tmp_path, "c roads\np sp 3 1\na 1 2 7\n", weights="length")
    assert dimacs.states == ["1", "2", "3"] and weights_of(dimacs) == {("1", "2"): 7}
    assert read(tmp_path, "u,v\nv,w\n").states == ["u", "v", "w"]
    assert read(tmp_path, 'A,B\n"#4 Dock",A\n').states == ["A", "B", "#4 Dock"]
    assert read(tmp_path, "Тверь,Орёл\n".encode("cp1251"), encoding="cp1251").states[1] == "Орёл"
    assert read(tmp_path, "% bip unweighted\n1 1\n1 2\n").states == ["L1", "R1", "R2"]
    assert len(read(tmp_path, "(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}\n").states) == 3
    both = read(tmp_path, '*Vertices 4\n1 "a b"\n*Arcs\n1 2\n*Edges\n2 3\n')
    assert both.states == ["a b", "2", "3", "4"] and len(both.jumps) == 3


TNTP = """<NUMBER OF LINKS> 2\n<END OF METADATA>\n\n~\tInit node\tTerm node\tCapacity\tLength\t;
\t1\t2\t900\t6\t;\n\t2\t3\t400\t4\t;\n"""


def test_nodes_without_a_link_are_left_out_with_a_note(tmp_path):
    with pytest.warns(MfgflowWarning, match="left out 2 of its 5 nodes"):
        assert len(read(tmp_path, "<NUMBER OF NODES> 5\n" + TNTP, weights="ignore").states) == 3


def test_a_road_network_names_its_weight(tmp_path):
    game = read(tmp_path, TNTP, weights="length", weight_column="length")
    assert weights_of(game) == {("1", "2"): 6, ("2", "3"): 4}


@pytest.mark.parametrize(
    ("content", "settings", "weights"),
    [
        ("from,to,length,lanes\na,b,8,1\nb,c,8,2\n", {"weights": "length"}, [8, 8]),
        (TNTP.replace("\t4\t", "\t6\t"), {"weights": "length"}, [6, 6]),
        ("from,to,weight,built\na,b,2,1990\nb,c,2,1995\n", {"weights": "rate"}, [2, 2]),
        ("from,to,weight,length\na,b,1,4\nb,c,2,4\n", {"weights": "length"}, [4, 4]),
        (
            "from,to,length,k\na,b,1,4\nb,c,2,4\n",
            {"weights": "length", "weight_column": "k"},
            [4, 4],
        ),
        (
            "# from to cap length\n# made by me today\n1 2 9 1\n2 3 8 2\n",
            {"weights": "length"},
            [1, 2],
        ),
        (
            "% f t r x\n1\t2\t.1\t.5\n2\t3\t.2\t.9\n",
            {"weights": "rate", "weight_column": "x"},
            [0.5, 0.9],
        ),
        ("from;to;w\na;b;1.200\nb;c;0.850\nc;a;2\n", {"weights": "rate"}, [1.2, 0.85, 2]),
        ("u,v,t,T\na,b,1,5\nb,c,2,7\n", {"weights": "rate", "weight_column": "T"}, [5, 7]),
        ("u,v,length,Length\na,b,1,5\nb,c,2,7\n", {"weights": "length"}, [1, 2]),
        ("u,v,m,m\na,b,1,5\nb,c,2,7\n", {"weights": "length", "weight_column": 3}, [1, 2]),
        ("a,b\nb,a\nb,c\na,b\n", {"weights": "count"}, [3, 1]),
        ("a,b\nb,a\nb,c\na,b\n", {"weights": "count", "directed": True}, [2, 1, 1]),
        (TNTP.replace("\t6\t", "\t0\t"), {"weights": "length", "min_length": 0.5}, [0.5, 4]),
        (TNTP.replace("\t900\t", "\t\t"), {"weights": "length"}, [6, 4]),
        (
            'from,to,w\na,b,"1,200.5"\nb,c,"2,000"\nc,a,0.5\n',
            {"weights": "rate"},
            [1200.5, 2000, 0.5],
        ),
        ("from;to;w\na;b;1.200,5\nb;c;2.000\n", {"weights": "rate"}, [1200.5, 2000]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*took the column")
def test_what_the_user_or_the_header_names_is_the_weight(tmp_path, content, settings, weights):
    assert [edge[2] for edge in read(tmp_path, content, **settings).edges] == weights


@pytest.mark.parametrize("mark", ["\u00a0", "\u202f", "\u2009", " ", "'", "\u2019"])
@pytest.mark.filterwarnings("ignore:.*weight_scale")
def test_spaces_and_apostrophes_group_thousands(tmp_path, mark):
    edges = "from;to;length\n1;2;1_200,25\n2;3;950,5\n3;1;2_010\n"
    matrix = ";1;2;3\n1;0;1_200,25;0\n2;0;0;950,5\n3;2_010;0;0\n"
    for content in (edges, matrix):
        game = read(tmp_path, content.replace("_", mark), weights="length", directed=True)
        assert weights_of(game) == {("1", "2"): 1200.25, ("2", "3"): 950.5, ("3", "1"): 2010}
    with pytest.raises(InputError, match="must be a positive number"):
        read(tmp_path, edges.replace("2_010", "20_10").replace("_", mark), weights="length")


@pytest.mark.parametrize(("meaning", "note"), [("length", "nobody can move"), ("rate", "at once")])
def test_real_units_get_a_note_and_a_scale(meaning, note):
    edges = [("a", "b", 9000), ("b", "c", 6000), ("c", "a", 3000)]
    with pytest.warns(MfgflowWarning, match=f"{note}.*model.weight_scale"):
        Graph(edges=edges, weights=meaning)
    plain = Graph(edges=[(a, b, w / 6000) for a, b, w in edges], weights=meaning)
    with warnings.catch_warnings(action="error"):
        games = [Graph(edges=edges, weights=meaning, weight_scale=x) for x in (6000, "auto")]
    true, *scaled = (mfgflow.solve(x, Zero(), [1, 0, 0]).mu for x in (plain, *games))
    assert all((mu - true).abs().max() < 1e-12 for mu in scaled)


PLACES = {"1": [0.0, 0.0], "2": [10.0, 0.0], "3": [10.0, 1.0]}


@pytest.mark.parametrize("name", ["a.graphml", "a.gml", "a.net", "a.json", "a.gexf"])
def test_coordinates_come_with_the_graph(tmp_path, name):
    graph = nx.path_graph(PLACES)
    for node, (x, y) in PLACES.items():
        place = (
            {"viz": {"position": {"x": x, "y": y, "z": 0}}} if "gexf" in name else {"x": x, "y": y}
        )
        graph.nodes[node].update(place)
    WRITERS[name](graph, tmp_path / name)
    assert build_graph(edges=tmp_path / name).positions == PLACES


@pytest.mark.parametrize(
    "content",
    [
        "Node\tX\tY\t;\n1\t0\t0\t;\n2\t10\t0\t;\n3\t10\t1\t;\n",
        "node X Y ;\r\n3 10 1 ;\r\n2 10 0 ;\r\n1 0 0 ;\r\n9 5 5 ;\r\n",
        "A title\ny;x;id;zone\n0;0;1;a\n0;10,0;2;a\n1;10;3;b\n",
        "code,name,x,y\n1,One,0,0\n2,Two,10,0\n3,Three,10,1\n",
        ",x,y\n1,0,0\n2,10,0\n3,10,1\n",
        "Node \tX \tY \t;\n1  \t0.0 \t \t0.0 \t \t; \n2 \t10 \t \t0 \t \t; \n3 10\t1 ;\n",
        "Node\t\tX\t\tY\t;\r1\t0\t0;\r~ a remark\r2\t10\t0;\r3\t10\t1;\r",
        "id\tname\tx\ty\tzone\n1\tPier 5\t0\t0\n2\tPier 6\t10\t0\n3\tPier 7\t10\t1\n",
        "id\tzone\tx\ty\n1\t\t0\t0\n2\t7\t10\t0\n3\t\t10\t1\n",
        "node x y name\n1 0 0 Old Town\n2 10 0 Dock\n3 10 1 Mill\n",
    ],
)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_coordinates_come_from_a_second_file(tmp_path, content):
    (tmp_path / "nodes.txt").write_bytes(content.encode())
    assert read(tmp_path, "1,2\n2,3\n", positions=tmp_path / "nodes.txt").positions == PLACES


@pytest.mark.parametrize(
    "content",
    [
        "1 0 0\n2 10 0\n3 10 1\n",
        "<NUMBER OF NODES> 3\n~ in feet\n1\t0\t0\t;\n2\t10\t\t0\t;\n3 10 1 ;\n",
        "1,0,0\n2,10,0\n3,10,1\n",
    ],
)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_coordinates_without_a_header_get_a_note_unless_they_are_tntp(tmp_path, content):
    (nodes := tmp_path / "town_node.tntp").write_text(content)
    assert read(tmp_path, "1,2\n2,3\n", positions=nodes).positions == PLACES
    nodes = nodes.rename(tmp_path / "nodes.txt")
    with pytest.warns(MfgflowWarning, match="read as node, x and y"):
        assert read(tmp_path, "1,2\n2,3\n", positions=nodes).positions == PLACES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lat lon\n1 50 10\n2 51 11\n", "no header such as"),
        ("Knoten;Breite;Länge\n1;50;10\n2;51;11\n", "no header such as"),
        ("1 7 0 0\n2 7 10 0\n", "no header such as"),
        ("1 0 0\n2 10\n", "line 2: expected a new node and two numbers"),
        ("node\tx\ty\tzone\n1\t0\t0\t7\n2\t\t5\t7\n", "line 3: expected"),
        ("node,x,y\n1,0,5,2,5\n2,1,5,3,5\n", "line 2: expected .* in 3 columns"),
        ('"node" "x" "y"\n"1" 1 0 0\n"2" 2 10 0\n', "line 2: expected .* in 3 columns"),
    ],
)
def test_coordinates_in_doubt_are_refused(tmp_path, content, message):
    (nodes := tmp_path / "nodes.tntp").write_bytes(content.encode())
    with pytest.raises(InputError, match=message):
        read(tmp_path, "1,2\n", positions=nodes)


GEOJSON = json.dumps({"type": "FeatureCollection", "features": [{"type": "Feature"}]}, indent=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GEOJSON, "is GeoJSON, which is not read.*node,x,y.*TNTP"),
        ('{"1": [0, 0], "2": [10, 0]}', "is JSON, which is not read"),
        ('<?xml version="1.0"?>\n<kml></kml>', "is XML, which is not read"),
        ("\0\0\x27\x0a" + "\0" * 96, "binary file. Save it as CSV"),
    ],
)
def test_coordinates_in_another_format_are_refused_by_its_name(tmp_path, content, message):
    (nodes := tmp_path / "nodes").write_bytes(content.encode())
    with pytest.raises(InputError, match=message):
        read(tmp_path, "1,2\n", positions=nodes)


def test_degrees_are_projected_and_missing_nodes_are_named(tmp_path):
    (nodes := tmp_path / "nodes.csv").write_text("name,lat,lon\n1,60,10\n2,60,12\n")
    assert read(tmp_path, "1,2\n", positions=nodes).positions["2"] == pytest.approx([6, 60])
    with pytest.raises(InputError, match=r"no x and y for the node\(s\) 3"):
        read(tmp_path, "1,2\n2,3\n", positions=nodes)
    nodes.write_text("name,x,y,X,Y\n1,0,0,5,5\n2,1,1,7,9\n")
    with pytest.raises(InputError, match="several columns x or y"):
        read(tmp_path, "1,2\n", positions=nodes)
    nodes.write_text("name,lat,lon\n1,0,179\n2,0,-179\n")
    assert read(tmp_path, "1,2\n", positions=nodes).positions == {"1": [179, 0], "2": [181, 0]}


def test_the_gexf_of_a_recent_gephi(tmp_path):
    nodes = '<nodes><node id="0" label="p"/><node id="1" label="q"/></nodes>'
    edges = '<edges><edge id="0" source="0" target="1"/></edges>'
    top = '<gexf xmlns="http://www.gexf.net/1.3" version="1.3">'
    assert read(tmp_path, f"{top}<graph>{nodes}{edges}</graph></gexf>").edges == [["p", "q"]]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("a,b\nb,c,2.5\n", {}, "line 2: expected two nodes"),
        ("New York Boston\nBoston Salem Mass\n", {"header": False}, "several pairs of columns"),
        ("#DIV/0!,2\n2,3\n", {}, "line 1: expected two nodes"),
        ("Paris,Rome\nrome,Paris\n", {}, "both 'Rome' and 'rome'"),
        ("Bern,Basel\nBasel,Bern.\n", {}, "both 'Bern' and 'Bern.'"),
        (",a,b,c\na,0,1,0\nb,1,0,x\nc,0,1,0\n", {}, "no adjacency matrix of plain numbers"),
        ("source,target\n", {}, "no edges"),
        ("", {}, "no edges"),
        ("A,B\n#4 Dock,A\n", {}, "line 2: '#4 Dock' could start a comment"),
        ("from,to\n1,2,5\n2,3,7\n", {}, "row numbers, or column 3 weights"),
        ("Title\n1 2 5\n2 3 7\n", {}, "has weights, in the column 3"),
        ("from,to,n\nA,B,12\nB,C,3\n", {}, "has weights, in the column n"),
        ("A,B\n", {"weights": "rate"}, "has no weights"),
        ("A,B,1\nB,C,-2\n", {"weights": "rate"}, "B, C has '-2' in the column 3"),
        ("A,B,1\nB,A,2\n", {"weights": "rate"}, "one way and 1 the other"),
        (TNTP, {"weights": "rate"}, "model.weight_column=Capacity"),
        (TNTP, {"weights": "rate", "weight_column": "lenght"}, "Did you mean 'Length'"),
        (TNTP.replace("> 2", "> 3"), {}, "may be cut off"),
        ('from,to,km\nA,B,"1,200"\nB,C,950\n', {"weights": "length"}, "could be 1.2 or 1200"),
        ("from;to;m\nA;B;1.200\nB;C;850\n", {"weights": "length"}, "could be 1.2 or 1200"),
        ("from;to;m\nA;B;1.234\nB;C;850,5\n", {"weights": "length"}, "could be 1.234 or 1234"),
        ("from,to\nA,B\n", {"weight_column": "length"}, "no weight_column 'length'"),
        ("bus,from,to\nint,int,int\n1,1,2\n2,2,3\n", {}, "line 2: 'int,int,int' has words"),
        ("from,to,a,b\nP,Q,1,5\nQ,R,1,6\n", {"weights": "rate"}, "numbers in the columns a, b"),
        (TNTP.replace("\t6\t", "\t0\t"), {"weights": "length"}, "set model.min_length"),
        ("from,to,count\na,b,8\nb,c,9\n", {"weights": "count"}, "would drop the column count"),
        (",a,b,All\na,0,1,1\nb,2,0,2\nAll,2,1,3\n", {}, "ends with the totals 'All'"),
        ("u,v,length,length\na,b,1,5\nb,c,2,7\n", {"weights": "length"}, "the columns 3, 4"),
        ("u,v,Rate,RATE\na,b,1,5\nb,c,2,7\n", {"weights": "rate"}, "could be 'rate': Rate, RATE"),
        ("p,q,q\na,b,c\nb,c,a\n", {"node_columns": ["p", "q"]}, "2 columns that could be 'q'"),
        ("to\\from,a,b,c\na,0,1,0\nb,0,0,1\nc,1,0,0\n", {}, "from its row to its column"),
        ("target,a,b,c\na,0,1,0\nb,0,0,1\nc,1,0,0\n", {}, "'target' in its corner"),
        (",A,B,C\na,0,1,0\nb,0,0,1\nc,1,0,0\n", {"format": "matrix"}, "both 'A' and 'a'"),
        ("from,to\n01,2\n2,1\n", {}, "both '01' and '1'"),
        ("A,B\n", {"weight_scale": 2}, "weight_scale needs weights"),
        ("digraph G {\n a -> b;\n}\n", {}, "DOT or METIS"),
        ('"from","to"\n"a",NA\n', {}, "line 2: expected two nodes"),
        ("1: 2\n2: 3\n", {}, "line 1: expected two nodes"),
        (GEOJSON, {}, "is GeoJSON, and only .* GraphML or as an edge list"),
        ("<graphml><graph>", {}, "looks like GraphML"),
        ("*Vertices 99999999\n", {}, "99,999,999 nodes"),
        (
            "%%MatrixMarket matrix coordinate real general\n20000 20000 1\n1 2 1\n",
            {},
            "20,000 nodes",
        ),
    ],
)
def test_wrong_and_ambiguous_graphs_are_refused(tmp_path, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **settings)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match="more than the 128 MiB"):
        build_graph(edges=tmp_path / "huge.csv")


def test_ten_thousand_nodes_take_no_square_of_memory(tmp_path):
    nx.write_edgelist(nx.cycle_graph(10_000), tmp_path / "ring.txt", data=False)
    tracemalloc.start()
    try:
        assert len(build_graph(edges=tmp_path / "ring.txt").jumps) == 20_000
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("meaning", "power"), [("rate", 1), ("length", -1)])
@pytest.mark.parametrize("directed", [False, True])
def test_without_costs_weights_give_the_matrix_exponential(meaning, power, directed):
    rates = np.zeros((4, 4))
    for (source, target), weight in ROADS.items():
        rates[int(source) - 1, int(target) - 1] = 0.7 * weight**power
    rates = rates if directed else rates + rates.T
    edges = [(*pair, weight) for pair, weight in ROADS.items()]
    game = Graph(edges=edges, weights=meaning, directed=directed, base_rate=0.7, congestion=0)
    flow = mfgflow.solve(game, Zero(), [1, 0, 0, 0], times=2).mu[0, 1].numpy()
    assert flow == pytest.approx(scipy.linalg.expm(rates - np.diag(rates.sum(1)))[0], abs=1e-6)
    hurried = mfgflow.solve(game, LinearCongestion(), [1, 0, 0, 0], [90, 0, 0, 0], rates=True)
    assert hurried.rates[0, -1, 0].item() == pytest.approx(3 * 4.0**power)


def test_python_objects_are_graphs_too():
    graph = nx.DiGraph([("x", "y"), ("y", "z")])
    graph.add_node("alone")
    assert Graph(edges=graph).states == ["x", "y", "z", "alone"] and Graph(edges=graph).directed
    frame = pd.DataFrame({"to": ["y", "z"], "from": ["x", "y"]})
    for edges in (
        frame,
        frame[["from", "to"]].set_axis(["a", "b"], axis=1),
        nx.to_pandas_adjacency(graph),
    ):
        assert Graph(edges=edges, directed=True).jumps == [("x", "y"), ("y", "z")]
    with pytest.raises(InputError, match="must be two nodes"):
        Graph(edges=["ab", "bc"])


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_the_commands_say_which_graph_they_have(cli, tmp_path):
    grid = "model=graph", "model.rows=2", "model.columns=3"
    said = cli("solve", *grid, "terminal_cost=zero", "eta=[1,0,0,0,0,0]").out
    assert "6 nodes and 7 edges, undirected and unweighted" in said
    assert "Give one" in cli("solve", *grid, "model.nodes=5", code=1).err
    (tmp_path / "roads.csv").write_text("".join(f"{a},{b},{w}\n" for (a, b), w in ROADS.items()))
    roads = "model=graph", "model.edges=roads.csv", "model.weights=length", "model.directed=true"
    trained = cli("train", *SMALL, *roads, "data.n_samples=200", "hydra.run.dir=run").out
    (tmp_path / "roads.csv").unlink()
    query = [0.4, 0.3, 0.2, 0.1], [0, 1, 0.5, 0.2]
    predicted = cli("predict", "run=run", f"eta={query[0]}", f"kappa={query[1]}").out
    for said in (trained, predicted):
        assert "4 nodes and 4 edges, directed and weighted by length" in said
    operator = mfgflow.load("run")
    true = mfgflow.solve(operator.family.game, LinearCongestion(), *query)
    assert (operator.u(*query) - true.u).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("from to length\n1 2 1 200\n2 3 950\n3 1 2 100\n", 2),
        ("from to length\na b 1 200\nb c 1 500\nc a 2 100\n", 2),
        ("# from to length\na b 950\nb c 1 20\n", 3),
        ("from,to,length\na,b,2\nb,c,1,5\n", 3),
    ],
)
def test_a_number_that_the_separator_splits_is_refused(tmp_path, content, line):
    with pytest.raises(InputError, match=f"line {line} has 4 cells under 3 headings.*without"):
        read(tmp_path, content, weights="length")


def test_a_whole_column_without_a_heading_is_still_read(tmp_path):
    edges = [["a", "b", 2], ["b", "c", 3]]
    with pytest.warns(MfgflowWarning, match="line 2 has more cells than the 3 headings"):
        game = read(tmp_path, "from to length\na b 2 1999\nb c 3 2001\n", weights="length")
    assert game.edges == edges
    with warnings.catch_warnings(action="error"):
        assert read(tmp_path, "from to\na b 2\nb c 3\n", weights="length").edges == edges
