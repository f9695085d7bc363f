"""One readable line for each record."""

from collections.abc import Callable
from functools import cache
from typing import Any

import msgspec

from qnet.model import Demand, Fault
from qnet.text import plain_number, printable
from qnet.wire.path_messages import TIMED_TYPES

from .bodies import Fields, defaults_of
from .records import Record

PAULIS = "IXZY"  # by x + 2z

HEADING = f"{'seconds':>11} {'slot':>7}  {'sender > receiver':<20} {'type':<13} fields"
_COLUMNS = "%11.6f %7d  %-20s %-13s %s"  # quicker than an f-string with widths

_Word = Callable[[Any, Fields], str]  # words one field, given its value and all the record's fields

_MOST_NAMES = 8
_LONGEST_DATA = 100  # characters of a program's message
_DEFAULT_TERMS = vars(Demand("", "", "", 0.0))


def line(record: Record) -> str:
    who = record.sender if record.receiver is None else f"{record.sender} > {record.receiver}"
    text = (_COLUMNS % (record.time, record.slot, who, record.type, details(record))).rstrip()
    return printable(f"{text}  [{fate_words(record)}]" if record.fate else text)


def fate_words(record: Record) -> str:
    words = (record.fate or "").replace(",", ", ")
    return f"{words}, takes {plain_number(record.delay * 1000, 4)} ms" if "delayed" in words else words


def details(record: Record) -> str:
    """The demand or pair, and then the fields that matter. Those at their default are left out."""
    fields = record.fields
    if not record.decoded:
        return " ".join(f"{name}={_value(value)}" for name, value in fields.items())
    words = []
    if demand := fields.get("demand"):
        words.append(demand if (pair := fields.get("pair")) is None else f"{demand}:{pair}")
    for name, word, default in _shown_fields(record.type):
        value = fields[name]
        if word:
            if text := word(value, fields):
                words.append(text)
        elif value != default:
            words.append(f"{name}={value if type(value) is int else _value(value)}")
    return " ".join(words)


@cache
def _shown_fields(type_name: str) -> list[tuple[str, _Word | None, Any]]:
    """The name of each field to show, its own wording if it has one, and its default."""
    wording = _BY_TYPE.get(type_name, _BY_FIELD)
    shown = (item for item in defaults_of(type_name).items() if wording.get(item[0], True))
    return [(name, wording.get(name), default) for name, default in shown]


def fault_spec(fault: Fields) -> str:
    """The fault as it is typed on the command line."""
    return str(msgspec.convert(fault, Fault))


def _value(value: Any) -> str:
    if isinstance(value, str):
        return f'"{value}"' if " " in value or not value else value
    if isinstance(value, list):
        return ",".join(map(_value, value[:_MOST_NAMES])) + ",..." * (len(value) > _MOST_NAMES)
    return plain_number(value, 6) if isinstance(value, float) else str(value).lower()


def _listed(name: str, values: list[Any]) -> str:
    return f"{name}={_value(values)}" if values else ""


def _terms(terms: Fields, _: Fields) -> str:
    return " ".join(f"{k}={_value(v)}" for k, v in terms.items() if k != "id" and v not in (None, _DEFAULT_TERMS[k]))


def _instant(name: str) -> _Word:
    return lambda time, _: "" if time is None else f"{name}={time / 1e9:.6f}s"


def _duration(name: str) -> _Word:
    return lambda time, _: f"{name}={time / 1e6:g}ms" if time else ""


# How a field is worded, where `name=value` will not do. None leaves it out.
_Wording = dict[str, _Word | None]

