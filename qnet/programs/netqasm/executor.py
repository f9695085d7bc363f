"""Runs one connection's subroutines. The SDK's executor does the classical instructions, and this does the rest.

A subroutine is a generator, which yields whenever it waits for a pair.
"""

import math
import sys
from collections.abc import Generator
from enum import Enum
from typing import Any

from netqasm.backend.executor import Executor
from netqasm.backend.network_stack import OK_FIELDS_K
from netqasm.lang.encoding import RegisterName
from netqasm.lang.ir import BreakpointAction
from netqasm.lang.operand import Register
from netqasm.qlink_compat import LinkLayerCreate, RequestType, TimeUnit
from netqasm.sdk.shared_memory import SharedMemory

from qnet.api.qubit import Qubit
from qnet.errors import InputError, QubitError

from . import gates
from .host import Host
from .link_layer import EprLink, Measurement, PairRequest

Waiting = Generator[None, None, None]

_SECONDS = {TimeUnit.MICRO_SECONDS: 1e-6, TimeUnit.MILLI_SECONDS: 1e-3, TimeUnit.SECONDS: 1.0}
_PLAIN_GATES = {"x": Qubit.x, "y": Qubit.y, "z": Qubit.z, "h": Qubit.h, "s": Qubit.s, "t": Qubit.t}
_CONTROLLED_GATES = {"cnot": Qubit.cnot, "cphase": Qubit.cz}
_MEASUREMENT_AXES = {"meas_basis": "xyx", "meas_basis_yzy": "yzy", "meas_basis_zxz": "zxz"}
_ION_INSTRUCTIONS = ("init_all", "meas_all", "rot_x_all", "rot_y_all", "rot_z_all", "bichromatic")


