"""The `generate` table: random demands, as one batch or as Poisson arrivals.

Every draw is made from `random()`, the one method whose sequence Python keeps the same across versions.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice, product
from typing import Any, TypeVar

from qnet.model import Demand, Topology
from qnet.model.demand import DEMAND_KEYS

from ..parsing.limits import MAX_DEMANDS, MAX_NODES, MAX_SECONDS
from ..parsing.locations import Location
from ..parsing.tables import Keys, Reader, Table, attempt, items
from ..parsing.values import RATE, SPAN, Invalid, Number
from ..topologies.names import split_names
from .demands import check_packets, end_node, key_reader, make_demand

PAPER_RATES = [12.5 / 2**halvings for halvings in range(7)]  # Table II

_PACE = ("rate", "pairs", "packets", "within", "packet_size")  # these decide a demand's load, so are drawn together
_OTHERS = [name for name, key in DEMAND_KEYS.items() if key.shared and name not in _PACE]
_MOST_PACES = 10_000

_Item = TypeVar("_Item")
_Draw = Callable[[], float]
_Terms = dict[str, Any]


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
        "ends": ends,
        **{name: _one_or_more(key_reader(DEMAND_KEYS[name], topology)) for name in ("fidelity", *_PACE, *_OTHERS)},
    }
    table = Keys(readers, required=("fidelity",), also={"rates": "rate"})(raw, location)
    given = table.locations
    if ("load" in given) == ("arrival_rate" in given):
        location.problem("needs either load, for a batch, or arrival_rate, for Poisson arrivals")
    elif "load" in given:
        for key in (key for key in ("lifetime", "count") if key in table):
            table.at(key).problem("goes with arrival_rate, not with load")
    else:
        if not given.keys() & {"lifetime", "pairs", "packets"}:
            location.problem("arrivals need a lifetime, the mean seconds that a demand stays, or a count of pairs")
        if duration is None and "count" not in given:
            location.problem("arrivals need a count when the run lasts forever")
    _check_pace(table)
    if topology:
        table.setdefault("ends", [node.name for node in topology.nodes if node.role == "end"])
        if len(table["ends"]) < 2:
            table.at("ends").problem("demands need at least two end nodes")
    return table


def _check_pace(table: Table) -> None:
    given, sizes = table.locations, table.get("packet_size", [None if "packet_size" in table.locations else 1])
    check_packets(table, None if None in sizes else max(sizes))
    if "within" in given and "rate" in given:
        table.at("within").problem("give rate or within, not both: pairs with within sets the rate")
    elif "within" in given and not given.keys() & {"pairs", "packets"}:
        table.at("within").problem("needs a count of pairs or packets")
    if "load" in given and "max" in table.get("rate", ()):
        table.at("rate").problem("max adds up to no load; use arrival_rate, or list such demands")
    if math.prod(len(table[key]) for key in _PACE if key in table) > _MOST_PACES:
        table.location.problem(f"its lists of rates, counts and sizes have over {_MOST_PACES:,} combinations")


def generate_demands(table: Table, seed: int, duration: float | None, listed: Sequence[Demand]) -> list[Demand]:
    """The demands that follow those that the scenario lists."""
    draw, paces = random.Random(f"demands {seed}").random, _paces(table)
    if "load" in table:
        key, timings = "load", _batch(table["load"], paces, draw)
        if table["load"] < (least := min(map(_load, paces))):
            table.at(key).problem(f"is below the smallest rate, {least:g} pairs/s")
    else:
        key, timings = "arrival_rate", islice(_arrivals(table, paces, duration, draw), table.get("count"))
    room = MAX_DEMANDS - len(listed)
    taken = {demand.id for demand in listed}
    ids = (f"d{index}" for index in count(len(listed)) if f"d{index}" not in taken)
    # Each of these keys has its own random numbers, so that adding it leaves the demands otherwise as they were.
    others = {name: random.Random(f"demands {seed} {name}").random for name in _OTHERS if name in table}
    ends, demands = table["ends"], []
    for timing in islice(timings, room + 1):
        first = int(draw() * len(ends))
        second = (first + 1 + int(draw() * (len(ends) - 1))) % len(ends)
        terms = {"id": next(ids), "src": ends[first], "dst": ends[second], "fidelity": _pick(table["fidelity"], draw)}
        demands.append(make_demand(terms | timing | {name: _pick(table[name], own) for name, own in others.items()}))
    if len(demands) > room:
        table.at(key).problem(f"gives more demands than the limit of {MAX_DEMANDS:,}")
    return demands


def _pick(choices: Sequence[_Item], draw: _Draw) -> _Item:
    return choices[int(draw() * len(choices))]


def _paces(table: Table) -> list[_Terms]:
    """Every combination of the listed rates, counts and packet sizes."""
    lists = ({} if "within" in table else {"rate": PAPER_RATES}) | {key: table[key] for key in _PACE if key in table}
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def _load(pace: _Terms) -> float:
    """In pairs per second."""
    rate: float = pace.get("rate") or pace.get("pairs", pace.get("packets")) / pace["within"]
    return rate * int(pace.get("packet_size", 1))


def _batch(load: float, paces: list[_Terms], draw: _Draw) -> Iterator[_Terms]:
    """Rates that add up to the load, as nearly as the smallest rate allows, and never to more."""
    left, loads = load * (1 + 1e-9), [(_load(pace), pace) for pace in paces]
    while fitting := [each for each in loads if each[0] <= left]:
        taken, pace = _pick(fitting, draw)
        left -= taken
        yield pace


def _arrivals(table: Table, paces: list[_Terms], duration: float | None, draw: _Draw) -> Iterator[_Terms]:
    now = 0.0
    while (now := now - math.log(1 - draw()) / table["arrival_rate"]) < (duration or MAX_SECONDS):
        lifetime = max(0.002, -math.log(1 - draw()) * table["lifetime"]) if "lifetime" in table else math.inf
        stop = round(now + lifetime, 3)
        yield _pick(paces, draw) | {"start": round(now, 3), "stop": stop if stop <= MAX_SECONDS else None}
