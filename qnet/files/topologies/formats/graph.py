"""A graph with free-form attributes, as a topology. All the other formats come through here.

Such files were not made for qnet, so what it has no use for is passed over and what it needs is filled in, each
with a note.
"""

import math
from statistics import median
from typing import Any

from qnet.files.parsing.limits import MAX_LINKS, MAX_NODES
from qnet.files.parsing.locations import Located, Location, counted, some
from qnet.files.parsing.values import Invalid, Number, boolean, fold, name, split_number

from ..builder import DEFAULT_LENGTH_KM, ROLE, read_position
from ..names import known_node
from .attributes import Attributes, ForeignGraph, nested
from .columns import Columns, option
from .headings import capability_heading
from .lengths import read_lengths

EARTH_RADIUS_KM = 6371.0


def convert_graph(graph: ForeignGraph, location: Location, columns: Columns) -> dict[str, Any]:
    for elements, most, plural in ((graph.nodes, MAX_NODES, "nodes"), (graph.edges, 2 * MAX_LINKS, "edges")):
        if len(elements) > most:
            cause = f"has {len(elements):,} {plural}, more than the limit of {most:,}"
            raise Invalid(f"{location.origin.label} {cause}".strip())
    converter = _Converter(location, columns)
    for element in graph.nodes:
        converter.add_node(Attributes(*element))
    converter.make_names_unique()
    own = Attributes(graph.attributes, location).own("hardware", "stations")
    converter.add_edges(graph, has_stations="stations" in own)
    converter.note_assumptions()
    tables = {"nodes": list(converter.nodes.values()), "links": list(converter.links.values())}
    return tables | {key: found.value for key, found in own.items()}


def great_circle_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    (lon_a, lat_a), (lon_b, lat_b) = map(math.radians, a), map(math.radians, b)
    h = math.sin((lat_b - lat_a) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(h)))


