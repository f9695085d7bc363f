"""The SDK's requests for pairs, served from a session.

In NetQASM one end creates a pair and the other receives it, while a session's pairs are the same for both. So the ends
go through its pairs one at a time, and say for each what it is for:

    the creator:  sends a `_Create`, with what the other end is to do with its half
    both ends:    wait for the pair, and send a `_Taken`
    both ends:    read the other's messages up to its `_Taken`

After that both halves exist, and both ends report the same duration and fidelity, so they agree on whether to try
again. If both ends create at once, the pair goes to the role whose name sorts first, and the other asks again. A half
that comes before the application has asked for it waits in the node's memory.

With adaptive windows, several pairs that must come in time or still be good are one packet. The receiver then has to
hear the `_Create` before it asks for anything, and answers one that names a packet with a `_Ready`. Both take the
packet, and go through its pairs as above.
"""

import asyncio
import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Protocol

import msgspec
from netqasm.logging.glob import get_netqasm_logger
from netqasm.qlink_compat import Basis, BellState, LinkLayerOKTypeK, LinkLayerOKTypeM, RandomBasis, ReturnType
from netqasm.sdk.build_epr import EprMeasBasis, rotation_to_basis
from netqasm.sdk.build_nv import NVEprCompiler
from netqasm.sdk.qubit import QubitMeasureAxes

from qnet.api.qubit import Qubit
from qnet.api.session import Session
from qnet.errors import DemandError, SessionError

from .gates import measure_rotated
from .host import Host

_RANDOM_BASES = {
    RandomBasis.XZ: (Basis.X, Basis.Z),
    RandomBasis.XYZ: (Basis.X, Basis.Y, Basis.Z),
    RandomBasis.CHSH: (Basis.ZPLUSX, Basis.ZMINUSX),
}
_DIRECTIONS = {
    Basis.X: (1, 0, 0),
    Basis.Y: (0, 1, 0),
    Basis.Z: (0, 0, 1),
    Basis.ZPLUSX: (1, 0, 1),
    Basis.ZMINUSX: (-1, 0, 1),
}
_MICROSECONDS = 1e6  # in a second; the SDK's durations are in these


class Measurement(msgspec.Struct, omit_defaults=True):
    """How one end measures its half at once."""

    rotations: tuple[int, int, int] = (0, 0, 0)  # The angles before a measurement in Z, in units of π/16.
    axes: int = 0  # The axes of those, as the SDK numbers them.
    random: int = 0  # The set of bases to draw from instead, as the SDK numbers them.


class _Packet(msgspec.Struct):
    size: int
    window: float | None
    fidelity: float | None


class _Ready(msgspec.Struct, tag="ready"):
    pass


class _Create(msgspec.Struct, tag="create", omit_defaults=True):
    measure: Measurement | None = None  # What the receiver does; None if it keeps its half.
    prepares: bool = False  # Whether the creator measures its half to prepare the other.
    packet: _Packet | None = None  # The packet that this pair is the first of.


class _Taken(msgspec.Struct, tag="taken", omit_defaults=True):
    duration: float  # Seconds since this end's request began.
    fidelity: float  # The lowest that this end expects of the request's pairs now.
    psi_plus: bool = False  # Whether this end, if it is the receiver, turns the pair into Ψ+.


class Memory(Protocol):
    """Where a request's halves and results go."""

    qubits: dict[int, Qubit]  # by virtual address

    def store_result(self, request: "PairRequest", result: Any) -> None:
        """Write the link layer's answer for the request's next pair."""


@dataclass(eq=False)
class PairRequest:
    """One `create_epr` or `recv_epr` instruction."""

    memory: Memory
    results: int  # the address of the array for its results
    creates: bool
    number: int
    addresses: list[int] | None  # of the qubits for its halves; None if this end measures them
    began: float
    local: Measurement | None = None  # a creator's own
    remote: Measurement | None = None
    max_time: float = 0.0  # seconds for each pair; 0 for no limit
    min_fidelity: int | None = None  # the SDK's min_fidelity_all_at_end, in percent
    psi_plus: bool = False  # the receiver wants Ψ+
    served: int = 0
    fidelity: float = 1.0  # the lowest of its pairs' when the latest came
    halves: list[tuple[Qubit, float]] = field(default_factory=list)  # each with the time at which it came

    @property
    def has_room(self) -> bool:
        return self.addresses is None or self.addresses[self.served] not in self.memory.qubits

    @property
    def is_too_noisy(self) -> bool:
        return self.min_fidelity is not None and self.fidelity < self.min_fidelity / 100 - 1e-9


@dataclass
class _Pair:
    half: Qubit
    number: int  # in the session
    created_here: bool
    came: float
    duration: float
    fidelity: float
    psi_plus: bool = False  # it is in that state, and not in Φ+
    outcome: int | None = None  # if this end has measured its half
    basis: Any = Basis.Z


