"""From a TopologyBuilder to the model's Topology: hardware is stacked, capabilities derived, and the whole checked."""

from dataclasses import replace

from qnet.model import Link, LinkHardware, Node, NodeHardware, Topology
from qnet.model.scenario import BUS, CONTROLLER
from qnet.model.topology import Calibration, Station
from qnet.text import did_you_mean

from ..hardware import CAPABILITY_INPUTS, DEFAULT_PROFILE, note_corrected_profile, profile_part, stack
from ..parsing.locations import counted, some
from ..parsing.tables import Table
from ..parsing.values import suggestion
from .builder import DEFAULT_LENGTH_KM, TopologyBuilder


def resolve(builder: TopologyBuilder, slot: float | None = None, reconfiguration: float = 1.0) -> Topology:
    """After a problem the result has defaults in place of the bad values, and serves only to check names against."""
    node_hardware = stack(profile_part(DEFAULT_PROFILE, NodeHardware(), builder.format), builder.hardware)
    link_hardware = stack(profile_part(DEFAULT_PROFILE, LinkHardware(), builder.format), builder.hardware)
    stations = _stations(builder)
    topology = Topology(
        tuple(_node(table, node_hardware, slot, reconfiguration) for table in builder.nodes.values()),
        tuple(
            replace(_link(table, link_hardware), station=stations.get(table.get("station", "")))
            for table in builder.links
        ),
        _assumed_lengths(builder),
    )
    if not builder.location.problems.found:
        _note_assumptions(builder, topology)
    return topology


def _assumed_lengths(builder: TopologyBuilder) -> tuple[tuple[str, str], ...]:
    """A file that gives no lengths at all has chosen the default. One that gives some has left the others out."""
    gives_some = any(table.get("length_km", DEFAULT_LENGTH_KM) != DEFAULT_LENGTH_KM for table in builder.links)
    return tuple(
        (table["a"], table["b"])
        for table in builder.links
        if table.get("length_assumed", gives_some and "length_km" not in table)
    )


def _stations(builder: TopologyBuilder) -> dict[str, Station]:
    joined = {table["station"]: table.at("station") for table in reversed(builder.links) if table.get("station")}
    for name, at in joined.items():
        if name not in builder.stations:
            advice = suggestion(name, builder.stations, "stations") or "; list it under [[stations]]"
            at.problem(f"there is no station {name!r}{advice}")
    for name, table in builder.stations.items():
        if name in builder.nodes or name.casefold() in (CONTROLLER, BUS):
            table.at("name").problem(f"{name!r} is taken by a node or by qnet itself; rename the station")
        elif name not in joined and not builder.location.problems.found:
            advice = did_you_mean(name, joined) or f'; a link joins it with station = "{name}"'
            table.at("name").problem(f"no link uses the station {name!r}{advice}")
    return {name: Station(name, **table) for name, table in builder.stations.items()}


def _is_long(calibration: Calibration, reconfiguration: float) -> bool:
    """Whether it would wreck a cycle, and leaves enough time in between to be worth two changes of schedule."""
    long_or_rare = calibration.duration >= 2 or calibration.period >= 100
    return long_or_rare and calibration.period - calibration.duration >= 20 * max(1, reconfiguration)


def _node(table: Table, common: NodeHardware, slot: float | None, reconfiguration: float) -> Node:
    node = replace(Node(**table), hardware=stack(common, table["hardware"]))
    if node.calibration and node.calibration.maintenance is None and _is_long(node.calibration, reconfiguration):
        node = replace(node, calibration=replace(node.calibration, maintenance=True))
    if node.calibration and slot:
        period, _, length = node.calibration.in_slots(slot)
        if node.calibration.duration < slot:
            table.at("calibration").problem(f"the duration must be at least a slot, {slot:g} s")
        elif length >= period:
            table.at("calibration").problem(f"leaves no slot of {slot:g} s free in a period")
    return node


def _link(table: Table, common: LinkHardware) -> Link:
    hardware = stack(common, table["hardware"])
    length = table.get("length_km", DEFAULT_LENGTH_KM)
    link = Link(table["a"], table["b"], length, table.get("capabilities") or (), hardware)
    if not link.capabilities:
        link = replace(link, capabilities=hardware.capabilities(length))
        if link.capabilities[0][1] < 1e-200:
            table.location.problem(f"no photon crosses {length:g} km at {hardware.loss_db_per_km:g} dB/km")
    elif hardware.heralding == "geometric":
        fastest = max(rate for _, rate in link.capabilities)
        # Derived rates have four digits, and a file may list them again.
        if fastest * link.attempt_time > 1.001:
            table.at("capabilities").problem(
                f"{fastest:g} pairs/s is more than the {1 / link.attempt_time:.4g} attempts a second that fit on "
                f"{length:g} km; lower the rate, the length or attempt_overhead"
            )
    return link


def _note_assumptions(builder: TopologyBuilder, topology: Topology) -> None:
    unmeasured = [table for table in builder.links if "length_km" not in table]
    if unmeasured:
        builder.location.note(
            f"assumed {DEFAULT_LENGTH_KM:g} km for {counted(len(unmeasured), 'link')} without a length"
        )
    for layer in builder.hardware_layers():
        note_corrected_profile(layer)
    listed = [table for table in builder.links if table.get("capabilities")]
    for layer in [*(builder.hardware if listed else ()), *(layer for table in listed for layer in table["hardware"])]:
        base = profile_part(layer["base"], LinkHardware(), layer.get("format")) if "base" in layer else None
        for key in (key for key in CAPABILITY_INPUTS if key in layer and layer[key] != getattr(base, key, None)):
            layer.at(key).note('has no effect on links that list their capabilities; set capabilities = "auto" there')
    parts = connected_parts(topology)
    if len(parts) > 1:
        apart = some(node for part in parts[1:] for node in part)
        builder.location.note(f"the network is in {len(parts)} parts; no path leads from {parts[0][0]} to {apart}")


def connected_parts(topology: Topology) -> list[list[str]]:
    """The largest first."""
    parts, seen = [], set()
    for start in topology.node:
        if start not in seen:
            seen.add(start)
            part = [start]
            for node in part:
                found = [other for other in topology.adjacent[node] if other not in seen]
                seen.update(found)
                part += found
            parts.append(part)
    return sorted(parts, key=len, reverse=True)
