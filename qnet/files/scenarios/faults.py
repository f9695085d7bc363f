"""Reading faults, from a file's tables and from specs such as `kill node=R1 at=10`."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from qnet.errors import InputError
from qnet.model import Fault, Node, Topology
from qnet.model.control import NO_CONTROLLER, names_controller
from qnet.model.fault import FAULT_KEYS, FIBRE_FAULTS, REPEAT_KEYS, TIME_KEYS
from qnet.model.hardware import LIFETIMES
from qnet.model.scenario import CONTROLLER
from qnet.plugins import find

from ..dump import dump_fault
from ..parsing.limits import MAX_FAULTS, MAX_SECONDS
from ..parsing.locations import Located, Location, Problems, collecting_problems, shown
from ..parsing.tables import Keys, Reader, Table, attempt, folded, is_blank, items
from ..parsing.values import (
    PROBABILITY,
    SPAN,
    SPAN_OR_FOREVER,
    TIME,
    Choice,
    Invalid,
    Number,
    anything,
    fold,
    suggestion,
    text,
)
from ..topologies.names import known_link, known_node, split_names

_KIND = Choice(*FAULT_KEYS)
_FIELDS = [field.name for field in fields(Fault) if field.name not in ("name", "parameters")]
_BEFORE_KEY = re.compile(rf"\s(?=(?:{'|'.join(_FIELDS)})=)")


def parse_fault(source: str | Sequence[str] | Mapping[str, Any] | Fault, topology: Topology) -> Fault:
    """One fault, checked against the topology: a spec, its words, a table in a file's form, or a Fault."""
    spec = " ".join(map(str, source)) if isinstance(source, list | tuple) else source
    with collecting_problems() as problems:
        location = problems.location(f"fault {shown(spec)}" if isinstance(spec, str) else "fault")
        fault: Fault = attempt(lambda raw, at: _read_fault(raw, at, topology), source, location)
    return fault


def read_faults(raw: Any, location: Location, topology: Topology | None, distributed: bool) -> list[Fault]:
    def read(entry: Any, at: Location) -> Fault | None:
        fault = _read_fault(entry, at, topology)
        if fault and distributed and names_controller(fault):
            raise Invalid(NO_CONTROLLER)
        return fault

    entries = items([raw] if isinstance(raw, str) else raw, location, MAX_FAULTS, "faults")
    return [fault for entry, at in entries if (fault := attempt(read, entry, at))]


def read_maintenance(raw: Any, location: Location, topology: Topology | None) -> list[Fault]:
    """The tables of `[[maintenance]]`, which are faults of that kind."""

    def read(entry: Any, at: Location) -> Fault | None:
        if not isinstance(entry, Mapping):
            raise Invalid(f"must be a table of node or link, at and duration, not {shown(entry)}")
        if "at" not in folded(entry):
            at.problem("at is missing")
        return _read_table({"kind": "maintenance", **entry}, at, topology)

    return [each for entry, at in items(raw, location, MAX_FAULTS, "entries") if (each := attempt(read, entry, at))]


def _read_fault(raw: Any, location: Location, topology: Topology | None) -> Fault | None:
    if isinstance(raw, Fault):
        raw = dump_fault(raw)
    elif isinstance(raw, str):
        if topology and (fault := _read_unquoted(raw, topology)):
            return fault
        try:
            raw = shlex.split(re.sub(r"\s+=\s*", "=", raw))
        except ValueError as error:
            raise Invalid(f"{str(error).lower()}; put a name with spaces or quotes in quotes") from None
    if isinstance(raw, list | tuple):
        raw = _from_words([str(word) for word in raw])
    if not isinstance(raw, Mapping):
        raise Invalid(f"must be a table or a spec such as 'kill node=R1 at=10', not {shown(raw)}")
    return _read_table(raw, location, topology)


def _read_unquoted(spec: str, topology: Topology) -> Fault | None:
    """A spec whose names stand as they are, spaces and apostrophes included, if it is valid when read that way."""
    try:
        return _read_table(_from_words(_BEFORE_KEY.split(spec.strip())), Problems().location(), topology)
    except (Invalid, InputError):
        return None


