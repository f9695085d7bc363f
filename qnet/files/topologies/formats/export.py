"""A topology as text in each format. All but CSV read back as the same topology."""

import csv
import io
import json
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qnet.files.dump import dump_topology
from qnet.files.hardware import DEFAULT_PROFILE
from qnet.files.parsing.locations import Note
from qnet.model import PROFILES, Node, Topology
from qnet.text import spreadsheet_text


def export_topology(topology: Topology, kind: str, note: Note) -> str:
    if kind == "csv" and (lost := _lost_in_csv(topology)):
        note(f"an edge list cannot hold this topology's {', '.join(lost)}; the other formats can")
    return WRITERS[kind](topology)


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml_value(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def _by_line(topology: Topology, pair: str, value: Callable[[Any], str], last: str) -> list[str]:
    """The topology's keys, with a line for each node and link."""
    parts = []
    for key, item in dump_topology(topology).items():
        listed = isinstance(item, list) and item
        text = "[\n  " + ",\n  ".join(map(value, item)) + f"{last}\n]" if listed else value(item)
        parts.append(pair.format(key, text))
    return parts


def _toml(topology: Topology) -> str:
    return "\n\n".join(_by_line(topology, "{} = {}", _toml_value, ",")) + "\n"


def _json(topology: Topology) -> str:
    parts = _by_line(topology, '"{}": {}', lambda value: json.dumps(value, ensure_ascii=False), "")
    return "{\n" + ",\n".join(parts) + "\n}\n"


def _yaml(topology: Topology) -> str:
    import yaml

    document = json.loads(json.dumps(dump_topology(topology)))  # no shared lists, so no aliases
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def _flat(table: dict[str, Any], *without: str) -> dict[str, Any]:
    kept = ((key, value) for key, value in table.items() if key not in without)
    return {key: json.dumps(value) if isinstance(value, dict | list) else value for key, value in kept}


def _node_link(topology: Topology) -> dict[str, Any]:
    document = dump_topology(topology)
    nodes = [{"id": node.pop("name"), **node} for node in document["nodes"]]
    shared = document.get("link_defaults", {})
    edges = [{"source": link.pop("a"), "target": link.pop("b"), **shared, **link} for link in document["links"]]
    graph = {key: document[key] for key in ("hardware", "stations") if key in document}
    return {"directed": False, "multigraph": False, "graph": graph, "nodes": nodes, "edges": edges}


def _graph(topology: Topology) -> Any:
    import networkx

    document = _node_link(topology)
    graph: Any = networkx.Graph(**_flat(document["graph"]))
    for node in document["nodes"]:
        position = dict(zip("xy", node.get("position", ()), strict=False))
        graph.add_node(node["id"], **_flat(node, "id", "position"), **position)
    for edge in document["edges"]:
        graph.add_edge(edge["source"], edge["target"], **_flat(edge, "source", "target"))
    return graph


def _gml(topology: Topology) -> str:
    import networkx

    return "\n".join(networkx.generate_gml(_graph(topology))) + "\n"


def _graphml(topology: Topology) -> str:
    import networkx

    stream = io.BytesIO()
    networkx.write_graphml_xml(_graph(topology), stream, named_key_ids=False)
    return stream.getvalue().decode()


def _csv(topology: Topology) -> str:
    edges = [_flat(edge, "station") for edge in _node_link(topology)["edges"]]
    extra = [key for key in ("length_assumed", "capabilities", "hardware") if any(key in edge for edge in edges)]
    stream = io.StringIO()
    writer = csv.DictWriter(stream, ["source", "target", "length_km", *extra], lineterminator="\n")
    writer.writeheader()
    for edge in edges:
        writer.writerow(edge | {end: _cell(edge[end]) for end in ("source", "target")})
    return stream.getvalue()


def _cell(name: str) -> str:
    """The reader drops this apostrophe again. It also keeps a name from reading as a comment."""
    return f"'{name}" if re.match(r"#|'+[-=+@#]", name) else spreadsheet_text(name)


def _lost_in_csv(topology: Topology) -> list[str]:
    plain = replace(Node(""), hardware=PROFILES[DEFAULT_PROFILE].node)
    keys = ("role", "comm_qubits", "storage_qubits", "application_qubits", "hardware", "calibration", "position")
    lost = [key for key in keys if any(getattr(node, key) != getattr(plain, key) for node in topology.nodes)]
    if "hardware" not in lost and "hardware" in dump_topology(topology):
        lost.append("hardware")
    return (
        lost
        + ["stations"] * bool(topology.stations)
        + ([] if all(topology.adjacent.values()) else ["nodes without links"])
    )


WRITERS: dict[str, Callable[[Topology], str]] = {
    "toml": _toml,
    "yaml": _yaml,
    "json": _json,
    "gml": _gml,
    "graphml": _graphml,
    "node-link": lambda topology: json.dumps(_node_link(topology), indent=1, ensure_ascii=False) + "\n",
    "csv": _csv,
}
