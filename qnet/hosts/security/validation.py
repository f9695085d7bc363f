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
from qnet.model.scenario import CONTROLLER
from qnet.wire import frames as f
from qnet.wire.codec import Send, Undecodable, decode
from qnet.wire.messages import PairRequest
from qnet.wire.program_messages import QubitRequest
from qnet.wire.rights import OF_NODES_ALONE, OF_THE_BUS, may_record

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


def may_send(sender: str, send: Send, tallies: Mapping[str, Tally], *, distributed: bool = False) -> bool:
    if send.type in OF_THE_BUS or not 0 <= send.after < _LONGEST_WAIT:
        return False
    if send.receiver:
        return True  # the receiver knows its sender, and checks it
    if send.type in OF_NODES_ALONE:
        return sender != CONTROLLER
    try:
        event = decode(send.type, send.body)
    except Undecodable:
        return False

    def is_end_of(demand: str) -> bool:
        return demand not in tallies or sender in (tallies[demand].terms.src, tallies[demand].terms.dst)

    return may_record(sender, event, is_end_of, distributed=distributed)
