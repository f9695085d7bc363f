"""The node's application qubits: who owns each, and the noise that it suffers.

Their states are at the bus. Here each is a qubit of the device's memory, which adds up the time and the link attempts
that it is exposed to, as for a storage qubit. That goes to the bus with the next request, along with the gate's error.
"""

from qnet.model.scenario import BUS
from qnet.physics.memory import Memory
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.program_messages import AdoptHalf, Evolve, QubitReply, QubitRequest

from ..device import Device
from ..qubits import QubitTable


class Processor:
    """A *cell* is one application qubit of the node. Times are seconds."""

    def __init__(self, config: NodeConfig, device: Device, qubits: QubitTable, outbox: Outbox) -> None:
        self._name, self._device, self._qubits, self._outbox = config.node.name, device, qubits, outbox
        self._memory: Memory = getattr(device, "memory", None)  # type: ignore[assignment]
        self._cells: dict[tuple[str, str], str] = {}  # by application and its name for the qubit

    def shortage(self, count: int) -> str:
        """Why there is no room for that many more qubits, or nothing."""
        if count > 0 and self._memory is None:
            return f"the device of {self._name} has no `memory`, which a subclass of qnet.EmulatedDevice has"
        return self._qubits.shortage(count)

    def reserve(self, application: str) -> str:
        """Take a free cell; `shortage` says whether there is one."""
        made, cell = self._qubits.made, self._qubits.reserve(application)
        if self._qubits.made > made:
            self._memory.add_cell(cell)
        return cell

    def give_back(self, cell: str) -> None:
        self._memory.clear(cell)
        self._qubits.give_back(cell)

    def move_in(self, qubit: str, cell: str) -> None:
        """Move a pair's half out of the schedule's qubit. It stays a frame until it is handed over."""
        self._memory.exposure(cell)
        self._memory.move(qubit, cell)

    def hand_over(self, cell: str, half: AdoptHalf, time: float) -> None:
        """Make the half in a cell a program's qubit. `half.frame` comes with the correction, and gains the rest."""
        half.frame ^= self._memory.collect(cell, time)
        half.move_error, half.decay = self._device.inspect().move_error, self._memory.exposure(cell)
        self._cells[half.application, half.qubit] = cell
        self._outbox.send(BUS, half)

    def run(self, application: str, request: QubitRequest, start: float, end: float) -> None:
        """Called when the request ends. Its own qubits do not decay from its start, since its error stands for that."""
        keys = [(application, name) for name in request.qubits]
        unknown = [key for key in keys if key not in self._cells]
        if request.action == "allocate":  # names that it knows are from a request that was sent twice
            if reason := self.shortage(len(unknown)):
                self._outbox.send(application, QubitReply(request.call, error=reason))
                return
            for key in unknown:
                self._cells[key] = self.reserve(application)
                self._memory.exposure(self._cells[key])
                self._memory.put(self._cells[key], 0, end)
            self._outbox.send(BUS, Evolve(application, request, error=self._device.inspect().init_error))
        elif request.action == "free":
            self._release(application, [key[1] for key in keys if key not in unknown])
        elif not unknown:
            self._outbox.send(BUS, self._with_noise(application, request, start, end))
            if request.action == "measure" and not request.keep:
                self.give_back(self._cells.pop(keys[0]))
        elif request.call:
            reason = f"{self._name} has no qubit {unknown[0][1]} of this program"
            self._outbox.send(application, QubitReply(request.call, error=reason, lost=True))

    def application_gone(self, application: str) -> None:
        self._release(application, [name for owner, name in self._cells if owner == application])

    def _with_noise(self, application: str, request: QubitRequest, start: float, end: float) -> Evolve:
        hardware, memory, errors, decay = self._device.inspect(), self._memory, [], []
        for cell in (self._cells[application, name] for name in request.qubits):
            errors.append(memory.collect(cell, start))
            decay.append(memory.exposure(cell))
            memory.put(cell, 0, max(end, memory.since(cell)))
        evolve = Evolve(
            application,
            request,
            tuple(errors) if any(errors) else (),
            decay=tuple(decay) if any(map(any, decay)) else (),
        )
        if request.action == "measure":
            evolve.readout_errors = hardware.readout_error_0, hardware.readout_error_1
        elif request.action != "inspect":
            evolve.error = hardware.gate_error if len(decay) > 1 else hardware.single_qubit_gate_error
            evolve.joint = len(decay) > 1 and hardware.gate_noise == "joint"
        return evolve

    def _release(self, application: str, names: list[str]) -> None:
        for name in names:
            self.give_back(self._cells.pop((application, name)))
        if names:
            self._outbox.send(BUS, Evolve(application, QubitRequest("free", tuple(names))))