_BY_FIELD: _Wording = {
    **dict.fromkeys(("demand", "pair", "applications", "order", "sent", "received", "replied", "frame")),
    "terms": _terms,
    "status": lambda status, _: status,
    "qubits": lambda qubits, _: f"qubits={','.join(dict.fromkeys(qubits))}",
    "results": lambda results, _: _listed("results", [f"op{op}:{bits}" for op, bits in results]),
    "correction": lambda pauli, _: f"correction={PAULIS[pauli]}" if pauli else "",
    **{name: _duration(name) for name in ("offset", "round_trip", "skew")},
    "expires": lambda time, _: "" if time is None else f"expires={time / 1e9:g}s",
    "at": _instant("at"),
    "wait": lambda time, _: "" if time is None else f"wait={time / 1e9:g}s",
}
_OPERATION: _Wording = _BY_FIELD | {
    "slot": lambda slot, fields: "" if fields["interval"] else f"slots={slot}..{fields['end']}",
    "interval": lambda times, _: f"time={times[0] / 1e9:.6f}..{times[1] / 1e9:.6f}s" if times else "",
    "end": None,
    "herald": lambda herald, _: "no_herald" if herald is None else "heralded",
}
_ROUND: _Wording = _BY_FIELD | {
    **dict.fromkeys(("time", "held_up", "first", "last", "herald_after")),
    **{name: _instant(name) for name in ("start", "since", "until", "deadline")},
    **{name: _duration(name) for name in ("resent", "lag")},
    "next_start": lambda time, _: "last_round" if time is None else "",
    "errors": lambda errors, _: f"fidelity={errors[0]:.4f}" if errors else "",
    "waits": lambda waits, _: _listed(
        "waits", [f"op{wait['op']}:{plain_number(wait['seconds'] * 1e3)}ms" for wait in waits]
    ),
}
_SEGMENT: _Wording = {
    **dict.fromkeys(("source", "target", "node", "session", "to")),
    "kind": lambda kind, fields: f"{fields['source']}>{fields['target']} {kind}",
    "number": lambda number, _: f"#{number}",
    "data": lambda data, _: data if len(data) <= _LONGEST_DATA else f"{data[:_LONGEST_DATA]}...",
}
_REQUEST: _Wording = {
    **dict.fromkeys(("call", "matrix")),
    "action": lambda action, _: action,
    "qubits": lambda qubits, _: _value(qubits),
}
_BY_TYPE: dict[str, _Wording] = {
    **dict.fromkeys(("segment", "classical"), _SEGMENT),
    **dict.fromkeys(("want", "half", "half_offer", "half_verdict"), _BY_FIELD | {"session": None}),
    "qubit": _REQUEST,
    "qubit_reply": {"call": None, "matrix": lambda matrix, _: "density_matrix" if matrix else ""},
    "evolve": {
        **dict.fromkeys(("application", "draws", "misread", "joint")),
        "decay": lambda decay, _: _listed("decay", [f"{a:.3g}/{b:.3g}" for a, b in decay if a or b]),
        "request": lambda request, _: f"{request['action']} {_value(request['qubits'])}",
        "errors": lambda errors, _: _listed("errors", [PAULIS[error] for error in errors]),
    },
    **dict.fromkeys(TIMED_TYPES, _ROUND),
    "compute": {"application": None, "action": lambda action, _: action, "interval": _OPERATION["interval"]},
    **dict.fromkeys(("entangle", "swap", "distill"), _OPERATION),
    "move": _OPERATION,
    **dict.fromkeys(("decision", "withdraw"), _BY_FIELD | {"terms": None}),
    "register": {
        "node": lambda node, _: f"qubits={node['comm_qubits']}+{node['storage_qubits']}",
        "links": lambda links, _: " ".join(
            filter(None, (f"links={len(links)}", _listed("dark", [_ends(k) for k in links if not k["capabilities"]])))
        ),
    },
    "link_states": {"states": lambda states, _: _listed("of", [state["node"]["name"] for state in states])},
    "setup": _BY_FIELD | dict.fromkeys(("delays", "losses")) | {"pair_time": _duration("pair_time")},
    "install": {
        "parts": lambda parts, _: _listed("parts", [part["demand"] for part in parts]),
        "unchanged": lambda kept, _: _listed("unchanged", [demand for demand, _ in kept]),
    },
    "epoch": {"flows": lambda flows, _: _listed("flows", [flow["demand"] for flow in flows])},
    "notice": {"what": lambda what, _: what},
    "fault": {"fault": lambda fault, _: fault_spec(fault)},
    "condition": _BY_FIELD
    | {
        "fibres": lambda fibres, _: " ".join(f"{to}:fidelity*{f:g},rate*{r:g}" for to, f, r in fibres) or "fibres=whole"
    },
}


def _ends(link: Fields) -> str:
    return f"{link['a']}-{link['b']}"
