"""Reads and checks users' scenarios and topologies."""

import json
import shlex
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from qnet.errors import InputError
from qnet.model import PROFILES, Calibration, Demand, Fault, Link, Node, Scenario, Settings, Topology

__all__ = ["dump_scenario", "load_scenario", "load_topology", "parse_demand", "parse_fault", "read_document"]

Note = Callable[[str], None] | None


def read_document(path: str | Path) -> Any:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    return (tomllib.loads if path.suffix == ".toml" else json.loads)(path.read_text())


def _document(source: Any) -> Any:
    if isinstance(source, Mapping):
        return source
    built_in = files("qnet.topologies") / f"{source}.toml"
    return tomllib.loads(built_in.read_text()) if built_in.is_file() else read_document(source)


def _hardware(base: Any, *tables: Any) -> Any:
    for table in filter(None, tables):
        table = {"base": table} if isinstance(table, str) else table
        if "base" in table:
            profile = PROFILES[table["base"]]
            base = profile.node if hasattr(base, "gate_error") else profile.link
        base = replace(base, **{key: value for key, value in table.items() if hasattr(base, key)})
    return base


def load_topology(source: Any, hardware: Any = "nv", *, note: Note = None) -> Topology:
    if isinstance(source, Topology):
        return source
    document, nodes, links = _document(source), [], []
    for node in map(dict, document["nodes"]):
        node["hardware"] = _hardware(PROFILES["nv"].node, hardware, node.get("hardware"))
        node["calibration"] = Calibration(**node["calibration"]) if node.get("calibration") else None
        nodes.append(Node(**node))
    for link in document["links"]:
        link = {"length_km": 5.0, **document.get("link_defaults", {}), **link}
        link["hardware"] = _hardware(PROFILES["nv"].link, hardware, link.get("hardware"))
        capabilities = link.get("capabilities") or link["hardware"].capabilities(link["length_km"])
        links.append(Link(**link | {"capabilities": tuple(map(tuple, capabilities))}))
    return Topology(tuple(nodes), tuple(links))


def parse_demand(source: Mapping[str, Any], topology: Topology) -> Demand:
    return Demand(**source)


def parse_fault(source: Any, topology: Topology) -> Fault:
    if isinstance(source, Fault):
        return source
    if not isinstance(source, Mapping):
        kind, *words = shlex.split(source) if isinstance(source, str) else source
        source = {"kind": kind}
        for key, value in (word.split("=", 1) for word in words):
            names = key in ("link", "nodes")
            source[key] = value.split(",") if names else value if key in ("node", "type") else float(value)
    values: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in source.items()}
    return Fault(**values)


def load_scenario(source: Any, overrides: Mapping[str, Any] | None = None, *, note: Note = None) -> Scenario:
    document = _document(source)
    document = {**({"topology": document} if "nodes" in document else document), **(overrides or {})}
    topology = load_topology(document["topology"], document.get("hardware", "nv"))
    duration = document.get("duration", 60.0)
    return Scenario(
        topology,
        Settings(**{field.name: document[field.name] for field in fields(Settings) if field.name in document}),
        tuple(parse_demand({"id": f"d{i}", **d}, topology) for i, d in enumerate(document.get("demands", ()))),
        tuple(parse_fault(fault, topology) for fault in document.get("faults", ())),
        None if duration == "forever" else duration,
        document.get("seed", 1),
        document.get("name", "scenario" if isinstance(source, Mapping) else Path(source).stem),
    )


def dump_scenario(scenario: Scenario) -> dict[str, Any]:
    document = asdict(scenario)
    return {"format": 1, **document.pop("settings"), **document}
