"""A topology while it is being read: nodes and links as checked tables, which later tables may still change."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from qnet.model import Calibration
from qnet.model.scenario import APPLICATION_PREFIX, BUS, CONTROLLER
from qnet.model.topology import Capability

from ..hardware import read_link_hardware, read_node_hardware
from ..parsing.limits import MAX_ANALYSERS, MAX_CAPABILITIES, MAX_LINKS, MAX_NODES, MAX_QUBITS
from ..parsing.locations import Located, Location, shown, unwrap
from ..parsing.tables import Keys, Reader, Table, attempt, folded, is_blank, items
from ..parsing.values import (
    FIDELITY,
    LENGTH,
    RATE,
    SPAN,
    SPAN_OR_FOREVER,
    TIME,
    Choice,
    Invalid,
    Number,
    boolean,
    fold,
    name,
)
from .names import known_link, known_node

DEFAULT_LENGTH_KM = 5.0
END_SUFFIX = "-end"
ROLE = Choice("end", "repeater", also={"endnode": "end"})

_CALIBRATION = Keys(
    {"period": SPAN, "duration": SPAN, "offset": TIME, "drift_time": SPAN_OR_FOREVER, "maintenance": boolean},
    required=("period", "duration"),
)
_CAPABILITY = Keys({"fidelity": FIDELITY, "rate": RATE}, required=("fidelity", "rate"))


def _calibration(raw: Any, location: Location) -> Calibration | None:
    if isinstance(raw, str) and fold(raw) == "none":
        return None
    table = _CALIBRATION(raw, location)
    if not {"period", "duration"} <= table.keys():
        return None
    if table["duration"] >= table["period"]:
        raise Invalid(f"the duration, {table['duration']:g} s, must be below the period, {table['period']:g} s")
    return Calibration(**table)


def read_position(raw: Any, location: Location) -> tuple[float, float]:
    raw = raw.tolist() if hasattr(raw, "tolist") else raw  # networkx layouts are numpy arrays
    if not isinstance(raw, list | tuple) or len(raw) != 2:
        raise Invalid(f"must be two numbers, [x, y], not {shown(raw)}")
    x, y = (Number(-1e12, 1e12)(unwrap(value, location)[0]) for value in raw)
    return x, y


def _capabilities(raw: Any, location: Location) -> tuple[Capability, ...] | None:
    """None: they follow from the length."""
    if isinstance(raw, str) and fold(raw) == "auto":
        return None
    if isinstance(raw, list | tuple) and len(raw) == 2 and all(isinstance(part, str | float | int) for part in raw):
        raw = [Located(raw, location)]
    entries = list(items(raw, location, MAX_CAPABILITIES, "capabilities"))
    if not entries:
        raise Invalid('needs at least one [fidelity, rate]; "auto" derives them from the length')
    rates: dict[float, float] = {}
    for entry, at in entries:
        if isinstance(entry, list | tuple) and len(entry) == 2:
            entry = dict(zip(("fidelity", "rate"), entry, strict=True))
        if not isinstance(entry, Mapping):
            at.problem("must be two numbers, [fidelity, rate]")
        elif len(table := _CAPABILITY(entry, at)) == 2:
            if table["fidelity"] in rates:
                at.problem(f"the fidelity {table['fidelity']:g} is listed twice")
            rates[table["fidelity"]] = table["rate"]
    return tuple(rates.items())


_NODE: dict[str, Reader] = {
    "role": ROLE,
    "comm_qubits": Number(1, MAX_QUBITS, whole=True),
    "storage_qubits": Number(0, MAX_QUBITS, whole=True),
    "application_qubits": Number(0, MAX_QUBITS, whole=True),
    "hardware": lambda raw, location: [read_node_hardware(raw, location)],
    "calibration": _calibration,
    "position": read_position,
}
_LINK: dict[str, Reader] = {
    "length_km": LENGTH,
    "length_assumed": boolean,
    "station": lambda value, _: None if isinstance(value, str) and fold(value) == "none" else name(value),
    "capabilities": _capabilities,
    "hardware": lambda raw, location: [read_link_hardware(raw, location)],
}
NODE_SETTINGS = Keys(_NODE)
LINK_SETTINGS = Keys(_LINK, also={"length": "length_km"})
_STATION: dict[str, Reader] = {"analysers": Number(1, MAX_ANALYSERS, whole=True)}
_ANALYZERS = {"analyzers": "analysers"}
_STATION_SETTINGS = Keys(_STATION, also=_ANALYZERS)
_NAMED_STATION = Keys({"name": name, **_STATION}, required=("name",), also=_ANALYZERS)
_NAMED_NODE = Keys({"name": name, **_NODE}, required=("name",))
_NAMED_LINK = Keys({"a": name, "b": name, **_LINK}, required=("a", "b"), also={"length": "length_km"})


def _node(raw: Any, location: Location) -> Table:
    return _NAMED_NODE(raw if isinstance(raw, Mapping | list) else {"name": Located(raw, location)}, location)


def _link(raw: Any, location: Location) -> Table:
    if isinstance(raw, list | tuple) and len(raw) in (2, 3):
        raw = dict(zip(("a", "b", "length_km"), raw, strict=False))
    elif not isinstance(raw, Mapping):
        found = f"a list of {len(raw)}" if isinstance(raw, list | tuple) else shown(raw)
        raise Invalid(f'must be ["A", "B"], ["A", "B", 12.5] or a table, not {found}')
    return _NAMED_LINK(raw, location)


def _laid_over(under: Table | None, over: Table) -> Table:
    """Hardware stacks; every other value replaces."""
    table = Table(over.location)
    table.absorb(under or table)
    table.absorb(over)
    table["hardware"] = [*(under.get("hardware", ()) if under else ()), *over.get("hardware", ())]
    return table


def _is_keyed(raw: Any, identifying_key: str) -> bool:
    """Whether this is a table of tables by name, as opposed to a list or a single entry."""
    if not isinstance(raw, Mapping):
        return False
    value = folded(raw).get(identifying_key)
    return is_blank(value) or isinstance(value.value if isinstance(value, Located) else value, Mapping)


@dataclass
class TopologyBuilder:
    """Collects nodes and links, and the changes that a scenario makes to them."""

    location: Location
    node_defaults: Table | None = None
    link_defaults: Table | None = None
    hardware: list[Table] = field(default_factory=list)
    nodes: dict[str, Table] = field(default_factory=dict)
    links: list[Table] = field(default_factory=list)
    stations: dict[str, Table] = field(default_factory=dict)
    adjacent: dict[str, dict[str, int]] = field(default_factory=dict)  # indices into `links`
    format: int | None = None  # of the innermost file that gives one

    def read_as(self, version: int | None) -> None:
        """Profiles named so far mean what they do in this format, unless their own file gave one."""
        if version:
            self.format = self.format or version
            for layer in self.hardware_layers():
                layer.setdefault("format", version)

    def hardware_layers(self) -> list[Table]:
        """The network's, and those of each node and link."""
        return [*self.hardware, *(layer for part in (*self.nodes.values(), *self.links) for layer in part["hardware"])]

    def add_nodes(self, raw: Any, location: Location) -> bool:
        if _is_keyed(raw, "name"):
            raw = [
                Located({"name": key, **(value if isinstance(value, Mapping) else {"role": value})}, location.at(key))
                for key, value in raw.items()
            ]
        for entry, at in items(raw, location, MAX_NODES, "nodes"):
            table = attempt(_node, entry, at)
            if table and "name" in table:
                self._add_node(table)
        return True

    def _add_node(self, table: Table) -> None:
        node = table["name"]
        if node.casefold() in (CONTROLLER, BUS):
            table.at("name").problem(f"the name {node!r} is reserved for qnet's own {node.casefold()}; rename the node")
        elif node.startswith(APPLICATION_PREFIX):
            table.at("name").problem(f"{node!r} starts with {APPLICATION_PREFIX}, which is reserved for applications")
        if node in self.nodes:
            table.at("name").problem(f"there is already a node called {node!r}")
        else:
            self.nodes[node], self.adjacent[node] = _laid_over(self.node_defaults, table), {}

    def add_links(self, raw: Any, location: Location) -> None:
        for entry, at in items(raw, location, MAX_LINKS, "links"):
            table = attempt(_link, entry, at)
            if table is not None:
                self._add_link(table)

    def _add_link(self, table: Table) -> None:
        a, b = (
            attempt(lambda end, _: known_node(end, self.nodes), table[key], table.at(key)) if key in table else None
            for key in "ab"
        )
        if a is None or b is None:
            return
        if a == b:
            table.location.problem(f"links {a!r} to itself")
        elif b in self.adjacent[a]:
            table.location.problem(f"there is already a link between {a!r} and {b!r}")
        else:
            self.adjacent[a][b] = self.adjacent[b][a] = len(self.links)
            self.links.append(_laid_over(self.link_defaults, table))

    def set_stations(self, raw: Any, location: Location) -> None:
        """Add stations, or change those of the same name."""
        listed: set[str] = set()
        for target, change in _changes(raw, location, _STATION_SETTINGS, _NAMED_STATION, ("name",)):
            if target in listed:
                change.at("name").problem(f"there is already a station called {target!r}")
            listed.add(target)
            if target == "*" and not self.stations:
                change.location.problem("the topology has no stations")
            for station in self.stations if target == "*" else filter(None, [attempt(name, target, change.location)]):
                self.stations.setdefault(station, Table(change.location)).absorb(change)

    def attach_ends(self, location: Location) -> None:
        repeaters = [node for node, table in self.nodes.items() if table.get("role") == "repeater"]
        if not repeaters:
            repeaters = list(self.nodes)
            for table in self.nodes.values():
                table["role"] = "repeater"
        if len(self.nodes) + len(repeaters) > MAX_NODES:
            location.problem(f"gives {len(self.nodes) + len(repeaters):,} nodes, more than the limit of {MAX_NODES:,}")
            return
        for repeater in repeaters:
            end = repeater + END_SUFFIX
            while end in self.nodes:
                end = re.sub(r"\d*$", lambda number: str(int(number[0] or 1) + 1), end, count=1)
            self.add_nodes([Located({"name": end, "role": "end"}, location)], location)
            self.add_links([Located({"a": end, "b": repeater}, location)], location)
            self.links[-1].setdefault("length_km", DEFAULT_LENGTH_KM)
            self.links[-1].pop("station", None)  # which `link_defaults` may have given it

    def change_nodes(self, raw: Any, location: Location) -> None:
        for target, change in _changes(raw, location, NODE_SETTINGS, _node, ("name",)):
            every = target == "*"
            found = every or attempt(lambda node, _: known_node(node, self.nodes), target, change.location)
            for node in self.nodes if every else [found] if found else []:
                self.nodes[node] = _laid_over(self.nodes[node], change)

    def change_links(self, raw: Any, location: Location) -> None:
        for target, change in _changes(raw, location, LINK_SETTINGS, _link, ("a", "b")):
            if target == "*":
                indices = list(range(len(self.links)))
            else:
                ends = attempt(lambda link, _: known_link(link, self.adjacent), target, change.location)
                indices = [self.adjacent[ends[0]][ends[1]]] if ends else []
            for index in indices:
                old = self.links[index]
                self.links[index] = _laid_over(old, change)
                if "length_km" in change and "length_assumed" not in change:
                    self.links[index]["length_assumed"] = False
                resized = "length_km" in change and change["length_km"] != old.get("length_km", DEFAULT_LENGTH_KM)
                if resized and old.get("capabilities") and "capabilities" not in change:
                    self.links[index]["capabilities"] = None
                    change.location.note("capabilities now follow from the new length, in place of the topology's list")


def _changes(
    raw: Any, location: Location, keyed: Keys, listed: Reader, ids: tuple[str, ...]
) -> Iterator[tuple[Any, Table]]:
    """What each change is for, and its values. `*` comes first, so that a named one wins."""
    if _is_keyed(raw, ids[0]):
        for key in sorted(raw, key=lambda key: key != "*"):
            if (change := attempt(keyed, raw[key], location.at(str(key)))) is not None:
                yield key, change
        return
    for entry, at in items(raw, location, MAX_LINKS, "changes"):
        change = attempt(listed, entry, at)
        if change and all(key in change for key in ids):
            target = [change.pop(key) for key in ids]
            yield target if len(target) > 1 else target[0], change
