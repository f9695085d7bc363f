"""NetQASM's network.yaml and the network of a QNE experiment as a qnet topology, with notes on what differs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qnet.files.parsing.locations import Location
from qnet.model.scenario import BUS, CONTROLLER
from qnet.text import did_you_mean

from .entry import Entry

_NANOSECOND, _MILLISECOND = 1e-9, 1e-3  # the units of T1 and T2 in network.yaml, and in an experiment
_LINK_KM, _LINK_RATE = 1, 1000  # these files give links neither a length nor a rate
_UNCOUNTED_QUBITS = 64
_NOISE_TYPES = ("NoNoise", "Depolarise", "DiscreteDepolarise", "Bitflip")
_KEYS = {
    "network": {"nodes", "links"},
    "node": {"name", "hardware", "gate_fidelity", "qubits"},
    "link": {"name", "node_name1", "node_name2", "noise_type", "fidelity"},
}


def node_name(name: object) -> str:
    """A role may be called `controller` or `bus`, but qnet keeps those names from nodes."""
    return f"{name}_node" if str(name).casefold() in (CONTROLLER, BUS) else str(name)


@dataclass
class ConvertedNetwork:
    """The nodes and links of a topology. Links have only their ends and their `fidelity`."""

    nodes: dict[str, dict[str, Any]] = field(default_factory=dict)
    links: dict[tuple[str, ...], float] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)  # each once, in order

    def add_node(self, name: Entry, gate_fidelity: Entry, lifetimes: list[tuple[Entry, Entry]], unit: float) -> None:
        if name.name() in self.nodes:
            raise name.error(f"there are two nodes {name.name()!r}")
        hardware: dict[str, float] = {}
        if error := round(1 - gate_fidelity.number(1), 12):
            hardware["gate_error"] = error
            self.note("gate_fidelity applies only to gates on two qubits")
        times = [tuple(time.number() * unit or math.inf for time in pair) for pair in lifetimes]  # 0 is no decay
        if len(set(times)) > 1:
            self.note("a node's qubits are all alike, so each gets the node's shortest t1 and t2")
        t1, t2 = (min((pair[which] for pair in times), default=math.inf) for which in (0, 1))
        if 2 * t1 < t2 < math.inf:
            self.note("t2 cannot be more than twice t1, and is lowered to that")
            t2 = 2 * t1
        hardware |= {key: time for key, time in (("storage_t1", t1), ("storage_t2", t2)) if time < math.inf}
        if min(t1, t2) < math.inf:
            self.note(
                f"t1 and t2 are read as {'nanoseconds' if unit == _NANOSECOND else 'milliseconds'}. "
                "Qubits also decay while their program waits for a scheduled pair; --rate shortens that wait"
            )
        node = self.nodes[name.name()] = {"name": node_name(name.name()), "hardware": hardware}
        if len(lifetimes) > 1:
            node["application_qubits"] = len(lifetimes)
        else:  # what `netqasm init` writes, whatever the application needs
            node["application_qubits"] = _UNCOUNTED_QUBITS
            self.note(f"a node that lists one qubit or none gets {_UNCOUNTED_QUBITS} application qubits")

    def add_link(self, link: Entry, ends: tuple[Entry, Entry], noise: str, fidelity: Entry) -> None:
        for end in ends:
            if end.name() not in self.nodes:
                raise end.error(f"there is no node {end.name()!r}{did_you_mean(end.name(), self.nodes)}")
        names = tuple(sorted(node_name(end.name()) for end in ends))
        if names[0] == names[1]:
            raise link.error(f"it joins {names[0]} to itself")
        value = 1.0 if noise == "NoNoise" else fidelity.number(1)
        if value < 1 and noise == "Bitflip":
            self.note("qnet's links have no pure bit flips, so a Bitflip link gives Werner pairs of its fidelity")
        elif value < 1:
            self.note("as in SquidASM, a depolarising link's `fidelity` f gives pairs of fidelity (3f + 1)/4")
            value = round((3 * value + 1) / 4, 12)
        if value <= 0.25:
            raise fidelity.error(f"its pairs would have fidelity {value:g}, and qnet's links need more than 0.25")
        if self.links.setdefault(names, value) != value:
            self.note(f"{names[0]} and {names[1]} have several links, and only the first is used")

    def topology(self) -> dict[str, Any]:
        """In a topology file's form."""
        links = [
            {"a": a, "b": b, "length_km": _LINK_KM, "capabilities": [[fidelity, _LINK_RATE]]}
            for (a, b), fidelity in self.links.items()
        ]
        return {"hardware": "ideal", "nodes": list(self.nodes.values()), "links": links}

    def note(self, text: str) -> None:
        self.notes[text] = None

    def note_unknown(self, entry: Entry, kind: str) -> None:
        for key in entry.table():
            if key not in _KEYS[kind]:
                self.note(f"the {kind} key {key!r} has no counterpart, and is ignored")


