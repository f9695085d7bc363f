"""A node's hardware, such as an NV centre or an ion trap, emulated by sampling Pauli frames.

Every operation is a Clifford gate or a Pauli measurement, so two hidden bits per qubit are exact for Pauli noise, and
no process needs the network's state. Physics follows the times in the operations, never the process's.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import exp, log
from random import Random
from typing import ClassVar, Literal, Protocol

from qnet.model import Capability, NodeHardware
from qnet.model.hardware import LIFETIMES
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Distilled, Entangled, Moved, Readout, Released, Swapped
from qnet.wire.messages import Condition
from qnet.wire.parts import Step
from qnet.wire.timing import NEVER, SECOND

from .memory import Memory
from .pauli import READS, ROTATED, TWIRLS, X, Y, Z, shared_choice
from .station import Heralding, draw

_PAULIS = {"I": 0, "X": X, "Y": Y, "Z": Z}


class InstanceLabel(Protocol):
    """Names the instance that an operation belongs to, for the trace."""

    demand: str
    pair: int
    epoch: int
    late: bool
    interval: tuple[int, int] | None  # when it begins and ends, in nanoseconds; None if it has slots of its own


class EmulatedDevice:
    """The built-in hardware of one node. A `device` plug-in may subclass it.

    A subclass draws from `random`, so that a run can be replayed, and adds its noise with `apply`. It names its own
    faults in FAULTS, each with its parameters and their defaults, and finds those in force in `faults`.
    """

    FAULTS: ClassVar[Mapping[str, Mapping[str, float | str]]] = {}
    """The faults that this device defines: for each name, its parameters and their defaults."""

    def __init__(self, config: NodeConfig, outbox: Outbox, boot: int) -> None:
        node = config.node
        self._name, self._nominal, self._seed, self._outbox = node.name, node.hardware, config.seed, outbox
        self._slot, self._slot_ns = config.timing.slot / SECOND, config.timing.slot
        self.random = Random(f"{config.seed}|{boot}|{node.name}")
        """The node's seeded random numbers."""
        self.memory = Memory(node, self.random)
        """The node's qubits, and the errors that they have gathered."""
        self._stations = {link.other(node.name): Heralding(link, node.name, config.seed) for link in config.links}
        self._calibration = node.calibration.in_slots(self._slot) if node.calibration else None
        self._drift_time = node.calibration and node.calibration.drift_time
        self._take_on(config.condition)

    def set_condition(self, condition: Condition) -> None:
        """Faults act here, on the hardware. The layers above find out by measuring."""
        self._take_on(condition)

    def _take_on(self, condition: Condition) -> None:
        """`__init__` calls this and not `set_condition`, whose override may need attributes that are not set yet."""
        self.faults = {
            fault.name: {**self.FAULTS.get(fault.name, {}), **dict(fault.parameters)}
            for fault in condition.device_faults
        }
        self.hardware = _degraded(self._nominal, condition)
        self.memory.set_decay(self.hardware)
        self._skew = condition.skew
        for station in self._stations.values():
            station.degrade()
        for peer, fidelity, rate in condition.fibres:
            self._stations[peer].degrade(fidelity, rate)

    def apply(self, qubit: str, pauli: Literal["I", "X", "Y", "Z"]) -> None:
        """Apply a Pauli error to a qubit, unless it is empty."""
        self.memory.apply(qubit, _PAULIS[pauli])

    def inspect(self) -> NodeHardware:
        """The node's memory and gates as they are now. The controller plans with the answer."""
        return self.hardware

    def clock(self, now: int) -> int:
        """What the node's clock reads at the true time `now`. Both are nanoseconds."""
        return now + self._skew

    def probe(self, peer: str) -> tuple[Capability, ...]:
        """The capabilities that the link to `peer` has now. A cut fibre has none."""
        return self._stations[peer].capabilities

    def calibrating(self, start: int, end: int) -> bool:
        """Whether the node calibrates in any slot from `start` up to but not including `end`."""
        if self._calibration is None:
            return False
        period, first, length = self._calibration
        phase = (start - first) % period
        return phase < length or phase + end - start > period

    def entangle(self, instance: InstanceLabel, step: Step, setting: int) -> bool:
        """Attempt a link, move the half if it heralds, and return whether it did.

        With an `instance.interval`, this is called when the attempts have ended.
        """
        station, pair, interval = self._stations[step.peer], instance.pair, instance.interval
        slot, each, chosen, memory = pair + step.start, station.attempt_time, station.settings[setting], self.memory
        luck, bits, error, herald = draw(station.key, instance.demand, slot, step.op)
        attempts = chosen.fixed or 1 + int(log(luck) / chosen.log_miss)  # until the herald, if nothing stops them

        if interval:
            since, until = interval
            start, slot, end = (
                since / SECOND + station.preparation_time,
                since // self._slot_ns,
                -(-until // self._slot_ns),
            )
            heralded = (round((station.preparation_time + attempts * each) * SECOND) or 1) <= until - since
            if not heralded:
                attempts = max(0, int(((until - since) / SECOND - station.preparation_time) / each))
            if memory.disturbed:
                memory.end_attempts(start, start + attempts * each, each)
        else:
            start, end = slot * self._slot + station.preparation_time, pair + step.end
            window = (end - slot) * self._slot - station.preparation_time
            if station.certain and chosen.rate:
                mean = 1 / chosen.rate
                attempts, heralded = int(luck * (window if window < mean else mean) / each), True
                if attempts < 1:
                    attempts = 1
            elif not (heralded := attempts <= (limit := int((window - step.move_time) / each + 1e-9))):
                attempts = limit if limit > 0 else 0
            if memory.disturbed:
                memory.attempts(start, attempts, each)

        if heralded:
            frame, time, (comm, held) = bits & 3, start + attempts * each, step.qubits
            if station.adds_error and error >= chosen.flawless:
                frame ^= 1 + (bits >> 2) % 3
            if held != comm and (move_error := self.hardware.move_error) and self.random.random() < move_error:
                frame ^= self.random.getrandbits(2)
            if self._drift_time and self.random.random() > self._in_tune(time):
                frame ^= self.random.getrandbits(2)
            memory.put(held, frame, time)
        # Events are made without keywords, which are slow.
        event = Entangled(
            instance.demand,
            pair,
            instance.epoch,
            step.op,
            slot,
            end,
            step.qubits,
            step.peer,
            chosen.fidelity,
            attempts,
            herald if heralded else None,
            instance.late,
            interval,
        )
        self._outbox.record(event)
        return heralded

    def time_to_herald(self, instance: InstanceLabel, step: Step, setting: int) -> int | None:
        """The nanoseconds of attempts after which the station heralds, or None for never. The node is not told."""
        station = self._stations[step.peer]
        chosen, luck = (
            station.settings[setting],
            draw(station.key, instance.demand, instance.pair + step.start, step.op)[0],
        )
        attempts = chosen.fixed or 1 + int(log(luck) / chosen.log_miss)
        after = round((station.preparation_time + attempts * station.attempt_time) * SECOND) or 1
        return after if after < NEVER else None

    def begin_attempts(self, instance: InstanceLabel, step: Step) -> None:
        """Attempts begin, and disturb the qubits that the node stores. `entangle` ends them."""
        if instance.interval and self.memory.disturbed:
            station = self._stations[step.peer]
            start, end = instance.interval[0] / SECOND + station.preparation_time, instance.interval[1] / SECOND
            self.memory.attempts(start, max(0, round((end - start) / station.attempt_time)), station.attempt_time)

    def swap(self, instance: InstanceLabel, step: Step) -> int | None:
        """Swap the step's two qubits. Return the two measured bits, or None if the swap failed."""
        first, second = step.qubits
        pair, interval = instance.pair, instance.interval
        time = self._begins(instance, pair + step.start)
        control, target = self._cnot(self.memory.take(first, time), self.memory.take(second, time))
        failed = self.hardware.swap_success < 1 and self.random.random() >= self.hardware.swap_success
        bits = 0 if failed else self._read(target & X) | self._read(control >> 1) << 1
        slot, end = self._slots_of(interval) if interval else (pair + step.start, pair + step.end)
        self._outbox.record(
            Swapped(
                instance.demand,
                pair,
                instance.epoch,
                step.op,
                slot,
                end,
                step.qubits,
                bits,
                instance.late,
                interval,
                failed,
            )
        )
        return None if failed else bits

    def distill(self, instance: InstanceLabel, step: Step) -> int:
        """Do this node's half of a distillation, and return the measured bit."""
        time = self._begins(instance, instance.pair + step.start)
        kept, measured = (self.memory.take(qubit, time) for qubit in step.qubits)
        if step.method == "dejmps":
            kept, measured = self._cnot(ROTATED[kept], ROTATED[measured])
        else:
            kept, measured = self._cnot(kept, measured)
            kept = TWIRLS[shared_choice(self._seed, "twirl", instance.demand, instance.pair, step.op)][kept]
        self.memory.put(step.qubits[0], kept, time)
        bit = self._read(measured & X)
        pair, interval = instance.pair, instance.interval
        slot, end = self._slots_of(interval) if interval else (pair + step.start, pair + step.end)
        self._outbox.record(
            Distilled(
                instance.demand, pair, instance.epoch, step.op, slot, end, step.qubits, bit, instance.late, interval
            )
        )
        return bit

    def move(self, instance: InstanceLabel, qubit: str, target: str) -> None:
        """Move a half to a storage qubit, where it waits for the rest of its packet."""
        assert instance.interval
        time = instance.interval[0] / SECOND
        frame = self.memory.take(qubit, time)
        if self.hardware.move_error and self.random.random() < self.hardware.move_error:
            frame ^= self.random.getrandbits(2)
        self.memory.put(target, frame, time)
        self._outbox.record(Moved(instance.demand, instance.pair, (qubit, target), instance.interval))

    def measure_directly(self, instance: InstanceLabel, qubit: str, basis: str, slot: int) -> int:
        """Measure this end's qubit of a pair in the slot in which it is ready, and return the outcome."""
        frame = self.memory.take(qubit, self._begins(instance, slot))
        self._outbox.record(Readout(instance.demand, instance.pair, qubit, frame, False, _start_of(instance)))
        return self._read(READS[basis][frame])

    def keep(self, instance: InstanceLabel, qubit: str, slot: int) -> None:
        """Leave this end's qubit of a finished pair in memory, for the application."""
        frame = self.memory.take(qubit, self._begins(instance, slot))
        self.memory.put(qubit, frame, self._begins(instance, slot))
        self._outbox.record(Readout(instance.demand, instance.pair, qubit, frame, kept=True, at=_start_of(instance)))

    def measure_kept(self, instance: InstanceLabel, qubit: str, basis: str, time: int) -> int:
        """Measure a kept qubit at a time in nanoseconds, free it, and return the outcome."""
        outcome = self._read(READS[basis][self.memory.take(qubit, time / SECOND)])
        self.release(instance, (qubit,))
        return outcome

    def release(self, instance: InstanceLabel, qubits: Iterable[str]) -> None:
        """Discard what these qubits hold."""
        qubits = tuple(qubits)
        for qubit in qubits:
            self.memory.clear(qubit)
        self._outbox.record(Released(instance.demand, instance.pair, qubits))

    def _begins(self, instance: InstanceLabel, slot: int) -> float:
        """The time in seconds at which an operation begins: with its interval, or else with this slot."""
        return instance.interval[0] / SECOND if instance.interval else slot * self._slot

    def _slots_of(self, interval: tuple[int, int]) -> tuple[int, int]:
        """The first slot that an interval touches, and the one after its last."""
        return interval[0] // self._slot_ns, -(-interval[1] // self._slot_ns)

    def _in_tune(self, time: float) -> float:
        """The chance that drift since the last calibration spares a pair that heralds at this time."""
        assert self._calibration
        assert self._drift_time
        period, first, length = self._calibration
        return exp(-((time / self._slot - first - length) % period) * self._slot / self._drift_time)

    def _cnot(self, control: int, target: int) -> tuple[int, int]:
        control, target = control ^ (target & Z), target ^ (control & X)
        if error := self.hardware.gate_error:
            struck = self.random.random() < error
            if struck:
                control ^= self.random.getrandbits(2)
            if self.random.random() < error if self.hardware.gate_noise == "independent" else struck:
                target ^= self.random.getrandbits(2)
        return control, target

    def _read(self, bit: int) -> int:
        error = self.hardware.readout_error_1 if bit else self.hardware.readout_error_0
        return bit ^ (self.random.random() < error) if error else bit


def _degraded(hardware: NodeHardware, condition: Condition) -> NodeHardware:
    if condition.memory is None or condition.gates is None:
        return hardware
    changes = {key: value * condition.memory for key in LIFETIMES if (value := getattr(hardware, key))}
    if condition.gates != 1:
        changes |= {key: 1 - (1 - getattr(hardware, key)) * condition.gates for key in ("gate_error", "move_error")}
    return replace(hardware, **changes)


def _start_of(instance: InstanceLabel) -> int | None:
    return instance.interval[0] if instance.interval else None
