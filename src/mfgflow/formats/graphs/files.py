"""Reading a graph file. Its content tells its format, and a library reads each standard one."""

import ast
import io
import json
import re
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfgflow.errors import InputError, warn
from mfgflow.formats import tables
from mfgflow.formats.graphs.edges import MAX_EDGES, Edges, columns_of, require_size
from mfgflow.formats.graphs.matrices import from_matrix
from mfgflow.formats.graphs.objects import from_networkx, from_rows
from mfgflow.formats.graphs.positions import positions_of_nodes
from mfgflow.formats.graphs.sheet import Layout
from mfgflow.formats.graphs.tables import read_table

MAX_BYTES = 128 * 2**20
_NOT_READ = (".lgl", ".tgf", ".gdf", ".graph", ".metis", ".dot", ".gv", ".dl", ".g6")
"""Formats that would pass for an edge list."""
_NODE = r"\([^()]*\)|\S+"
_WITH_ATTRIBUTES = re.compile(rf"({_NODE})[ \t,;]+({_NODE})[ \t,;]+(\{{.*\}})")
_TUPLE_NODES = re.compile(r"(\([^()]*\))\s+(\([^()]*\))(?:\s+(\S+))?")


def read_graph(
    file: str | Path, encoding: str | None = None, layout: Layout | None = None
) -> Edges:
    path = Path(file).expanduser()
    return replace(_read(path, encoding, layout or Layout()), source=str(path), file_name=path.name)


def _read(path: Path, encoding: str | None, layout: Layout) -> Edges:
    data = tables.read_bytes(path, MAX_BYTES)
    if path.suffix.lower() in (".npy", ".npz"):
        return _by_library(path, "NumPy matrix", _from_numpy, data)
    if encoding is None and (declared := re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", data)):
        encoding = declared[1].decode()
    text = tables.decode(path, data, encoding, "model.encoding")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    head = text[:5000].lstrip()
    lines = [line.strip() for line in head.splitlines() if line.strip()[:1] not in ("", "#", "%")]
    first = lines[0] if lines else ""
    formats = {
        "Matrix Market": (re.match("%%?matrixmarket", head.lower()), _from_matrix_market),
        "TNTP": (re.search(r"<(NUMBER OF|END OF METADATA)", head), _from_tntp),
        "GraphML or GEXF": (re.search(r"<(graphml|gexf)\b", head), _from_xml),
        "GML": (re.search(r"^\s*graph\s*\[", head, re.MULTILINE), _from_gml),
        "Pajek": (re.match(r"\*(vertices|network)", first, re.IGNORECASE), _from_pajek),
        "node-link JSON": (head[:1] == "{", _from_json),
        "networkx edge list": (
            _WITH_ATTRIBUTES.fullmatch(first) or _TUPLE_NODES.fullmatch(first),
            _from_networkx_lines,
        ),
        "DIMACS": (re.search(r"(?m)^p (sp|edge|col|max) +\d+ +\d+\s*$", head), _from_dimacs),
        "adjacency list": (path.suffix.lower() == ".adjlist", _from_adjacency_list),
        "list of tuples": (re.fullmatch(r"[(\[].*,.*[)\],]|\[", first), _from_tuples),
    }
    for name, (fits, read) in formats.items():
        if fits:
            if layout != Layout():
                warn(f"header, format and node_columns have no effect, since {path} is {name}.")
            return _by_library(path, name, read, text)
    is_dot = re.match(r"(strict\s+)?(di)?graph\b[^\n]*\s*\{", "\n".join(lines[:2]))
    if (is_dot or path.suffix.lower() in _NOT_READ) and layout.format is None:
        raise InputError(
            f"{path} looks like a format that is not read, such as DOT or METIS. Save it as "
            "GraphML or as an edge list, or set model.format=edges if it is one."
        )
    # A file with far too many edges is refused before its rows take memory. Each may have a blank
    # line or a comment beside it.
    if text.count("\n") > 2 * MAX_EDGES + tables.TITLE_ROWS:
        require_size(path, edges=len(re.findall(r"(?m)^[^#%\n]", text)))
    return read_table(path, text, layout)


def _by_library(path: Path, name: str, read: Any, content: str | bytes) -> Edges:
    try:
        return read(path, content)
    except InputError:
        raise
    except Exception as error:  # each library has its own kinds for a file that it cannot read
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} looks like {name}, but cannot be read: {cause}. Mend it."
        ) from None