def _from_words(words: list[str]) -> dict[str, str]:
    table: dict[str, str] = {}
    key = "kind"
    for word in words:
        if "=" in word:
            key, _, value = word.partition("=")
            if key in table:
                raise Invalid(f"{key} is given twice")
            if not value.strip():
                raise Invalid(f"{key}= has no value")
            table[key] = value
        elif not table:
            table[key] = word
        elif key == "kind":
            raise Invalid(f"{word!r} must be written as key=value, as in 'kill node=R1 at=10'")
        else:
            table[key] += f" {word}"  # as in `at=10 ms` or `link=R1, R2`
    return table


def _message_type(value: Any, location: Location) -> str:
    from qnet.wire.messages import FAULT_TARGETS

    return Choice(*FAULT_TARGETS)(value)


def _readers(kind: str | None, topology: Topology | None) -> dict[str, Reader]:
    names = (
        [*topology.node, *([] if kind in ("skew", "degrade", "maintenance") else [CONTROLLER])] if topology else None
    )

    def node(value: Any, location: Location) -> str:
        if not isinstance(value, str) or value.strip().casefold() != CONTROLLER:
            return known_node(value, names)
        if kind == "skew":
            raise Invalid("the controller's clock is the reference, so only a node can be skewed")
        if kind in ("degrade", "maintenance"):
            raise Invalid(f"the controller has no quantum hardware to {'degrade' if kind == 'degrade' else 'maintain'}")
        return CONTROLLER

    def nodes(value: Any, location: Location) -> tuple[str, ...]:
        found = tuple(dict.fromkeys(attempt(node, name, location) for name in split_names(value, names)))
        if not found:
            raise Invalid("needs at least one node")
        return found

    def link(value: Any, location: Location) -> tuple[str, str]:
        """A fibre; for a message fault any two nodes, since messages pass between those that no fibre joins too."""
        if kind in FIBRE_FAULTS:
            return known_link(value, topology.adjacent if topology else None)
        a, b = known_link(value, None if names is None else dict.fromkeys(names, names))
        if a == b:
            raise Invalid(f"a link is two different nodes, not {a!r} twice")
        return a, b

    def station(value: Any, location: Location) -> str:
        name = text(value)
        if topology and name not in topology.stations:
            known = suggestion(name, topology.stations, "stations") or "; no links of this network share one"
            raise Invalid(f"there is no station {shown(name)}{known}")
        return name

    return {
        "kind": anything,
        "at": TIME,
        "duration": SPAN if kind == "maintenance" else SPAN_OR_FOREVER,
        "announced": TIME,
        "cancelled": TIME,
        **dict.fromkeys(REPEAT_KEYS, replace(TIME, low=1e-3)),
        "node": node,
        "link": link,
        "nodes": nodes,
        "station": station,
        "fidelity": PROBABILITY,
        "rate": replace(PROBABILITY, high=1e6),
        "memory": replace(PROBABILITY, low=1e-9),
        "probability": PROBABILITY,
        "type": _message_type,
        "seconds": replace(TIME, low=-MAX_SECONDS) if kind in ("skew", None) else TIME,
        "spread": TIME,
    }


def _read_table(raw: Mapping[str, Any], location: Location, topology: Topology | None) -> Fault | None:
    problems_before = len(location.problems.found)
    written = next((key for key in raw if fold(str(key)) == "kind"), "kind")
    name = _plain(raw.get(written))
    is_foreign = isinstance(name, str) and name.strip() and fold(name) not in FAULT_KEYS
    if is_foreign and topology and (node := _node_with_device(raw, topology)):
        return _read_device_fault(name.strip(), node, raw, location, topology)
    if is_blank(raw.get(written)):
        location.problem(f"kind is missing; the kinds are {', '.join(FAULT_KEYS)}")
    kind = None if is_blank(raw.get(written)) else attempt(_KIND, raw[written], location.at(written))
    readers = _readers(kind, topology)
    if kind is None:
        Keys(readers)(raw, location)
        return None
    needed, optional = FAULT_KEYS[kind]
    times: tuple[str, ...] = TIME_KEYS
    if kind == "maintenance":  # it is planned, so it has an end and no random times
        needed, times = ("duration",), ("at", "every", "announced", "cancelled")
    table = Keys({key: readers[key] for key in ("kind", *needed, *optional, *times)}, needed)(raw, location)
    _check_repeats(table)
    either = {"degrade": ("fidelity", "rate"), "delay": ("seconds", "spread")}.get(kind)
    if kind in FIBRE_FAULTS:
        _check_one_place(kind, table)
    if kind == "degrade":
        _check_degrade(table, topology)
        either = ("fidelity", "memory") if "node" in table.locations else either
    if either and not table.locations.keys() & either:
        location.problem(f"{kind} needs {' or '.join(either)}")
    return Fault(**table | {"kind": kind}) if len(location.problems.found) == problems_before else None