class EprLink:
    """One EPR socket's end. Only `_exchange` and what it calls run in the event loop."""

    def __init__(self, host: Host, session: Session, socket_id: int) -> None:
        self._host, self.session, self._socket_id = host, session, socket_id
        self._creates: deque[PairRequest] = deque()
        self._receives: deque[PairRequest] = deque()
        self._early: deque[_Pair] = deque()  # that the peer has created, and this end has not yet asked for
        self._task: asyncio.Task[_Pair] | None = None
        self._count = 0
        self._packet: deque[tuple[Qubit, float]] = deque()  # the rest of its halves, with the time at which they came
        self._serves_packets = host.node.network._info.settings.provision == "adaptive"
        self._warned = False

    def put(self, request: PairRequest) -> None:
        (self._creates if request.creates else self._receives).append(request)

    def withdraw(self, memory: Memory) -> None:
        """Forget the requests of a subroutine that has failed."""
        self._creates = deque(request for request in self._creates if request.memory is not memory)
        self._receives = deque(request for request in self._receives if request.memory is not memory)

    @property
    def is_busy(self) -> bool:
        return self._task is not None

    def has_news(self) -> bool:
        return self._task is not None and self._task.done()

    def step(self) -> bool:
        if self._task and self._task.done():
            task, self._task = self._task, None
            try:
                pair = task.result()
            except Exception:
                for failed in (*self._creates, *self._receives):
                    failed.served = failed.number
                self._creates.clear()
                self._receives.clear()
                raise
            if not pair.created_here:
                self._early.append(pair)
            elif self._creates:
                self._deliver(self._creates, pair)
            return True
        receive = self._receives[0] if self._receives and self._receives[0].has_room else None
        if receive and self._early:
            self._deliver(self._receives, self._early.popleft())
            return True
        request = self._creates[0] if self._creates and self._creates[0].has_room else receive
        if request and not self._task:
            self._begin(request)
            return True
        return False

    def is_offered(self) -> bool:
        if self._task or not self.session.pending_messages or self.session._peer_closing:
            return False
        node = self._host.node
        reserved = sum(link.is_busy for link in self._host.links.values())
        used = len(node._qubits.active) - len(self._host.abandoned) + reserved
        return used < node.network.topology.node[node.name].application_qubits

    def accept(self) -> None:
        self._begin(None)

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    def _begin(self, request: PairRequest | None) -> None:
        def start() -> asyncio.Task[_Pair]:
            task = asyncio.create_task(self._exchange(request))
            task.add_done_callback(lambda _: self._host.node.network._connection.wake_waiters())
            return task

        self._host.make_room(math.inf if self._serves_packets else 1)  # the peer may ask for a packet
        self._task = self._host.call_soon(start)

    async def _exchange(self, request: PairRequest | None) -> _Pair:
        session, node = self.session, self._host.node
        creates = request is not None and request.creates
        create, packet = None, None
        if request and creates:
            packet, prepares = self._packet_for(request), bool(request.local and not request.remote)
            await session.send(msgspec.to_builtins(_Create(request.remote, prepares, packet)))
        if packet or (self._serves_packets and not creates):
            answer = msgspec.convert(await session.recv(), _Create | _Ready)
            if isinstance(answer, _Create):
                create, packet = answer, None if creates else answer.packet  # ends that both create take single pairs
            if packet and not creates:
                await session.send(msgspec.to_builtins(_Ready()))
        half, came = await self._next_half(packet)
        ours = _Taken(max(0.0, came - request.began) if request else 0.0, self._lowest_fidelity(request, half, came))
        receive = self._receives[0] if self._receives and not self._early else None  # the one that would get it
        ours.psi_plus = receive is not None and receive.psi_plus and receive.addresses is not None
        await session.send(msgspec.to_builtins(ours))
        while isinstance(theirs := msgspec.convert(await session.recv(), _Create | _Taken), _Create):
            create = theirs
        if not (creates or create):
            raise SessionError(f"{node.role} and {session.peer} both receive on {session.name}; one has to create")
        creates = creates and (create is None or node.role < session.peer)
        duration = ours.duration if creates else theirs.duration
        pair = _Pair(half, self._count, creates, came, duration, min(ours.fidelity, theirs.fidelity))
        self._count += 1
        pair.psi_plus = theirs.psi_plus if creates else ours.psi_plus
        if pair.psi_plus and not creates:  # the SDK's own correction would act on qubit 0, wherever the half is
            await half.x()
        if measurement := request.local if request and creates else create and create.measure:
            pair.outcome, pair.basis = await self._measure(half, measurement)
        if request and creates and request.local and not request.remote:
            await session.send("prepared")
        elif create and not creates and create.prepares:  # until then, get_qubit_state would show a mixed state
            await session.recv()
        return pair

    def _packet_for(self, request: PairRequest) -> _Packet | None:
        node, size = self._host.node, request.number
        ends = (node.network.topology.node[name] for name in (node.name, self.session.peer_node))
        at_once = request.local is None and len(set(request.addresses or ())) == size > 1
        if not (self._serves_packets and at_once and not request.served and not self._packet):
            return None
        if not (request.max_time or request.min_fidelity) or any(end.application_qubits < size for end in ends):
            return None
        least = max((request.min_fidelity or 0) / 100, self.session._opening.fidelity or node._settings.fidelity)
        return _Packet(size, request.max_time * size or None, least)

    async def _next_half(self, packet: _Packet | None) -> tuple[Qubit, float]:
        node = self._host.node
        if packet:
            try:
                halves = await self.session.packet(packet.size, window=packet.window, fidelity=packet.fidelity)
                self._packet += [(half, node.now) for half in halves]
            except DemandError as error:  # both ends hear of it
                if not self._warned:
                    self._warned = True
                    get_netqasm_logger().warning(f"{node.role} takes its pairs singly, as packets are refused: {error}")
        return self._packet.popleft() if self._packet else (await self.session.pair(), node.now)

    def _lowest_fidelity(self, request: PairRequest | None, half: Qubit, half_came: float) -> float:
        """Each stored pair is taken as a Werner state that decays with the coherence times of both nodes."""
        node = self._host.node
        ends = (node.network.topology.node[name].hardware for name in (node.name, self.session.peer_node))
        decay = sum(1 / min(end.storage_t1 or math.inf, end.storage_t2 or math.inf) for end in ends)
        return min(
            0.25 + ((qubit.goodness or 0.25) - 0.25) * math.exp(-decay * (node.now - came) * qubit.active)
            for qubit, came in (*(request.halves if request else ()), (half, half_came))
        )

    async def _measure(self, half: Qubit, measurement: Measurement) -> tuple[int, Any]:
        if bases := _RANDOM_BASES.get(RandomBasis(measurement.random)):
            basis = self._host.random.choice(bases)
            return await half.measure(_DIRECTIONS[basis]), basis
        axes = QubitMeasureAxes(measurement.axes)
        named = rotation_to_basis(measurement.rotations, axes) or EprMeasBasis.Z
        outcome = await measure_rotated(half, axes.name, [n * math.pi / 16 for n in measurement.rotations], keep=False)
        return outcome, Basis[named.name[-1]]

    def _deliver(self, requests: deque[PairRequest], pair: _Pair) -> None:
        request, peer = requests[0], self.session.peer
        if (pair.outcome is None) != (request.addresses is not None):
            theirs, ours = ("keep", "measure") if pair.outcome is None else ("measure", "keep")
            raise SessionError(f"{peer} creates a pair to {theirs}, but {self._host.node.role} calls recv_{ours}")
        request.fidelity = pair.fidelity
        self._host.make_room(math.inf)
        shared = {
            "directionality_flag": int(not request.creates),
            "sequence_number": pair.number,
            "purpose_id": self._socket_id,
            "remote_node_id": self._host.roles.index(peer),
            "goodness": self._reported_duration(request, pair),
            "bell_state": BellState.PSI_PLUS if pair.psi_plus else BellState.PHI_PLUS,
        }
        if request.addresses is None:
            result = LinkLayerOKTypeM(ReturnType.OK_M, 0, pair.outcome, pair.basis, **shared)
        else:
            if request.psi_plus and not pair.psi_plus:  # it came before this end had said what it expects
                self._host.call(pair.half.x)
                shared["bell_state"] = BellState.PSI_PLUS
            address = request.addresses[request.served]
            request.memory.qubits[address] = pair.half
            time = round(pair.came * _MICROSECONDS)
            result = LinkLayerOKTypeK(logical_qubit_id=address, goodness_time=time, **shared)
        if request.min_fidelity is not None:
            request.halves.append((pair.half, pair.came))
        request.memory.store_result(request, result)
        request.served += 1
        if request.served == request.number:
            requests.popleft()
        come = request.served + len(self._packet)
        if request.max_time and pair.duration > request.max_time * come and not self._warned:
            self._warned = True
            get_netqasm_logger().warning(
                f"max_time is {request.max_time:g} s, but pairs with {peer} took {pair.duration / come:.3g} s"
                " each; qnet waits for them all the same"
            )

    @staticmethod
    def _reported_duration(request: PairRequest, pair: _Pair) -> int:
        """The SDK checks a fidelity by a time limit that suits one device. So that check gets qnet's own verdict."""
        duration = round(pair.duration * _MICROSECONDS)
        if request.min_fidelity is None:
            return duration
        limit: int = NVEprCompiler.get_max_time_for_fidelity(request.min_fidelity)
        return max(duration, limit) if request.is_too_noisy else min(duration, limit - 1)
