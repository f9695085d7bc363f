"""Reading a topology.

A table either lists its own `nodes` and `links`, or names a `topology`, and then its `nodes` and `links` change that
one's. A scenario is such a table with more keys.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from qnet.errors import InputError

from ..hardware import read_hardware
from ..parsing.limits import MAX_PROBLEMS
from ..parsing.locations import Location
from ..parsing.tables import Keys, Reader, Table, attempt, is_blank
from ..parsing.values import anything, boolean, fold, format_version, text
from .builder import LINK_SETTINGS, NODE_SETTINGS, TopologyBuilder
from .formats.columns import Columns, read_columns
from .sources import Source, open_source

NETWORK_KEYS: dict[str, Reader] = {
    "format": format_version,
    "name": text,
    "description": text,
    "topology": anything,
    "columns": read_columns,
    "hardware": read_hardware,
    "attach_ends": boolean,
    "nodes": anything,
    "links": anything,
    "stations": anything,
    "node_defaults": NODE_SETTINGS,
    "link_defaults": LINK_SETTINGS,
}
# A scenario may serve as a topology, and these of its keys are then passed over.
RUN_KEYS = (
    "scheduler", "protocols", "provision", "confidence", "slot", "reconfiguration", "duration", "seed",
    "router", "admission", "demands", "generate", "faults", "maintenance", "preempt", "control", "warm_up", "formalism",
    "expect", "application_messages", "needs_external",
)  # fmt: skip

_KEYS = Keys(NETWORK_KEYS | dict.fromkeys(RUN_KEYS, anything))
_MAX_CHAIN = 8


def open_checked(source: Any, location: Location, columns: Columns | None = None) -> Source | None:
    """None once the problem is recorded. Nothing more is said about a newer format, whose keys are unknown."""
    try:
        opened: Source | None = attempt(partial(open_source, columns=columns or Columns()), source, location)
    except InputError as error:
        if len(location.problems.found) >= MAX_PROBLEMS:
            raise
        location.problems.found |= dict.fromkeys(error.problems, ("", 0))
        return None
    if opened:
        document, at, _ = opened
        for key, value in document.items():
            if fold(str(key)) == "format" and not is_blank(value) and not attempt(format_version, value, at.at(key)):
                return None
    return opened


def read_network(table: Table, chain: int = 0) -> TopologyBuilder | None:
    """The network that a scenario's or topology's table describes, or None if there is none to check names against."""
    if "topology" in table:
        builder = _named(table, chain)
    elif "nodes" in table:
        builder = _listed(table)
    else:
        if not table.locations.keys() & {"topology", "nodes"}:
            table.location.problem('there is no network; give topology = "symmetric" or a path, or nodes and links')
        return None
    if builder is None:
        return None
    if table.get("attach_ends"):
        builder.attach_ends(table.at("attach_ends"))
    if "stations" in table:
        attempt(builder.set_stations, table["stations"], table.at("stations"))
    if "hardware" in table:
        builder.hardware.append(table["hardware"])
    if "topology" in table:
        apply_changes(builder, table)
    builder.read_as(table.get("format"))
    return builder


def apply_changes(builder: TopologyBuilder, table: Table) -> None:
    for key, change in (("nodes", builder.change_nodes), ("links", builder.change_links)):
        if key in table:
            attempt(change, table[key], table.at(key))


def _named(table: Table, chain: int) -> TopologyBuilder | None:
    for kind in ("node", "link"):
        if f"{kind}_defaults" in table:
            table.at(f"{kind}_defaults").problem(f'belongs inside a topology; to change every {kind}, use {kind}s."*"')
    if chain == _MAX_CHAIN:
        table.at("topology").problem(f"leads back to itself, or through more than {_MAX_CHAIN} files")
        return None
    opened = open_checked(table["topology"], table.at("topology"), table.get("columns"))
    if opened is None:
        return None
    document, location, _ = opened
    inner = _KEYS(document, location)
    unused = [key for key in RUN_KEYS if key in inner]
    if unused and isinstance(table["topology"], Mapping):
        for key in unused:
            inner.at(key).problem("belongs to the scenario, not its topology; in TOML, put it above [topology]")
    elif unused:
        location.note(f"only its network is used, not its {', '.join(unused)}")
    return read_network(inner, chain + 1)


def _listed(table: Table) -> TopologyBuilder | None:
    builder = TopologyBuilder(table.location, table.get("node_defaults"), table.get("link_defaults"))
    if not attempt(builder.add_nodes, table["nodes"], table.at("nodes")):
        return None
    if not builder.nodes:
        if not table.location.problems.found:
            table.at("nodes").problem("a topology needs at least one node")
        return None
    if "links" in table:
        attempt(builder.add_links, table["links"], table.at("links"))
    return builder
