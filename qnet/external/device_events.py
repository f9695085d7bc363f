"""For an outside device that only answers, qnet is the heralding station and records the physical events."""

from dataclasses import replace

from msgspec import structs

from qnet.model import NodeHardware
from qnet.model.scenario import BUS
from qnet.physics.device import EmulatedDevice
from qnet.physics.station import Heralding, draw
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Distilled, Entangled, Moved, Readout, Released, Swapped
from qnet.wire.messages import Condition
from qnet.wire.operations import AnyOperation, Attempt, Claim, Gate, MeasureKept, Move, OperationId, ReadOut, Release
from qnet.wire.timing import NEVER, nanoseconds

from .protocol import StationAnswer


class Stations:
    """A link's other end may be emulated. A noiseless emulated device of this node shows what that end is told."""

    def __init__(self, config: NodeConfig) -> None:
        noiseless = replace(config.node, hardware=NodeHardware(), calibration=None)
        self._outbox, self._slot = Outbox(), config.timing.slot
        self._device = EmulatedDevice(structs.replace(config, node=noiseless), self._outbox, 0)
        self._links = {link.other(noiseless.name): link for link in config.links}

    def set_condition(self, condition: Condition) -> None:
        self._device.set_condition(structs.replace(condition, memory=None, gates=None))
        self._closed = condition.closed

    def answer(self, attempt: Attempt) -> StationAnswer:
        step, link = attempt.step, self._links[attempt.step.peer]
        if step.peer in self._closed:
            return StationAnswer(None, 0)
        start, deadline = attempt.interval or ((attempt.pair + each) * self._slot for each in (step.start, step.end))
        if attempt.interval:
            herald = start + (self._device.time_to_herald(attempt, step, attempt.setting) or NEVER)
            if max(herald, attempt.time) + nanoseconds(step.move_time) >= deadline:
                return StationAnswer(None, 0)
            attempt = structs.replace(attempt, interval=(start, herald))
        heralded = self._device.entangle(attempt, step, attempt.setting)
        event = self._outbox.pending.pop()
        assert isinstance(event, Entangled)
        if not attempt.interval:
            herald = min(
                deadline, start + nanoseconds(link.hardware.preparation_time + event.attempts * link.attempt_time)
            )
        return (
            StationAnswer(herald, self._device.memory.take(step.qubits[1], 0)) if heralded else StationAnswer(None, 0)
        )


class DeviceEvents:
    def __init__(self, config: NodeConfig, outbox: Outbox) -> None:
        name, self._record, self._slot = config.node.name, outbox.record, config.timing.slot
        self._send = outbox.send
        self._shared = {link.b for link in config.links if link.station and link.a == name}  # this end claims for them
        self._claims: dict[OperationId, Claim] = {}
        self._stations = {link.other(name): Heralding(link, name, config.seed) for link in config.links}

    def submitted(self, operation: AnyOperation) -> None:
        """The events that do not depend on an answer."""
        demand, pair = operation.demand, operation.pair
        if isinstance(operation, ReadOut):
            at = operation.interval and operation.interval[0]
            self._record(Readout(demand, pair, operation.qubit, None, not operation.basis, at))
        elif isinstance(operation, Move) and operation.interval:
            self._record(Moved(demand, pair, (operation.qubit, operation.target), operation.interval))
        elif isinstance(operation, MeasureKept | Release):
            self.released(operation, operation.qubits if isinstance(operation, Release) else (operation.qubit,))

    def claim(self, attempt: Attempt, herald: int | None) -> None:
        """At a shared station, the link takes an analyser for its slots, or in a window until its herald."""
        step, name = attempt.step, (attempt.demand, attempt.pair, attempt.step.op)
        if step.peer in self._shared:
            start, end = attempt.interval or ((attempt.pair + each) * self._slot for each in (step.start, step.end))
            self._claims[name] = Claim(*name, step.peer, start, herald if attempt.interval and herald else end)
            self._send(BUS, self._claims[name])

    def attempted(self, attempt: Attempt, fidelity: float, until: int, *, heralded: bool) -> None:
        step, station = attempt.step, self._stations[attempt.step.peer]
        start = attempt.interval[0] if attempt.interval else (attempt.pair + step.start) * self._slot
        interval = attempt.interval and (start, min(max(start, until), attempt.interval[1]))
        claim = self._claims.pop((attempt.demand, attempt.pair, step.op), None)
        if claim and interval and interval[1] < claim.end:
            self._send(BUS, structs.replace(claim, end=interval[1], shortens=True))
        attempts = max(int(heralded), round(((until - start) / 1e9 - station.preparation_time) / station.attempt_time))
        # The number that names the pair is the one that an emulated device at the other end has.
        herald = draw(station.key, attempt.demand, attempt.pair + step.start, step.op)[3] if heralded else None
        common = self._common(attempt, interval)
        self._record(Entangled(*common, step.peer, fidelity, attempts, herald, attempt.late, interval))

    def gate_done(self, gate: Gate, bits: int | None) -> None:
        common = self._common(gate, gate.interval)
        if gate.step.kind == "swap":
            self._record(Swapped(*common, bits or 0, gate.late, gate.interval, failed=bits is None))
        else:
            self._record(Distilled(*common, bits or 0, gate.late, gate.interval))

    def released(self, operation: AnyOperation, qubits: tuple[str, ...]) -> None:
        self._record(Released(operation.demand, operation.pair, qubits))

    def _common(
        self, operation: Attempt | Gate, interval: tuple[int, int] | None
    ) -> tuple[str, int, int, int, int, int, tuple[str, str]]:
        step, pair = operation.step, operation.pair
        first, end = pair + step.start, pair + step.end
        if interval:
            first, end = interval[0] // self._slot, -(-interval[1] // self._slot)
        return operation.demand, pair, operation.epoch, step.op, first, end, step.qubits
