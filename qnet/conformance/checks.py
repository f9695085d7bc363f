"""The scenarios, and what is expected of each run. The network is the line A–R–B, with ideal hardware."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from qnet.auditing.summary import Summary
from qnet.external.protocol import ROLES, Role
from qnet.trace.records import LOST, Record

NODES = ("A", "R", "B")
NETWORK = {
    "nodes": [{"name": name, "role": "repeater" if name == "R" else "end"} for name in NODES],
    "links": [{"a": "A", "b": "R"}, {"a": "R", "b": "B"}],
    "link_defaults": {"length_km": 5, "capabilities": [[0.88, 14.16], [0.83, 20.84], [0.79, 27.83]]},
}
_RATE = 1.0  # pairs per second
_LAST = 10  # the seconds at a run's end in which its demands must be served
_LEAST_PAIRS = 8  # in that time
_SCHEDULING = ("submit", "decision", "install", "install_ack", "commit", "commit_ack")
_OPERATING = ("attempt", "gate", "read_out", "release", "cancel", "done")


@dataclass(frozen=True)
class Unmet:
    """An expectation that a run did not meet, and which part of the exchange shows it."""

    expected: str
    got: str
    types: tuple[str, ...] = ()  # of the messages to show; all if there are none
    since: float = 0.0


@dataclass(frozen=True)
class Outcome:
    summary: Summary
    records: list[Record]

    def messages(self, type_name: str, **fields: Any) -> list[Record]:
        """Those of this type that were not lost, with these senders, receivers or fields."""
        return [
            record
            for record in self.records
            if record.type == type_name
            and record.fate not in LOST
            and fields.items() <= {"sender": record.sender, "receiver": record.receiver, **record.fields}.items()
        ]

    def demand(self, name: str) -> dict[str, Any]:
        return dict(next(demand for demand in self.summary["demands"] if demand["id"] == name))


Expectation = Callable[[Outcome], Iterator[Unmet]]


@dataclass(frozen=True)
class Check:
    name: str
    what: str
    duration: float
    expectations: tuple[Expectation, ...]
    demands: tuple[dict[str, Any], ...] = ()
    faults: tuple[str, ...] = ()
    roles: tuple[Role, ...] = ROLES


def _demand(name: str, **keys: Any) -> dict[str, Any]:
    return {"id": name, "src": "A", "dst": "B", "fidelity": 0.55, "rate": _RATE} | keys


def clean_audit(run: Outcome) -> Iterator[Unmet]:
    for violation in run.summary["violations"][:1]:
        got = f"{violation['kind']} at {violation['node']}, at {violation['time']:.3f} s: {violation['detail']}"
        yield Unmet("a clean audit", got, (*_SCHEDULING, *_OPERATING), max(0.0, violation["time"] - 1))


def _registered(run: Outcome) -> Iterator[Unmet]:
    for request, answer, echoed in (
        ("register", "register_ack", ("incarnation", "version")),
        ("heartbeat", "heartbeat_ack", ("sent",)),
    ):
        for node in NODES:
            asked = [{key: r.fields[key] for key in echoed} for r in run.messages(request, sender=node)]
            if not any(run.messages(answer, receiver=node, **fields) for fields in asked):
                answers = len(run.messages(answer, receiver=node))
                expected = f"a `{request}` from {node}, and a `{answer}` with the same {' and '.join(echoed)}"
                yield Unmet(expected, f"{len(asked)} `{request}` and {answers} `{answer}`", (request, answer))


def _decided(name: str, status: str) -> Expectation:
    def expect(run: Outcome) -> Iterator[Unmet]:
        for end in ("A", "B"):
            told = [record.fields for record in run.messages("decision", receiver=end, demand=name)]
            latest = max(told, key=lambda decision: decision["serial"], default=None)  # a node ignores a repeat
            if latest is None or latest["status"] != status:
                got = "no `decision` reached it"
                if latest:
                    got = f"its decision with the highest serial says {latest['status']} {latest['reason']}".rstrip()
                expected = f"{end} is told that the demand {name!r} is {status}"
                yield Unmet(expected, got, ("submit", "withdraw", "decision", "decision_ack"))
            elif status == "rejected" and not latest["reason"]:
                yield Unmet(f"a reason why {name!r} is rejected", "`reason` is empty", ("submit", "decision"))

    return expect


def _served(name: str, show_from: float = 0.0) -> Expectation:
    def expect(run: Outcome) -> Iterator[Unmet]:
        yield from _decided(name, "admitted")(run)
        since, demand = run.summary["emulated_seconds"] - _LAST, run.demand(name)
        at_a, at_b = (
            {r.fields["pair"] for r in run.messages("deliver", sender=end, demand=name) if r.time >= since}
            for end in ("A", "B")
        )
        if len(at_a & at_b) < _LEAST_PAIRS:
            failures = ", ".join(f"{count} for {cause}" for cause, count in demand["failures"].items())
            got = f"{len(at_a & at_b)} pairs; " + (
                f"instances failed: {failures}" if failures else "no instance failed"
            )
            expected = f"{name!r}, which asks for {_RATE:g} pair/s, gets {_LEAST_PAIRS} or more in the last {_LAST} s"
            yield Unmet(expected, got, (*_SCHEDULING, "register", *_OPERATING), show_from)
        elif (best := demand["fidelity"]["high"]) is not None and best < demand["asked"]["fidelity"]:
            got = f"{demand['fidelity']['measured']:.2f} over {demand['delivered']} pairs"
            yield Unmet(f"pairs of fidelity {demand['asked']['fidelity']:g}", got, ("install", *_OPERATING))

    return expect


def _correlated(name: str) -> Expectation:
    def expect(run: Outcome) -> Iterator[Unmet]:
        at_a, at_b = (
            {r.fields["pair"]: r.fields["outcome"] for r in run.messages("deliver", sender=end, demand=name)}
            for end in ("A", "B")
        )
        pairs = at_a.keys() & at_b.keys()
        differing = sum(at_a[pair] != at_b[pair] for pair in pairs)
        # Of 80 pairs, this is over 3 standard deviations from both a fidelity of 0.75 and unrelated outcomes.
        if len(pairs) < 40 or differing > len(pairs) / 3:
            expected = (
                f"of 40 or more pairs measured in {name.upper()}, at most a third give A and B different outcomes"
            )
            yield Unmet(expected, f"{differing} of {len(pairs)} do", _OPERATING)

    return expect


def _nothing_scheduled(run: Outcome) -> Iterator[Unmet]:
    if run.summary["scheduled_demands"]:
        got = "the last committed epoch still has a flow"
        yield Unmet("a demand that is not admitted has no slots", got, ("withdraw", "install", "commit"))


_LOSSES = (
    "drop type=register duration=0.8",
    "drop type=decision duration=3",
    "drop type=install duration=4",
    "drop type=commit duration=5",
    "drop type=control probability=0.3 duration=6",
    "duplicate type=control",
)
_NOT_DEVICES: tuple[Role, ...] = ("controller", "node")

CHECKS = (
    Check("register", "nodes register and send heartbeats", 3, (_registered,)),
    Check("serve", "a demand is admitted, and gets its pairs", 14, (_served("ab"),), (_demand("ab"),)),
    Check(
        "outcomes",
        "the two ends' outcomes agree, in X and in Z",
        41,
        (_correlated("x"), _correlated("z")),
        tuple(_demand(basis.lower(), fidelity=0.75, rate=2, basis=basis) for basis in "XZ"),
        roles=("node", "device"),
    ),
    Check(
        "refuse",
        "a demand for a fidelity that no link gives is rejected",
        5,
        (_decided("greedy", "rejected"), _nothing_scheduled),
        (_demand("greedy", fidelity=0.99),),
        roles=_NOT_DEVICES,
    ),
    Check(
        "withdraw",
        "a demand that has all its pairs is completed, and gives its slots back",
        12,
        (_decided("three", "completed"), _nothing_scheduled),
        (_demand("three", pairs=3),),
    ),
    Check(
        "lost-messages",
        "control messages are lost for 6 s, and all the others come twice",
        20,
        (_served("ab", 4),),
        (_demand("ab"),),
        _LOSSES,
        roles=_NOT_DEVICES,
    ),
    Check(
        "cut",
        "a fibre is cut at 3 s, and mended at 6 s",
        20,
        (_served("ab", 3),),
        (_demand("ab"),),
        ("cut link=A,R at=3 duration=3",),
    ),
    Check(
        "node-restart",
        "the nodes are killed one after another, and each comes back knowing nothing",
        24,
        (_served("ab", 3),),
        (_demand("ab"),),
        tuple(f"kill node={node} at={3 + 3 * place} duration=0.3" for place, node in enumerate(NODES)),
    ),
    Check(
        "restart",
        "the controller is killed at 4 s, and a second demand is made after it is back",
        22,
        (_served("ab", 4), _served("later", 4)),
        (_demand("ab"), _demand("later", start=7)),
        ("kill node=controller at=4 duration=1",),
        roles=_NOT_DEVICES,
    ),
)