def _check_repeats(table: Table) -> None:
    given, duration = table.locations, table.get("duration")
    lasts = duration is not None or ("duration" in given and "duration" not in table)  # one mistake is told once
    if "every" in given and "mtbf" in given:
        table.at("mtbf").problem("give every, for a fixed interval, or mtbf, for a random one, but not both")
    elif "mttr" in given and "mtbf" not in given:
        table.at("mttr").problem("goes with mtbf, the mean time between failures; a fixed time is a duration")
    elif "mttr" in given and lasts:
        table.at("mttr").problem("give duration, for a fixed time, or mttr, for a random one, but not both")
    elif "mtbf" in given and not (lasts or "mttr" in given):
        table.at("mtbf").problem("needs mttr, the mean time to repair, or a duration")
    elif "every" in given and not lasts:
        table.at("every").problem("needs a duration, so that the fault ends before it begins again")
    elif duration and duration >= table.get("every", math.inf):
        table.at("every").problem(f"must be longer than the duration, {duration:g} s, not {table['every']:g} s")


def _check_one_place(kind: str, table: Table) -> None:
    places = [key for key in FAULT_KEYS[kind][1] if key in ("link", "station", "node")]
    given = [key for key in places if key in table.locations]
    if len(given) > 1:
        table.location.problem(f"{kind} takes a {given[0]} or a {given[1]}, not both")
    elif not given:
        table.location.problem(f"{', '.join(places[:-1])} or {places[-1]} is missing")


def _check_degrade(table: Table, topology: Topology | None) -> None:
    given = table.locations.keys()
    if len(given & {"link", "station", "node"}) != 1:
        return
    if "node" in given and "rate" in given:
        table.at("rate").problem("belongs to a link; a node has fidelity, for its gates, and memory")
    elif "node" not in given and "memory" in given:
        table.at("memory").problem("belongs to a node; a link has fidelity and rate")
    elif topology and table.get("memory", 1) < 1 and table.get("node") in topology.node:
        hardware = topology.node[table["node"]].hardware
        if not any(getattr(hardware, key) for key in LIFETIMES):
            table.at("memory").problem(f"the qubits of {table['node']} never decay, so give it a storage_t2 to shorten")


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, Located) else value


def _node_with_device(raw: Mapping[str, Any], topology: Topology) -> Node | None:
    try:
        node = topology.node[known_node(_plain(folded(raw).get("node")), topology.node)]
    except Invalid:
        return None
    return node if node.hardware.device else None


def _read_device_fault(
    name: str, node: Node, raw: Mapping[str, Any], location: Location, topology: Topology
) -> Fault | None:
    """A fault that the node's device defines. Where that plug-in is not loaded, the run checks it on arrival."""
    problems_before, common = len(location.problems.found), ("kind", "node", *TIME_KEYS)
    try:
        defined = getattr(find("device", node.hardware.device or "").function, "FAULTS", {})
    except InputError:
        defined = {name: {str(key): "" for key in raw if fold(str(key)) not in common}}
    name = Choice(*defined, *FAULT_KEYS)(name)
    own: dict[str, Reader] = {key: text if isinstance(value, str) else Number() for key, value in defined[name].items()}
    readers = _readers(None, topology)
    table = Keys(own | {key: readers[key] for key in common})(raw, location)
    _check_repeats(table)
    if len(location.problems.found) > problems_before:
        return None
    parameters = tuple((key, table[key]) for key in own if key in table)
    times = {key: table[key] for key in TIME_KEYS if key in table}
    return Fault("device", node=node.name, name=name, parameters=parameters, **times)
