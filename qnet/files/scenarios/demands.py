"""Reading demands."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qnet.model import Demand, Topology
from qnet.model.demand import DEMAND_KEYS
from qnet.model.keys import Key

from ..parsing.limits import MAX_DEMANDS
from ..parsing.locations import Location, collecting_problems, shown, some
from ..parsing.tables import Keys, Reader, Table, attempt, items
from ..parsing.values import FIDELITY, JITTER, RATE, TIME, Choice, Invalid, Number, fold, split_number, text
from ..topologies.names import known_node
from .demand_csv import read_demand_csv

_NUMBERS = {"count": Number(whole=True), "fidelity": FIDELITY, "rate": RATE, "seconds": TIME, "variance": JITTER}


def parse_demand(source: Mapping[str, Any], topology: Topology) -> Demand:
    """One demand in a file's form, checked against the topology."""
    with collecting_problems() as problems:
        demands = read_demands(source or {"id": None}, problems.location(), topology)
    return demands[0]


def key_reader(key: Key, topology: Topology | None) -> Reader:
    match key.quantity:
        case "text":
            return text
        case "end node":
            return lambda value, _: end_node(value, topology)
        case "choice":
            return Choice(*key.choices)
    number = _NUMBERS[key.quantity]
    number = replace(number, low=key.least, high=min(key.most, number.high), above=key.above, endless=key.endless)

    def number_or_word(value: Any, _: Location) -> Any:
        if not isinstance(value, str) or split_number(value):
            return number(value)
        if fold(value) not in key.words:
            raise Invalid(f"must be a number or {' or '.join(key.words)}, not {shown(value)}")
        return fold(value)

    return number_or_word if key.words else number


def end_node(value: Any, topology: Topology | None) -> str:
    node = known_node(value, topology.node if topology else None)
    if topology and topology.node[node].role != "end":
        near = [other for other in topology.adjacent[node] if topology.node[other].role == "end"]
        raise Invalid(f"{node!r} is a repeater, not an end node" + (f"; next to it: {some(near)}" if near else ""))
    return node


def read_demands(raw: Any, location: Location, topology: Topology | None) -> list[Demand]:
    readers = {name: key_reader(key, topology) for name, key in DEMAND_KEYS.items()}
    keys = Keys(readers, required=(name for name, key in DEMAND_KEYS.items() if key.required))
    if isinstance(raw, str | os.PathLike):
        raw = read_demand_csv(os.fspath(raw), location)
    demands, taken = [], set()
    for index, (entry, at) in enumerate(items(raw, location, MAX_DEMANDS, "demands")):
        table = attempt(keys, entry, at)
        if table is None:
            continue
        _check(table)
        if table.setdefault("id", f"d{index}") in taken:
            how = "" if "id" in table.locations else ", which this one gets from its position; give it an id"
            table.at("id").problem(f"there is already a demand called {table['id']!r}{how}")
        taken.add(table["id"])
        if not location.problems.found:
            demands.append(make_demand(table))
    return demands


def check_packets(table: Table, size: int | None) -> None:
    """For a demand, or for the `generate` table with its largest packet size. That is None if it is invalid."""
    if "pairs" in table and "packets" in table:
        table.at("packets").problem("give pairs or packets, not both")
    elif "pairs" in table and size not in (1, None):
        table.at("pairs").problem(f"with packet_size = {size}, give the count as packets")
    if table.get("packet_window") is not None and size == 1:
        table.at("packet_window").problem("needs a packet_size above 1")


def make_demand(terms: Mapping[str, Any]) -> Demand:
    """Packets of one pair become plain pairs, so that there is one form of them."""
    demand = Demand(**terms)
    if demand.packet_size > 1 or (demand.packets is None and demand.packet_window is None):
        return demand
    return replace(demand, pairs=demand.total_pairs, packets=None, packet_window=None)


def _check(table: Table) -> None:
    given = table.locations
    if "src" in table and table["src"] == table.get("dst"):
        table.at("dst").problem(f"src and dst are both {table['src']!r}; a pair needs two nodes")
    if "rate" in table and "within" in table:
        table.at("within").problem("give rate or within, not both: pairs with within sets the rate")
    elif "rate" not in given and not (given.keys() & {"pairs", "packets"} and "within" in given):
        count = "packets" if given.keys() & {"packets", "packet_size"} else "pairs"
        table.location.problem(f"needs a rate, or {count} together with within")
    check_packets(table, table.get("packet_size", None if "packet_size" in given else 1))
    if table.get("stop") is not None and table["stop"] <= table.get("start", 0):
        table.at("stop").problem(f"must be after start, {table['start']:g} s, not {table['stop']:g} s")
