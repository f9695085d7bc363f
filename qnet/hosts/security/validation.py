"""What the bus checks in the content of frames from other hosts.

The auditor believes any event, and the controller and the injector trust their input. So a frame from another host
is checked here first: whether its sender may send it, and whether its values are valid.
"""

from collections.abc import Mapping
from dataclasses import asdict

from qnet.auditing.tally import Tally
from qnet.errors import InputError
from qnet.files import parse_demand, parse_fault
from qnet.model import Topology
from qnet.model.demand import FINAL_STATUSES
from qnet.model.scenario import CONTROLLER
from qnet.wire import events as e
from qnet.wire import frames as f
from qnet.wire.codec import TYPES, Message, Send, Undecodable, decode
from qnet.wire.messages import PairRequest
from qnet.wire.program_messages import QubitRequest

_OF_NODES_ALONE = {
    name
    for name, cls in TYPES.items()
    if cls.__module__ == e.__name__ and cls.LAYER in ("physical", "network", "entanglement")
} | {e.Switched.TYPE}
_OF_THE_BUS = {name for name, cls in TYPES.items() if cls.LAYER == "run"}
_NOTICES_ABOUT_ITSELF = ("started", "clock", "clock_set_back")
_LONGEST_WAIT = 2**50  # nanoseconds; times must stay within what the trace can hold


def flaw_in(frame: f.FromClient, topology: Topology) -> str:
    """What is wrong with a client's demand or fault, by the rules for those in a file."""
    try:
        if isinstance(frame, f.Inject):
            parse_fault(frame.fault, topology)
        for send in frame.sends if isinstance(frame, f.Post) else ():
            request = decode(send.type, send.body)
            if isinstance(request, QubitRequest) and request.whole:
                return "a program on another host may only look at its own qubits"
            if isinstance(request, PairRequest):
                parse_demand(
                    {key: value for key, value in asdict(request.terms).items() if value is not None}, topology
                )
    except InputError as error:
        return str(error)
    except Undecodable as error:
        return f"its message is {error.args[0]}"
    return ""


def may_send(sender: str, send: Send, tallies: Mapping[str, Tally]) -> bool:
    if send.type in _OF_THE_BUS or not 0 <= send.after < _LONGEST_WAIT:
        return False
    if send.receiver:
        return True  # the receiver knows its sender, and checks it
    if send.type in _OF_NODES_ALONE:
        return sender != CONTROLLER
    try:
        event = decode(send.type, send.body)
    except Undecodable:
        return False
    return _of_controller(event) if sender == CONTROLLER else _of_node(sender, event, tallies)


def _of_controller(event: Message) -> bool:
    if isinstance(event, e.Noticed):
        return event.what not in _NOTICES_ABOUT_ITSELF
    return isinstance(event, e.Committed | e.StatusChanged | e.Discarded | e.PlanLate)


def _of_node(node: str, event: Message, tallies: Mapping[str, Tally]) -> bool:
    match event:
        case e.Demanded():
            return event.terms.src == node
        case e.StatusChanged():  # an end node can end its demand, but only the controller admits one
            tally = tallies.get(event.demand)
            return event.status in FINAL_STATUSES and (tally is None or node in (tally.terms.src, tally.terms.dst))
        case e.Noticed():
            return event.about[:1] in ((node,), (CONTROLLER,)) and not event.what.startswith("node_")
    return isinstance(event, e.Discarded)
