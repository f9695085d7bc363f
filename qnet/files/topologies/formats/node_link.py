"""networkx graphs, in memory and as JSON."""

from collections.abc import Mapping
from typing import Any

from qnet.files.parsing.limits import MAX_LINKS, MAX_NODES
from qnet.files.parsing.locations import Located, Location, shown
from qnet.files.parsing.tables import attempt, folded, items
from qnet.files.parsing.values import fold

from .attributes import Element, ForeignGraph


def is_node_link(document: Mapping[str, Any]) -> bool:
    keys = folded(document)
    if not keys.keys() & {"nodes", "elements"}:
        return False
    if keys.keys() & {"directed", "multigraph", "adjacency"} or isinstance(keys.get("elements"), Mapping):
        return True
    # Other tools have keys of these names too. A scenario with a link's key wrong still gives its nodes no `id`.
    is_scenario = keys.keys() & {"topology", "demands", "generate", "faults"} and not _first_has(
        keys.get("nodes"), "id"
    )
    return _first_has(keys.get("edges", keys.get("links")), "source") and not is_scenario


def _first_has(tables: Any, key: str) -> bool:
    first = tables[0] if isinstance(tables, list) and tables else None
    return isinstance(first, Mapping) and key in folded(first)


def elements(document: Mapping[str, Any], location: Location, most: int, *keys: str) -> list[Element]:
    """The tables that are listed under any of `keys`."""
    found: list[Element] = []
    for key, value in document.items():
        if fold(str(key)) in keys:
            for entry, at in attempt(lambda raw, at: items(raw, at, most, keys[0]), value, location.at(key)) or ():
                if isinstance(entry, Mapping):
                    found.append((entry, at))
                else:
                    at.problem(f"must be a table of keys and values, not {shown(entry)}")
    return found


def note_unused(document: Mapping[str, Any], location: Location, *used: str) -> None:
    if unused := [str(key) for key in document if fold(str(key)) not in used]:
        location.note(f"ignored {', '.join(unused[:12])}")


def read_node_link(document: Mapping[str, Any], location: Location) -> ForeignGraph:
    """Also networkx's adjacency and Cytoscape forms, and the links by position of its old versions and of D3."""
    keys = folded(document)
    used = ("nodes", "edges", "links", "adjacency", "elements", "graph", "data", "directed", "multigraph")
    note_unused(document, location, *used)
    if isinstance(keys.get("elements"), Mapping):
        document, location = keys["elements"], location.at("elements")
    nodes, edges = (
        [
            (entry["data"] if "elements" in keys and isinstance(entry.get("data"), Mapping) else entry, at)
            for entry, at in found
        ]
        for found in (
            elements(document, location, MAX_NODES, "nodes"),
            elements(document, location, 2 * MAX_LINKS, "edges", "links"),
        )
    )
    if isinstance(keys.get("adjacency"), list):
        for (node, _), (index, row) in zip(nodes, enumerate(keys["adjacency"]), strict=False):
            for entry, at in elements(
                {"edges": Located(row, location.at("adjacency").at(index))}, location, MAX_LINKS, "edges"
            ):
                edges.append(({**entry, "source": node.get("id"), "target": entry.get("id")}, at))
    # The graph's own attributes are a table, or a list of pairs.
    own = keys.get("graph", keys.get("data"))
    own = (
        {str(pair[0]): pair[1] for pair in own if isinstance(pair, list) and len(pair) == 2}
        if isinstance(own, list)
        else own
    )
    return _resolve_positions(ForeignGraph(nodes, edges, own if isinstance(own, Mapping) else {}), location)


def _resolve_positions(graph: ForeignGraph, location: Location) -> ForeignGraph:
    """When no end of any link is a node's id, and all are positions in the list of nodes, that is what they mean."""
    ids = [next((node[key] for key in ("id", "name", "label") if key in node), None) for node, _ in graph.nodes]
    ends = [edge.get(end) for edge, _ in graph.edges for end in ("source", "target")]
    are_positions = ends and all(type(end) is int and 0 <= end < len(ids) for end in ends)
    if not are_positions or {*map(str, ends)} & {*map(str, ids)}:
        return graph
    location.note("took each link's source and target as positions in the list of nodes")
    ids = [index if key is None else key for index, key in enumerate(ids)]
    return graph._replace(
        nodes=[({"id": key, **node}, at) for key, (node, at) in zip(ids, graph.nodes, strict=True)],
        edges=[({**edge, **{end: ids[edge[end]] for end in ("source", "target")}}, at) for edge, at in graph.edges],
    )


def read_networkx(graph: Any, location: Location) -> ForeignGraph:
    def key(node: Any) -> Any:
        return node if isinstance(node, str | tuple) else str(node)

    nodes: list[Element] = [
        ({**data, "id": key(node)}, location.at(f"node {node}")) for node, data in graph.nodes.items()
    ]
    edges: list[Element] = [
        ({**data, "source": key(a), "target": key(b)}, location.at(f"edge {a}–{b}"))
        for a, b, data in graph.edges.data()
    ]
    return ForeignGraph(nodes, edges, graph.graph)