def _from_numpy(path: Path, data: bytes) -> Edges:
    import scipy.sparse

    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if not isinstance(loaded, np.ndarray):
        is_sparse = "format" in loaded
        (loaded,) = [scipy.sparse.load_npz(io.BytesIO(data))] if is_sparse else loaded.values()
    return from_matrix(path, loaded)


def _from_matrix_market(path: Path, text: str) -> Edges:
    import scipy.io

    data = f"%%{text.strip().lstrip('%')}\n".encode()
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(data))
    require_size(path, max(rows, columns), entries * (layout == "coordinate"))
    return from_matrix(path, scipy.io.mmread(io.BytesIO(data), spmatrix=False))


def _from_xml(path: Path, text: str) -> Edges:
    import networkx as nx

    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities. Save it without them.")
    text = text.replace("www.gexf.net/1.3", "gexf.net/1.3")  # networkx knows only the second.
    stream = io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode())
    if "<gexf" in text[:5000]:
        return _labelled(nx.read_gexf(stream))
    graph = nx.read_graphml(stream)
    for *_, attributes in graph.edges(data=True):
        for name, value in graph.graph.get("edge_default", {}).items():
            attributes.setdefault(name, value)
    return from_networkx(graph)


def _from_gml(path: Path, text: str) -> Edges:
    import networkx as nx

    # As a multigraph, since many published files repeat an edge without saying so.
    text = re.sub(
        r"(?m)^(\s*graph\s*\[)", r"\1 multigraph 1 ", text.replace("multigraph 0", ""), count=1
    )
    return _labelled(nx.parse_gml(text, label="id"))


def _labelled(graph: Any) -> Edges:
    """With the labels of the nodes as their names, if each has one of its own."""
    import networkx as nx

    labels = dict(graph.nodes(data="label"))
    distinct = None not in labels.values() and len(set(labels.values())) == len(labels)
    return from_networkx(nx.relabel_nodes(graph, labels) if distinct else graph)


def _from_pajek(path: Path, text: str) -> Edges:
    """networkx reads one section of edges, and needs a line for each vertex."""
    import networkx as nx

    sections: list[list[str]] = []
    for line in (line.strip() for line in text.splitlines()):
        if line.startswith("*"):
            sections.append([line.lower()])
        elif line and line[0] not in "%#":
            sections[-1].append(line)
    title, *listed = next(section for section in sections if section[0].startswith("*vertices"))
    count = int(title.split()[1])
    require_size(path, count)
    given = {line.split()[0]: line for line in listed if line.split()[1:]}
    vertices = [given.get(str(x), f"{x} {x}") for x in range(1, count + 1)]
    top = [f"*vertices {count}", *vertices]
    placed = nx.parse_pajek(top).nodes
    nodes, positions = list(placed), positions_of_nodes(placed(data=True), False)
    if len(nodes) < count:  # labels that repeat would merge their vertices
        nodes, positions = [str(x) for x in range(1, count + 1)], None
        top[1:] = [f"{x} {x}" for x in nodes]
    records, one_way = [], []
    for title, *body in sections:
        kind = title.split()[0]
        if kind.endswith("list"):
            body = [f"{line.split()[0]} {other}" for line in body for other in line.split()[1:]]
        if kind.startswith(("*edges", "*arcs", "*matrix")):
            found = nx.parse_pajek([*top, kind.removesuffix("list"), *body]).edges(data=True)
            records += found
            one_way += [not kind.startswith("*edges")] * len(found)
    pairs, attributes = [(a, b) for a, b, _ in records], [x for *_, x in records]
    weights = columns_of([{"weight": x["weight"]} if "weight" in x else {} for x in attributes])
    return Edges(pairs, weights, nodes, any(one_way), one_way, positions=positions)


def _from_tntp(path: Path, text: str) -> Edges:
    if re.search(r"(?m)^\s*Origin\b", text):
        raise InputError(f"{path} holds the trips of a road network. Name its file of links.")
    body = re.sub(r"(?m)^\s*<.*$", "", text)
    heading = re.search(r"(?im)^\s*~(.*(?:init|tail|from).*)$", body)
    names = ["init_node", "term_node", "capacity", "length", "free_flow_time"]
    if heading:
        names = re.split(r"\s*\t\s*" if "\t" in heading[1] else r"\s+", heading[1].strip(" \t\r;"))
    lines = (line.partition("~")[0].replace(";", " ") for line in body.splitlines())
    rows = _tntp_rows([line for line in lines if line.strip()])
    stated = re.search(r"<NUMBER OF LINKS>\s*(\d+)", text)
    if stated and int(stated[1]) != len(rows):
        raise InputError(
            f"{path} states {stated[1]} links, and has {len(rows)}. It may be cut off."
        )
    sources, targets, *others = map(list, zip(*rows, strict=True))
    columns = dict(zip(names[2:], others, strict=False))
    stated = re.search(r"<NUMBER OF NODES>\s*(\d+)", text)
    if stated and (unlinked := int(stated[1]) - len({*sources, *targets})) > 0:
        warn(f"{path}: left out {unlinked} of its {stated[1]} nodes, since no link reaches them.")
    return Edges([*zip(sources, targets, strict=True)], columns, directed=True)


