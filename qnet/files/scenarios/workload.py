"""The `generate` table: random demands, as one batch or as Poisson arrivals.

Every draw is made from `random()`, the one method whose sequence Python keeps the same across versions.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from typing import Any, TypeVar

from qnet.model import Demand, Topology
from qnet.model.demand import DEMAND_KEYS

from ..parsing.limits import MAX_DEMANDS, MAX_NODES, MAX_SECONDS
from ..parsing.locations import Location
from ..parsing.tables import Keys, Reader, Table, attempt, items
from ..parsing.values import RATE, SPAN, Invalid, Number
from ..topologies.names import split_names
from .demands import check_packets, end_node, key_reader

PAPER_RATES = [12.5 / 2**halvings for halvings in range(7)]  # Table II

_SHARED = [name for name, key in DEMAND_KEYS.items() if key.shared]

_Item = TypeVar("_Item")
_Draw = Callable[[], float]


def _one_or_more(reader: Reader) -> Reader:
    def read(raw: Any, location: Location) -> list[Any]:
        if not isinstance(raw, list | tuple):
            return [reader(raw, location)]
        values = [attempt(reader, value, at) for value, at in items(raw, location, MAX_NODES, "values")]
        if not values:
            raise Invalid("needs at least one value")
        return values

    return read


def read_generate(raw: Any, location: Location, topology: Topology | None, duration: float | None) -> Table:
    def ends(value: Any, at: Location) -> Any:
        names = split_names(value, topology.node if topology else None)
        return list(dict.fromkeys(_one_or_more(lambda node, _: end_node(node, topology))(names, at)))

    readers: dict[str, Reader] = {
        "load": RATE,
        "arrival_rate": RATE,
        "lifetime": SPAN,
        "count": Number(1, MAX_DEMANDS, whole=True),
        **{name: _one_or_more(key_reader(DEMAND_KEYS[name], topology)) for name in ("fidelity", "rate")},
        "ends": ends,
        **{name: key_reader(DEMAND_KEYS[name], topology) for name in _SHARED},
    }
    table = Keys(readers, required=("fidelity",), also={"rates": "rate"})(raw, location)
    given = table.locations
    if ("load" in given) == ("arrival_rate" in given):
        location.problem("needs either load, for a batch, or arrival_rate, for Poisson arrivals")
    elif "load" in given:
        for key in (key for key in ("lifetime", "count") if key in table):
            table.at(key).problem("goes with arrival_rate, not with load")
    else:
        if "lifetime" not in given:
            location.problem("arrivals need a lifetime, the mean seconds that a demand stays")
        if duration is None and "count" not in given:
            location.problem("arrivals need a count when the run lasts forever")
    check_packets(table)
    if topology:
        table.setdefault("ends", [node.name for node in topology.nodes if node.role == "end"])
        if len(table["ends"]) < 2:
            table.at("ends").problem("demands need at least two end nodes")
    return table


def generate_demands(table: Table, seed: int, duration: float | None, listed: Sequence[Demand]) -> list[Demand]:
    """The demands that follow those that the scenario lists."""
    draw = random.Random(f"demands {seed}").random
    rates = table.get("rate", PAPER_RATES)
    if "load" in table:
        key, timings = "load", _batch(table["load"], rates, draw)
        if table["load"] < min(rates):
            table.at(key).problem(f"is below the smallest rate, {min(rates):g} pairs/s")
    else:
        key, timings = "arrival_rate", islice(_arrivals(table, rates, duration, draw), table.get("count"))
    room = MAX_DEMANDS - len(listed)
    taken = {demand.id for demand in listed}
    ids = (f"d{index}" for index in count(len(listed)) if f"d{index}" not in taken)
    service = {key: table[key] for key in _SHARED if key in table}
    ends, demands = table["ends"], []
    for timing in islice(timings, room + 1):
        first = int(draw() * len(ends))
        second = (first + 1 + int(draw() * (len(ends) - 1))) % len(ends)
        fidelity = _pick(table["fidelity"], draw)
        demands.append(Demand(next(ids), ends[first], ends[second], fidelity, **timing, **service))
    if len(demands) > room:
        table.at(key).problem(f"gives more demands than the limit of {MAX_DEMANDS:,}")
    return demands


def _pick(choices: Sequence[_Item], draw: _Draw) -> _Item:
    return choices[int(draw() * len(choices))]


def _batch(load: float, rates: list[float], draw: _Draw) -> Iterator[dict[str, Any]]:
    """Rates that add up to the load, as nearly as the smallest rate allows, and never to more."""
    left = load * (1 + 1e-9)
    while fitting := [rate for rate in rates if rate <= left]:
        rate = _pick(fitting, draw)
        left -= rate
        yield {"rate": rate}


def _arrivals(table: Table, rates: list[float], duration: float | None, draw: _Draw) -> Iterator[dict[str, Any]]:
    now = 0.0
    while (now := now - math.log(1 - draw()) / table["arrival_rate"]) < (duration or MAX_SECONDS):
        lifetime = max(0.002, -math.log(1 - draw()) * table["lifetime"])
        stop = round(now + lifetime, 3)
        yield {"rate": _pick(rates, draw), "start": round(now, 3), "stop": stop if stop <= MAX_SECONDS else None}