class NodeExecutor(Executor):
    """`qubits` has the connection's qubits by their virtual address."""

    def __init__(self, host: Host, app_id: int, max_qubits: int) -> None:
        super().__init__(name=host.node.name)
        self._host, self._app_id, self._max_qubits = host, app_id, max_qubits
        self.shared_memory = SharedMemory()
        self.qubits: dict[int, Qubit] = {}
        self.links: dict[tuple[int, int], EprLink] = {}  # by the peer's node id and this end's socket id
        self.obstacles: dict[tuple[int, int], str] = {}  # why a socket has no link, by the same keys
        self.parameters: dict[int, Any] = {}  # what the SDK was asked for, by the address of the results
        self.shows_breakpoints = True
        self.instructions = 0  # how many have run
        self._requests: dict[PairRequest, EprLink] = {}  # of the current subroutine
        self._too_noisy: dict[int, PairRequest] = {}  # its requests whose last try missed their fidelity
        self._fresh: set[Qubit] = set()  # allocated, and not yet initialized or used
        self._measured: Qubit | None = None  # the latest
        self._instruction_handlers |= dict.fromkeys(_MEASUREMENT_AXES, self._measure_in_basis)
        self._instruction_handlers["breakpoint"] = self._breakpoint
        self.init_new_application(app_id, max_qubits)

    @property
    def awaited(self) -> list[EprLink]:
        return [link for request, link in self._requests.items() if request.served < request.number]

    def run(self, subroutine: Any) -> Waiting:
        subroutine.app_id = self._app_id
        try:
            yield from self.execute_subroutine(subroutine)
            while self.awaited:
                yield from self._do_wait()
            self._check_fidelity()
        finally:
            self.abandon_requests()

    def abandon_requests(self) -> None:
        for link in self.awaited:
            link.withdraw(self)
        self._requests.clear()
        self._too_noisy.clear()

    def qubit(self, address: int) -> Qubit:
        if address not in self.qubits:
            self._check_fidelity()
            raise QubitError(f"there is no qubit at address {address}; it was measured or freed, or never made")
        self._fresh.discard(self.qubits[address])
        return self.qubits[address]

    def store_result(self, request: PairRequest, result: Any) -> None:
        start = request.served * OK_FIELDS_K
        values = [value.value if isinstance(value, Enum) else value for value in result]
        self._app_arrays[self._app_id][request.results, start : start + OK_FIELDS_K] = values
        if request.is_too_noisy:
            self._too_noisy[request.results] = request

    # The SDK's executor calls what follows.

    def _new_shared_memory(self, app_id: int) -> None:
        self._shared_memories[app_id] = self.shared_memory  # the SDK's own table outlives a connection

    def _handle_command_exception(self, exc: Exception, prog_counter: int, traceback_str: str) -> None:
        raise exc

    def _execute_command(self, subroutine_id: int, command: Any) -> Waiting:
        if command.mnemonic in _ION_INSTRUCTIONS:
            raise InputError(f"qnet does not support the trapped-ion instruction {command.mnemonic}")
        while self._requests and self._needs_coming_half(command):
            yield from self._do_wait()
        self.instructions += 1
        yield from super()._execute_command(subroutine_id, command)

    def _needs_coming_half(self, command: Any) -> bool:
        """For a connection with one qubit, the SDK compiles no wait between a request and the use of its half."""
        if command.mnemonic in ("set", "load", "qalloc"):
            return False
        registers = [op for op in command.operands if isinstance(op, Register) and op.name == RegisterName.Q]
        missing = {self._get_register(self._app_id, register) for register in registers} - self.qubits.keys()
        return bool(missing) and any(missing.intersection((r.addresses or [])[r.served :]) for r in self._requests)

    def _do_wait(self) -> Waiting:
        waiting = [request for request in self._requests if request.served < request.number]
        if not waiting:
            raise InputError("the subroutine waits for an array's entries, but no request for pairs will fill them")
        if not any(request.has_room for request in waiting):
            raise QubitError(
                "the next pair is for a qubit that is still in use; "
                "a post_routine or a sequential context has to measure or free each half"
            )
        yield

    def _allocate_physical_qubit(self, subroutine_id: int, virtual_address: int) -> int:
        self._check_address(virtual_address)
        if virtual_address in self.qubits:
            raise QubitError(f"the qubit at address {virtual_address} is allocated already")
        self._host.make_room(math.inf)
        self.qubits[virtual_address] = self._host.call(self._host.node.qubit)
        self._fresh.add(self.qubits[virtual_address])
        return virtual_address

    def _free_physical_qubit(self, subroutine_id: int, address: int) -> Waiting:
        if (qubit := self.qubit(address)) is self._measured:
            self._host.call(qubit.free)
        else:  # as in NetSquid, it stays in the joint state until the node has another qubit in its place
            self._host.abandoned.append(qubit)
        del self.qubits[address]
        yield from ()

    def _do_single_qubit_instr(self, instr: Any, subroutine_id: int, address: int) -> None:
        is_fresh, qubit = self.qubits.get(address) in self._fresh, self.qubit(address)
        if instr.mnemonic == "k":
            self._host.call(lambda: qubit.apply(gates.K))
        elif instr.mnemonic != "init":
            self._host.call(lambda: _PLAIN_GATES[instr.mnemonic](qubit))
        elif not is_fresh:
            self._host.call(qubit.free)
            self.qubits[address] = self._host.call(self._host.node.qubit)

    def _do_single_qubit_rotation(self, instr: Any, subroutine_id: int, address: int, angle: float) -> None:
        qubit = self.qubit(address)
        self._host.call(lambda: gates.rotate(qubit, instr.mnemonic[-1], angle))

    def _do_controlled_qubit_rotation(
        self, instr: Any, subroutine_id: int, address1: int, address2: int, angle: float
    ) -> None:
        control, target = self.qubit(address1), self.qubit(address2)
        self._host.call(lambda: control.apply(gates.conditional_rotation(instr.mnemonic[-1], angle), target))

    def _do_two_qubit_instr(self, instr: Any, subroutine_id: int, address1: int, address2: int) -> None:
        if instr.mnemonic == "swp" and (address1 in self.qubits) != (address2 in self.qubits):
            # The NV compiler takes a gate between two memory qubits through qubit 0, whether that is in use or not.
            source, destination = (address1, address2) if address1 in self.qubits else (address2, address1)
            self.qubits[destination] = self.qubits.pop(source)
            return
        first, second = self.qubit(address1), self.qubit(address2)
        if instr.mnemonic in _CONTROLLED_GATES:
            self._host.call(lambda: _CONTROLLED_GATES[instr.mnemonic](first, second))
        else:
            self._host.call(lambda: first.apply(gates.SWAP, second))

    def _do_meas(self, subroutine_id: int, q_address: int) -> int:
        qubit = self._measured = self.qubit(q_address)
        return self._host.call(lambda: qubit.measure(keep=True))  # a `qfree` follows, unless it is in place

    def _measure_in_basis(self, subroutine_id: int, instr: Any) -> None:
        qubit, axes = self.qubit(self._get_register(self._app_id, instr.qreg)), _MEASUREMENT_AXES[instr.mnemonic]
        angles = [int(n.value) * math.pi / 2**instr.imm3.value for n in (instr.imm0, instr.imm1, instr.imm2)]
        outcome = self._host.call(lambda: gates.measure_rotated(qubit, axes, angles, keep=True))
        self._set_register(self._app_id, instr.creg, outcome)
        self._program_counters[subroutine_id] += 1

    def _breakpoint(self, subroutine_id: int, instr: Any) -> None:
        action, node = self.shows_breakpoints and BreakpointAction(instr.action.value), self._host.node
        if action == BreakpointAction.DUMP_GLOBAL_STATE:
            raise InputError("qnet does not support DUMP_GLOBAL_STATE; use get_qubit_state(qubit, reduced_dm=False)")
        for address in sorted(self.qubits) if action == BreakpointAction.DUMP_LOCAL_STATE else ():
            state = self._host.call(self.qubits[address].density_matrix).round(6).tolist()
            print(f"breakpoint of {node.role} at {node.now:g} s: qubit {address} is {state}", file=sys.stderr)
        self._program_counters[subroutine_id] += 1

    def _get_purpose_id(self, remote_node_id: int, epr_socket_id: int) -> int:
        return epr_socket_id

    def _do_create_epr(
        self,
        subroutine_id: int,
        remote_node_id: int,
        epr_socket_id: int,
        q_array_address: int | None,
        arg_array_address: int,
        ent_results_array_address: int,
    ) -> None:
        given = self._app_arrays[self._app_id]._arrays[arg_array_address]
        given += [None] * (len(LinkLayerCreate._fields) - 2 - len(given))  # older subroutines have fewer arguments
        asked = self._get_create_request(subroutine_id, remote_node_id, epr_socket_id, arg_array_address)
        keeps = asked.type == RequestType.K
        request = self._request(ent_results_array_address, q_array_address if keeps else None, creates=True)
        request.max_time = asked.max_time * _SECONDS[TimeUnit(asked.time_unit)]
        request.local = None if keeps else _measurement(asked, "local")
        request.remote = _measurement(asked, "remote") if asked.type == RequestType.M else None
        self._submit(request, remote_node_id, epr_socket_id)

    def _do_recv_epr(
        self,
        subroutine_id: int,
        remote_node_id: int,
        epr_socket_id: int,
        q_array_address: int | None,
        ent_results_array_address: int,
    ) -> None:
        request = self._request(ent_results_array_address, q_array_address, creates=False)
        self._submit(request, remote_node_id, epr_socket_id)

    def _request(self, results: int, address_array: int | None, *, creates: bool) -> PairRequest:
        arrays = self._app_arrays[self._app_id]
        addresses = None if address_array is None else list(arrays[address_array, :])
        for address in addresses or ():
            self._check_address(address)
        size = len(arrays[results, :])
        arrays[results, :] = [None] * size  # in a loop, the results of the turn before would end the wait
        if earlier := self._too_noisy.pop(results, None):  # for remote state preparation, the SDK frees nothing
            for address in [address for address, qubit in self.qubits.items() if qubit in dict(earlier.halves)]:
                self._host.call(self.qubits.pop(address).free)
        request = PairRequest(self, results, creates, size // OK_FIELDS_K, addresses, self._host.node.now)
        if parameters := self.parameters.get(results):
            request.min_fidelity = parameters.min_fidelity_all_at_end
            request.psi_plus = parameters.expect_psi_plus and not creates
        return request

    def _submit(self, request: PairRequest, remote_node_id: int, socket_id: int) -> None:
        if (link := self.links.get((remote_node_id, socket_id))) is None:
            unknown = f"the connection has no EPR socket {socket_id} to the node with id {remote_node_id}"
            raise InputError(self.obstacles.get((remote_node_id, socket_id), unknown))
        self._requests = {other: its for other, its in self._requests.items() if other.served < other.number}
        self._requests[request] = link
        link.put(request)

    def _check_address(self, address: int) -> None:
        if address >= self._max_qubits:
            raise QubitError(f"the connection has max_qubits={self._max_qubits}, and qubit {address + 1} is asked for")

    def _check_fidelity(self) -> None:
        """After its last try the SDK frees the pairs and goes on as if it had them."""
        for request in self._too_noisy.values():
            raise QubitError(
                f"min_fidelity_all_at_end={request.min_fidelity} was not met in max_tries; the last try had "
                f"{request.fidelity:.3f}. Ask for better pairs with --fidelity, or for faster ones with --rate"
            )


def _measurement(asked: Any, end: str) -> Measurement:
    first, second, third = (int(getattr(asked, f"rotation_{end}_{turn}")) for turn in (1, 2, 3))
    random = getattr(asked, f"random_basis_{end}")
    axes = int(getattr(asked, f"rotation_axes_{end}"))
    return Measurement((first, second, third), axes, random.value if isinstance(random, Enum) else random)