def _tntp_rows(lines: list[str]) -> list[list[str]]:
    """Any blanks separate the cells. In a row that is then too short, only tabs can tell which cell
    is empty, and without them no number of that row is known."""
    rows = [line.split() for line in lines]
    width = max(statistics.multimode(map(len, rows)))
    for number, (line, cells) in enumerate(zip(lines, rows, strict=True)):
        if len(cells) < 2:
            raise ValueError(f"'{line.strip():.60}' is no link")
        if len(cells) != width:
            by_tabs = [cell.strip() for cell in line.strip().split("\t")]
            rows[number] = by_tabs if len(by_tabs) == width else [*cells[:2], *[""] * (width - 2)]
    return rows


def _from_dimacs(path: Path, text: str) -> Edges:
    rows = [line.split() for line in text.splitlines() if line.strip()]
    _, kind, count, _ = next(row for row in rows if row[0] == "p")
    require_size(path, int(count), len(rows) - 100)
    edges = from_rows(row[1:] for row in rows if row[0] in ("a", "e"))
    return replace(
        edges, nodes=[str(x + 1) for x in range(int(count))], directed=kind in ("sp", "max")
    )


def _from_adjacency_list(path: Path, text: str) -> Edges:
    import networkx as nx

    lines = filter(str.strip, text.splitlines())
    return replace(from_networkx(nx.parse_adjlist(lines, create_using=nx.DiGraph)), directed=None)


def _from_json(path: Path, text: str) -> Edges:
    import networkx as nx

    content = json.loads(text)
    if "nodes" not in content or not {"links", "edges"} & content.keys():
        raise InputError(
            f"{path} is {tables.markup_of(text) or 'JSON'}, and only networkx's node-link JSON is "
            "read. Save it as that, as GraphML or as an edge list."
        )
    graph = nx.node_link_graph(content, edges="links" if "links" in content else "edges")
    if len(graph) > len(content["nodes"]):
        raise InputError(f"{path}: an edge has the node '{list(graph)[-1]}', which is not listed.")
    edges = from_networkx(graph)
    edges.directed = content.get("directed")
    return edges


def _from_networkx_lines(path: Path, text: str) -> Edges:
    """As `write_edgelist` writes it. Tabs take the place of spaces, which a node may hold."""
    import networkx as nx

    lines = []
    for number, line in enumerate((line.strip() for line in text.splitlines()), 1):
        if found := _WITH_ATTRIBUTES.fullmatch(line):
            lines.append("\t".join(x.rstrip(",;") for x in found.groups()))
        elif found := _TUPLE_NODES.fullmatch(line):
            weight = f"{{'weight': {found[3]}}}" if found[3] else "{}"
            lines.append(f"{found[1]}\t{found[2]}\t{weight}")
        elif line and not tables.is_comment(line):
            raise InputError(f"{path}, line {number}: expected two nodes and {{...}}. Mend it.")
    require_size(path, edges=len(lines))
    lines = [re.sub(r"np\.\w+\(([^()]*)\)", r"\1", line) for line in lines]
    options: dict[str, Any] = {"comments": None, "delimiter": "\t", "create_using": nx.MultiDiGraph}
    edges = from_networkx(nx.parse_edgelist(lines, **options))
    edges.directed = None
    return edges


def _from_tuples(path: Path, text: str) -> Edges:
    """As Python prints a list of edges, or each of them."""
    lines = [line.strip() for line in text.splitlines() if not tables.is_comment(line.strip())]
    require_size(path, edges=text.count("(") // 3)
    try:
        rows = ast.literal_eval(" ".join(lines))
    except (SyntaxError, ValueError, TypeError):
        rows = [ast.literal_eval(line.rstrip(",")) for line in lines if line]
    return from_rows(rows if isinstance(rows[0], list | tuple) else [rows])