class _Converter:
    """Collects a graph's nodes and edges as tables in qnet's own form."""

    def __init__(self, location: Location, columns: Columns) -> None:
        self.location, self._columns = location, columns
        self.nodes: dict[str, Located] = {}  # by id
        self.links: dict[frozenset[str], Located] = {}
        self._on_earth: dict[str, tuple[float, float]] = {}
        self._off_earth: Location | None = None  # the first node whose longitude and latitude cannot be degrees
        self._ignored: dict[str, dict[str, None]] = {"node": {}, "link": {}}
        self._loops: list[str] = []
        self._parallel: list[str] = []

    def add_node(self, attributes: Attributes) -> None:
        has_key = attributes.left.keys() & {"id", "name", "label"}
        key, label = attributes.read(_identifier, "id"), attributes.read(_label, "name", "label", "nodelabel")
        key = key or label
        if key is None or key in self.nodes:
            if key or not has_key:
                attributes.location.problem(f"there is already a node with the id {key!r}" if key else "id is missing")
            return
        table = {
            "name": label or key,
            **attributes.own("comm_qubits", "storage_qubits", "application_qubits", "hardware", "calibration"),
        }
        if role := _role(attributes):
            table["role"] = role
        for kind in ("comm", "storage"):
            if qubits := attributes.take(f"{kind}qs"):
                count = len(qubits.value) if isinstance(qubits.value, list | tuple) else 1
                table[f"{kind}_qubits"] = Located(count, qubits.location)
        longitude = attributes.read(Number(), "longitude", "lon", "lng", "long")
        latitude = attributes.read(Number(), "latitude", "lat")
        if longitude is not None and latitude is not None:
            table["position"] = self._on_earth[key] = longitude, latitude
            if abs(longitude) > 360 or abs(latitude) > 90:
                self._off_earth = self._off_earth or attributes.location
        elif {"x", "y"} <= attributes.left.keys():
            table["position"] = _coordinates([attributes.left.pop(axis)[1] for axis in "xy"], attributes.location)
        else:
            table["position"] = attributes.read(_coordinates, "position", "pos")
        self.nodes[key] = Located(table, attributes.location)
        self._ignore("node", attributes)

    def make_names_unique(self) -> None:
        taken = {node.value["name"] for node in self.nodes.values()}
        repeats: dict[str, int] = {}
        renamed = []
        for table in (node.value for node in self.nodes.values()):
            label = table["name"]
            if label not in repeats:
                repeats[label] = 1
                continue
            while table["name"] in taken:
                repeats[label] += 1
                table["name"] = f"{label}-{repeats[label]}"
            taken.add(table["name"])
            renamed.append(table["name"])
        if renamed:
            self.location.note(f"numbered {counted(len(renamed), 'node')} with a repeated label: {some(renamed)}")

    def add_edges(self, graph: ForeignGraph, has_stations: bool) -> None:
        edges = [Attributes(*element) for element in graph.edges]
        ends = [(self._end(edge, "source"), self._end(edge, "target")) for edge in edges]
        tables = [_link_settings(edge) | (edge.own("station") if has_stations else {}) for edge in edges]
        direct = {index: km for index, pair in enumerate(ends) if (km := self._direct_km(*pair)) is not None}
        lengths = read_lengths(graph, edges, direct, self._columns, self.location)
        for index, (edge, (a, b), table) in enumerate(zip(edges, ends, tables, strict=True)):
            self._ignore("link", edge)
            if a is not None and b is not None:
                self._add_link(a, b, table | {"length_km": lengths.get(index)}, edge.location)
        self._fill_in_lengths()

    def note_assumptions(self) -> None:
        note = self.location.note
        if self._off_earth:
            note("its longitudes and latitudes are not degrees, so they only serve for drawing")
        if self._parallel:
            note(
                f"merged {counted(len(self._parallel), 'parallel edge')}, keeping the shortest: {some(self._parallel)}"
            )
        if self._loops:
            note(f"ignored {counted(len(self._loops), 'edge')} from a node to itself: {some(self._loops)}")
        if roleless := sum("role" not in node.value for node in self.nodes.values()):
            which = "every node" if roleless == len(self.nodes) else f"{counted(roleless, 'node')} without a role"
            note(f"took {which} as an end node; end nodes also relay")
        for kind, keys in self._ignored.items():
            if keys:
                note(f"ignored the {kind} attributes {some(keys, 12)}")

    def _ignore(self, kind: str, attributes: Attributes) -> None:
        self._ignored[kind] |= dict.fromkeys(written for written, _ in attributes.left.values())

    def _end(self, attributes: Attributes, key: str) -> str | None:
        if key not in attributes.left:
            attributes.location.problem(f"{key} is missing")
        end: str | None = attributes.read(lambda value, at: known_node(_identifier(value, at), self.nodes), key)
        return end

    def _direct_km(self, a: str | None, b: str | None) -> float | None:
        if self._off_earth or a not in self._on_earth or b not in self._on_earth:
            return None
        return round(great_circle_km(*(self._on_earth[end] for end in sorted((a, b)))), 3)

    def _add_link(self, a: str, b: str, table: dict[str, Any], location: Location) -> None:
        table |= {"a": self.nodes[a].value["name"], "b": self.nodes[b].value["name"]}
        if a == b:
            self._loops.append(table["a"])
            return
        if earlier := self.links.get(frozenset((a, b))):
            self._parallel.append(f"{table['a']}–{table['b']}")
            old, new = earlier.value["length_km"], table["length_km"]
            if new is None or (old is not None and old <= new):
                return
        self.links[frozenset((a, b))] = Located(table, location)

    def _fill_in_lengths(self) -> None:
        missing = {ends: link.value for ends, link in self.links.items() if link.value["length_km"] is None}
        measured = {ends: km for ends in missing if (km := self._direct_km(*ends)) is not None}
        for ends, km in measured.items():
            missing.pop(ends)["length_km"] = km
        if measured:
            self.location.note(f"took the great-circle distance as the length of {counted(len(measured), 'link')}")
        if missing and self._off_earth and not self._columns.length:
            self._off_earth.problem(
                f"this longitude and latitude are not degrees, so {counted(len(missing), 'link')} without a length "
                f"cannot be measured; correct them, or go without lengths with {option('length', 'none')}"
            )
        known = [link.value["length_km"] for link in self.links.values() if link.value["length_km"]]
        length = round(median(known), 3) if known else DEFAULT_LENGTH_KM
        for table in missing.values():
            table |= {"length_km": length, "length_assumed": True}
        if missing and not self.location.problems.found:
            self.location.note(
                f"assumed {length:g} km{', the median of the others,' if known else ''} for "
                f"{counted(len(missing), 'link')} with neither a length nor longitude and latitude at both ends: "
                + some((f"{table['a']}–{table['b']}" for table in missing.values()), 3)
            )


def _identifier(value: Any, location: Location) -> str:
    """networkx's grids name their nodes with tuples."""
    return name("_".join(map(str, value)) if isinstance(value, list | tuple) else value)


def _label(value: Any, location: Location) -> str:
    """In a drawing it may take several lines."""
    return _identifier(" ".join(value.split()) if isinstance(value, str) and "\n" in value else value, location)


def _coordinates(value: Any, location: Location) -> tuple[float, float] | None:
    """A position only serves drawing, so one in a form that is not understood is no mistake."""
    try:
        return read_position(nested(value, location), location)
    except Invalid:
        return None


def _role(attributes: Attributes) -> Any:
    if (is_end := attributes.read(boolean, "endnode")) is not None:
        return "end" if is_end else "repeater"
    if "type" in attributes.left and fold(str(attributes.left["type"][1])) in ("end", "endnode", "repeater"):
        return attributes.read(ROLE, "type")
    return attributes.own("role").get("role")


def _link_settings(edge: Attributes) -> dict[str, Any]:
    """All but its ends and its length."""
    table = edge.own("capabilities", "hardware", "length_assumed")
    edge.take("key")
    edge.take("id")
    headings = {key: found for key, (written, _) in edge.left.items() if (found := capability_heading(written))}
    if "capabilities" not in table and {meaning for meaning, _ in headings.values()} == {"fidelity", "rate"}:
        table["capabilities"] = {}
        for key, (meaning, unit) in headings.items():
            if meaning not in table["capabilities"] and (given := edge.take(key)):
                bare = unit and (parts := split_number(str(given.value))) and not parts[2]
                table["capabilities"][meaning] = Located(f"{given.value} {unit}", given.location) if bare else given
    return table
