"""The SDK's connection to a node, and `get_qubit_state`."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from netqasm.backend.messages import MessageType, deserialize_host_msg
from netqasm.lang.instr.flavour import NVFlavour
from netqasm.lang.parsing import deserialize
from netqasm.sdk.connection import BaseNetQASMConnection
from netqasm.sdk.network import NetworkInfo
from netqasm.sdk.qubit import Qubit as SdkQubit
from netqasm.sdk.transpile import NVSubroutineTranspiler
from numpy.typing import NDArray

from qnet.api.qubit import Qubit
from qnet.errors import InputError, QubitError

from .compiling import speed_up
from .executor import NodeExecutor, Waiting
from .host import current_host
from .link_layer import EprLink

_ADMISSION_PERIODS = 3  # of reconfiguration; a demand is admitted or refused within two


class _Roles(NetworkInfo):
    """Each role counts as a node of its own."""

    @classmethod
    def _get_node_id(cls, node_name: str) -> int:
        return cls.get_node_id_for_app(node_name)

    @classmethod
    def _get_node_name(cls, node_id: int) -> str:
        return cls.get_node_name_for_app(current_host().roles[int(node_id)])

    @classmethod
    def get_node_id_for_app(cls, app_name: str) -> int:
        host = current_host()
        return host.roles.index(host.role(app_name))

    @classmethod
    def get_node_name_for_app(cls, app_name: str) -> str:
        host = current_host()
        return host.node.roles.get(host.role(app_name), app_name)


class _Flushed(NamedTuple):
    steps: Waiting
    callback: Callable[[], object] | None


class NetQASMConnection(BaseNetQASMConnection):
    """It leads to the role's own node, whatever `app_name` says."""

    def __init__(
        self,
        app_name: str,
        app_id: int | None = None,
        max_qubits: int = 5,
        log_config: Any = None,
        epr_sockets: Iterable[Any] | None = None,
        compiler: Any = None,
        return_arrays: bool = True,
        *,
        hardware_config: Any = None,
        **ignored: object,  # as the SDK's simulators ignore them
    ) -> None:
        self._host = host = current_host()
        self._app_ids: dict[str, list[int]] = {}  # the SDK's own tables are shared by all roles and runs
        self._app_names: dict[str, dict[int, str]] = {}
        self._flushed: deque[_Flushed] = deque()
        epr_sockets = list(epr_sockets or ())
        self._peers = [host.role(socket.remote_app_name) for socket in epr_sockets]
        self._size = hardware_config.qubit_count if hardware_config else max_qubits
        super().__init__(
            app_name,
            node_name=host.node.name,
            app_id=app_id,
            max_qubits=max_qubits,
            hardware_config=hardware_config,
            log_config=log_config,
            epr_sockets=epr_sockets,
            compiler=compiler,
            return_arrays=return_arrays,
        )
        self._log_subroutines_dir = None  # the trace has every operation
        speed_up(self._builder)
        self._record_requests()
        self._await_admission()

    @property
    def shared_memory(self) -> Any:
        return self._executor.shared_memory

    def commit_protosubroutine(self, protosubroutine: Any, block: bool = True, callback: Any = None) -> None:
        """The SDK's own writes each subroutine out twice for its log, whatever the log's level."""
        subroutine = self._builder.subrt_compile_subroutine(protosubroutine)
        self._logger.debug("Flushing compiled subroutine:\n%s", subroutine)
        subroutine.instantiate(self.app_id)
        self.commit_subroutine(subroutine, block, callback)
        self._builder._reset()

    def commit_subroutine(self, subroutine: Any, block: bool = True, callback: Any = None) -> None:
        if not self._flushed:
            self._host.activities.append(self)
        self._flushed.append(_Flushed(self._executor.run(subroutine), callback))
        if block:
            self.block()
        else:
            self.step()

    def block(self) -> None:
        """Wait until every flushed subroutine has ended."""
        try:
            self._host.wait(
                lambda: not self._flushed, lambda: [link.session for link in self._executor.awaited], "its request to"
            )
        except Exception:
            self._abandon()
            raise

    def close(self, clear_app: bool = True, stop_backend: bool = False, exception: bool = False) -> None:
        if not exception:
            self.flush()
            self.block()
        self._abandon()
        if clear_app:
            self.release_qubits()
        self._builder.inactivate_qubits()

    def release_qubits(self) -> None:
        self._host.abandoned += self._executor.qubits.values()
        self._executor.qubits.clear()

    def step(self) -> bool:
        if not self._flushed:
            return False
        before, (steps, callback) = self._executor.instructions, self._flushed[0]
        try:
            next(steps)
        except StopIteration:
            self._flushed.popleft()
            if not self._flushed:
                self._host.activities.remove(self)
            if callback:
                callback()
            return True
        except Exception:
            self._abandon()
            raise
        return self._executor.instructions > before

    def has_news(self) -> bool:
        return False  # only a link's step lets a subroutine go on

    def _abandon(self) -> None:
        if self._flushed:
            self._flushed.clear()
            self._host.activities.remove(self)
            self._executor.abandon_requests()

    def _record_requests(self) -> None:
        """A compiled request leaves out the fidelity and the Bell state that the application asked for."""
        build = self._builder._build_cmds_epr_generic

        def record(instruction: Any, operands: Any, results: Any, wait_all: bool, parameters: Any) -> None:
            self._executor.parameters[results.address] = parameters
            build(instruction, operands, results, wait_all, parameters)

        self._builder._build_cmds_epr_generic = record

    def _await_admission(self) -> None:
        self._host.await_admission([link.session for link in self._executor.links.values()], _ADMISSION_PERIODS)

    def _get_network_info(self) -> type[_Roles]:
        return _Roles

    def _init_new_app(self, max_qubits: int) -> None:
        self._executor = NodeExecutor(self._host, self.app_id, self._size)

    def _setup_epr_socket(
        self, epr_socket_id: int, remote_node_id: int, remote_epr_socket_id: int, min_fidelity: int
    ) -> None:
        host, peer = self._host, self._host.roles[remote_node_id]
        ends = sorted([(host.node.role, epr_socket_id), (peer, remote_epr_socket_id)])
        name = "EPR socket " + "–".join(f"{role}:{socket_id}" for role, socket_id in ends)
        fidelity = min_fidelity / 100 if 25 < min_fidelity < 100 else None  # 100 is the SDK's default
        sharing = self._peers.count(peer)  # each is a demand, and many at the full rate would fill the schedule
        rate = host.node._settings.rate / sharing if sharing > 1 else None
        session = host.session(peer, name, fidelity=fidelity, rate=rate)
        link = host.links.get((peer, name)) or EprLink(host, session, epr_socket_id)
        assert isinstance(link, EprLink)
        host.links[peer, name] = self._executor.links[remote_node_id, epr_socket_id] = link

    def _commit_serialized_message(self, raw_msg: bytes, block: bool = True, callback: Any = None) -> None:
        """The SDK's own calls never come this far. An application may still send a subroutine as bytes."""
        message = deserialize_host_msg(raw_msg)
        if message.TYPE != MessageType.SUBROUTINE:
            raise InputError(f"qnet does not support sending the raw message {message.TYPE.name}")
        flavour = NVFlavour() if self._compiler is NVSubroutineTranspiler else None
        self.commit_subroutine(deserialize(message.subroutine, flavour=flavour), block, callback)


def get_qubit_state(qubit: Any, reduced_dm: bool = True) -> NDArray[np.complex128]:
    """The density matrix of a qubit or a list of them, after a flush.

    Without `reduced_dm`, it is that of one qubit and all that share its state, at any node, with this one first.
    """
    asked = [qubit] if isinstance(qubit, SdkQubit) else list(qubit)
    if not asked or (len(asked) > 1 and not reduced_dm):
        raise InputError("get_qubit_state takes one qubit, or with reduced_dm=True, a list of them")
    for each in asked:
        if not each.active:
            raise QubitError("get_qubit_state got a qubit that is measured or freed, or whose connection is closed")
        each.connection.flush()
        each.connection.block()
    qubits: list[Qubit] = [each.connection._executor.qubit(int(each.qubit_id)) for each in asked]
    return current_host().call(lambda: qubits[0].density_matrix(*qubits[1:], whole=not reduced_dm))
