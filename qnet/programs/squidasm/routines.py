"""What scripts import from `squidasm.util.routines`.

Each sends the same messages as SquidASM's, since a program may use a routine at one end and its own code at the other.
"""

from collections.abc import Generator
from functools import partial
from typing import Any

from .program import ProgramContext

__all__ = [
    "create_ghz", "distributed_CNOT_control", "distributed_CNOT_target", "distributed_CPhase_control",
    "distributed_CPhase_target", "measXY", "recv_float", "recv_int", "recv_remote_state_preparation",
    "remote_state_preparation", "send_float", "send_int", "teleport_recv", "teleport_send",
]  # fmt: skip

Routine = Generator[None, None, Any]


def measXY(q: Any, angle: float) -> Any:
    """Turn by the angle about Z, and measure in X."""
    q.rot_Z(angle=angle)
    q.H()
    return q.measure()


def remote_state_preparation(epr_socket: Any, theta: float) -> Any:
    """The peer is left with Rz(theta + m·π)|+⟩, where m is the outcome that this returns."""
    return measXY(epr_socket.create_keep()[0], theta)


def recv_remote_state_preparation(epr_socket: Any) -> Any:
    return epr_socket.recv_keep()[0]


def send_int(socket: Any, outcome: int) -> None:
    socket.send_int(outcome)


def send_float(socket: Any, phi: float) -> None:
    socket.send_float(phi)


def recv_int(socket: Any) -> Routine:
    return (yield from socket.recv_int())


def recv_float(socket: Any) -> Routine:
    return (yield from socket.recv_float())


def teleport_send(q: Any, context: ProgramContext, peer_name: str) -> Routine:
    (half,) = context.epr_sockets[peer_name].create_keep()
    q.cnot(half)
    q.H()
    outcomes = q.measure(), half.measure()
    yield from context.connection.flush()
    context.csockets[peer_name].send(",".join(str(int(outcome)) for outcome in outcomes))


def teleport_recv(context: ProgramContext, peer_name: str) -> Routine:
    half = yield from _receive_half(context, peer_name)
    z, x = map(int, (yield from context.csockets[peer_name].recv()).split(","))
    for is_needed, gate in ((x, half.X), (z, half.Z)):
        if is_needed:
            gate()
    yield from context.connection.flush()
    return half


def _receive_half(context: ProgramContext, peer_name: str) -> Routine:
    (half,) = context.epr_sockets[peer_name].recv_keep()
    yield from context.connection.flush()
    return half


def _measure_and_tell(qubit: Any, context: ProgramContext, peer_name: str) -> Routine:
    outcome = qubit.measure()
    yield from context.connection.flush()
    context.csockets[peer_name].send_int(int(outcome))


def distributed_CNOT_control(context: ProgramContext, peer_name: str, ctrl_qubit: Any) -> Routine:
    """Copy the control's bit to the peer's half, and undo the phase that the peer's measurement of it leaves."""
    (half,) = context.epr_sockets[peer_name].create_keep()
    ctrl_qubit.cnot(half)
    yield from _measure_and_tell(half, context, peer_name)
    if (yield from context.csockets[peer_name].recv_int()):
        ctrl_qubit.Z()
    yield from context.connection.flush()


def _controlled_from_afar(gate: str, context: ProgramContext, peer_name: str, target_qubit: Any) -> Routine:
    copy = yield from _receive_half(context, peer_name)
    if (yield from context.csockets[peer_name].recv_int()):
        copy.X()
    getattr(copy, gate)(target_qubit)
    copy.H()
    yield from _measure_and_tell(copy, context, peer_name)


distributed_CPhase_control = distributed_CNOT_control
distributed_CNOT_target = partial(_controlled_from_afar, "cnot")
distributed_CPhase_target = partial(_controlled_from_afar, "cphase")


def create_ghz(
    connection: Any,
    down_epr_socket: Any = None,
    up_epr_socket: Any = None,
    down_socket: Any = None,
    up_socket: Any = None,
    do_corrections: bool = False,
) -> Routine:
    """One node's part in a GHZ state along a line. The first has only a way up, and the last only a way down.

    Returns its qubit, and a bit that says whether the nodes further up must flip theirs, unless they have done so.
    """
    if not (down_epr_socket or up_epr_socket):
        raise TypeError("create_ghz needs down_epr_socket, up_epr_socket or both")
    halves, flip = [], 0
    if down_epr_socket:
        down_socket.send("")  # it is ready for its pair
        halves += down_epr_socket.recv_keep()
    if up_epr_socket:
        yield from up_socket.recv()
        halves += up_epr_socket.create_keep()
    if len(halves) == 2:
        halves[0].cnot(halves[1])
        flip = halves[1].measure()
    yield from connection.flush()
    if not do_corrections:
        return halves[0], int(flip)
    flipped = (yield from down_socket.recv_int()) if down_epr_socket else 0
    if flipped:
        halves[0].X()
    if up_epr_socket:
        up_socket.send_int(flipped ^ int(flip))
    yield from connection.flush()
    return halves[0], 0