def read_netqasm(document: Mapping[str, Any], location: Location) -> dict[str, Any] | None:
    """The document in a topology file's form, or None if it is neither NetQASM's nor QNE's."""
    entry, links = Entry(dict(document), location.origin.label), document.get("links")
    if "asset" in document:
        kind, network = "a QNE experiment", from_experiment(entry)
    elif "channels" in document and _some_have(document.get("nodes"), "slug"):
        kind, network = "a QNE network", _from_qne_network(entry)
    elif _some_have(links, "node_name1") or (not links and _some_have(document.get("nodes"), "gate_fidelity")):
        kind, network = "NetQASM's network file", from_network_file(entry)
    else:
        return None
    location.note(f"read as {kind}, on ideal hardware; each link is {_LINK_KM} km and makes {_LINK_RATE:,} pairs/s")
    for note in network.notes:
        location.note(note)
    return network.topology()


def _some_have(tables: Any, key: str) -> bool:
    return isinstance(tables, list) and any(isinstance(table, Mapping) and key in table for table in tables)


def from_network_file(document: Entry) -> ConvertedNetwork:
    network = ConvertedNetwork()
    network.note_unknown(document, "network")
    for node in document.require("nodes").items():
        network.note_unknown(node, "node")
        if (kind := node.get("hardware", "Generic").name()).casefold() != "generic":
            network.note(f"the hardware {kind} runs as generic hardware, with the noise that this file gives")
        lifetimes = [(qubit.get("t1", 0), qubit.get("t2", 0)) for qubit in node.get("qubits", []).items()]
        network.add_node(node.require("name"), node.get("gate_fidelity", 1), lifetimes, _NANOSECOND)
    if not network.nodes:
        raise document.get("nodes").error("there are none")
    for link in document.get("links", []).items():
        network.note_unknown(link, "link")
        given = link.get("noise_type", "Depolarise")
        noise = next((name for name in _NOISE_TYPES if name.casefold() == given.name().casefold()), None)
        if noise is None:
            raise given.error(f"qnet does not support {given.value!r}; it knows {', '.join(_NOISE_TYPES)}")
        network.add_link(link, (link.require("node_name1"), link.require("node_name2")), noise, link.get("fidelity", 1))
    return network


def from_experiment(document: Entry) -> ConvertedNetwork:
    return _from_qne_network(document.require("asset").require("network"))


def _from_qne_network(described: Entry) -> ConvertedNetwork:
    network = ConvertedNetwork()
    for node in described.require("nodes").items():
        qubits = [qubit.get("qubit_parameters", []) for qubit in node.get("qubits", []).items()]
        lifetimes = [(_parameter(qubit, "t1", 0), _parameter(qubit, "t2", 0)) for qubit in qubits]
        gate_fidelity = _parameter(node.get("node_parameters", []), "gate_fidelity", 1)
        network.add_node(node.require("slug"), gate_fidelity, lifetimes, _MILLISECOND)
    for channel in described.require("channels").items():
        fidelity = _parameter(channel.get("parameters", []), "fidelity", 1)
        network.add_link(channel, (channel.require("node1"), channel.require("node2")), "Depolarise", fidelity)
    network.note("nodes that share no channel get their pairs by swaps at the nodes between them")
    return network


def _parameter(groups: Entry, name: str, default: float) -> Entry:
    values = (value for group in groups.items() for value in group.require("values").items())
    found = next((value for value in values if value.get("name").value == name), None)
    return found.require("value") if found else Entry(default, groups.path)
