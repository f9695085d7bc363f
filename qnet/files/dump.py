"""The model's values in a file's form, such that reading them gives the same values again."""

import json
from collections import Counter
from dataclasses import asdict, fields, replace
from typing import Any

from qnet.model import Demand, Fault, Link, Node, Scenario, Settings, Topology
from qnet.model.control import CONTROLLER_KEYS
from qnet.model.scenario import ApplicationMessage

from .hardware import DEFAULT_PROFILE, Hardware, profiles_of
from .parsing.limits import FORMAT

# Other keys are left out at their default, so that a scenario keeps its hash, by which a stored sweep is resumed.
_ALWAYS_WRITTEN = ("scheduler", "protocols", "provision", "confidence", "slot", "reconfiguration")


def dump_scenario(scenario: Scenario, *, values: bool = False, version: int = FORMAT) -> dict[str, Any]:
    """A scenario that stands alone, ready for JSON: its topology is inline and generated demands are listed.

    With `values` it has every value of its hardware, so that no later change to a profile changes it. `version` is the
    format whose profiles it names.
    """
    topology = dump_topology(scenario.topology, values=values, version=version)
    messages = [_not_default(m) | {"fields": json.loads(m.fields)} for m in scenario.application_messages]
    settings, changed = asdict(scenario.settings), _not_default(scenario.settings)
    always = [key for key in _ALWAYS_WRITTEN if not (scenario.settings.distributed and key in CONTROLLER_KEYS)]
    document = {
        "format": topology.pop("format"),
        "name": scenario.name,
        "hardware": topology.pop("hardware", DEFAULT_PROFILE),
        **{key: value for key, value in settings.items() if key in always or key in changed},
        "duration": "forever" if scenario.duration is None else scenario.duration,
        "seed": scenario.seed,
        "topology": topology,
        "demands": [_not_default(demand) for demand in scenario.demands],
        "faults": [dump_fault(fault) for fault in scenario.faults],
    } | ({"application_messages": messages} if messages else {})
    plain = {key: value for key, value in _not_default(scenario).items() if key not in (*document, "settings")}
    return document | plain


def dump_fault(fault: Fault) -> dict[str, Any]:
    if fault.kind == "device":
        common = _not_default(replace(fault, name="", parameters=()))
        return common | {"kind": fault.name, "at": fault.at, **dict(fault.parameters)}
    table = {"kind": fault.kind, "at": fault.at, **_not_default(fault)}
    # These kinds need a value even when it changes nothing.
    if fault.kind == "degrade" and not table.keys() & {"rate", "memory"}:
        table["fidelity"] = fault.fidelity
    if fault.kind in ("delay", "skew") and "spread" not in table:
        table["seconds"] = fault.seconds
    return table


def dump_topology(
    topology: Topology, explicit: bool = False, *, values: bool = False, version: int = FORMAT
) -> dict[str, Any]:
    """With `explicit`, every node has its qubits and every link its capabilities, even where they are the default."""
    profiles = profiles_of(version)
    default = profiles[DEFAULT_PROFILE]
    node_hardware = _commonest([node.hardware for node in topology.nodes], default.node)
    link_hardware = _commonest([link.hardware for link in topology.links], default.link)
    options = [
        {"base": name, **_differences(node_hardware, profile.node), **_differences(link_hardware, profile.link)}
        for name, profile in profiles.items()
    ]
    hardware = _shortest(options)
    if values:
        every = asdict(node_hardware) | asdict(link_hardware)
        hardware = min(options, key=len) | {key: "none" if value is None else value for key, value in every.items()}
    document: dict[str, Any] = {"format": version} | ({} if hardware == DEFAULT_PROFILE else {"hardware": hardware})
    node_bases = {name: profile.node for name, profile in profiles.items() if not values}
    link_bases = {name: profile.link for name, profile in profiles.items() if not values}
    nodes = [
        _node(node, explicit, version) | _own_hardware(node.hardware, node_hardware, node_bases)
        for node in topology.nodes
    ]
    links = [_link(link, explicit) | _own_hardware(link.hardware, link_hardware, link_bases) for link in topology.links]
    assumed = set(topology.assumed_lengths if version >= 3 else ())
    links = [link | {"length_assumed": True} if (link["a"], link["b"]) in assumed else link for link in links]
    shared = [link.get("capabilities") for link in links]
    if not explicit and len(links) > 1 and shared[0] and shared.count(shared[0]) == len(links):
        document["link_defaults"] = {"capabilities": shared[0]}
        for link in links:
            del link["capabilities"]
    if topology.stations:
        document["stations"] = [asdict(station) for station in topology.stations.values()]
    return document | {"nodes": nodes, "links": links}


def _not_default(value: ApplicationMessage | Demand | Fault | Node | Scenario | Settings) -> dict[str, Any]:
    given = ((field.name, getattr(value, field.name), field.default) for field in fields(value))
    return {key: list(item) if isinstance(item, tuple) else item for key, item, default in given if item != default}


def _node(node: Node, explicit: bool, version: int) -> dict[str, Any]:
    table: dict[str, Any] = {"name": node.name, "role": node.role}
    if explicit:
        table |= {"comm_qubits": node.comm_qubits, "storage_qubits": node.storage_qubits}
    table |= _not_default(node)
    del table["hardware"]
    if node.calibration:
        table["calibration"] = {key: value for key, value in asdict(node.calibration).items() if value is not None}
        if version < 3:
            table["calibration"].pop("maintenance", None)
    return table


def _link(link: Link, explicit: bool) -> dict[str, Any]:
    table: dict[str, Any] = {"a": link.a, "b": link.b, "length_km": link.length_km}
    if link.station:
        table["station"] = link.station.name
    if explicit or link.capabilities != link.hardware.capabilities(link.length_km):
        table["capabilities"] = [list(capability) for capability in link.capabilities]
    return table


def _commonest(values: list[Hardware], default: Hardware) -> Hardware:
    return Counter(values).most_common(1)[0][0] if values else default


def _differences(hardware: Hardware, base: Hardware) -> dict[str, Any]:
    values = ((field.name, getattr(hardware, field.name)) for field in fields(hardware))
    return {key: "none" if value is None else value for key, value in values if value != getattr(base, key)}


def _shortest(options: list[dict[str, Any]]) -> Any:
    table = min(options, key=len)
    return table["base"] if list(table) == ["base"] else table


def _own_hardware(hardware: Hardware, common: Hardware, bases: dict[str, Hardware]) -> dict[str, Any]:
    if hardware == common:
        return {}
    based: list[dict[str, Any]] = [{"base": name, **_differences(hardware, base)} for name, base in bases.items()]
    return {"hardware": _shortest([_differences(hardware, common), *based])}
