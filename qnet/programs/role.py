"""One role: it loads its program and calls `main` once a round. This is the same in every process.

A role uses the API of any other client, but its connection leads to the coordinator and not to the bus. It reports
there whenever all its tasks wait, and the coordinator answers with the next turn.
"""

import asyncio
import importlib.util
import inspect
import json
import random
import select
import sys
import traceback
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from heapq import heappop, heappush
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

import qnet
from qnet.api.application import Application
from qnet.api.connection import Connection
from qnet.api.network import Network
from qnet.api.role_settings import RoleSettings
from qnet.api.values import decode_value, plain_value
from qnet.errors import DemandError, InputError, QnetError
from qnet.plugins.calling import _Interrupted
from qnet.text import did_you_mean
from qnet.wire import frames as f
from qnet.wire.codec import Send
from qnet.wire.timing import nanoseconds

from .netqasm.loading import has_netqasm, importing, missing_extra
from .stand_ins import MissingAttribute, MissingName
from .turns import RoleSpec, RoleStatus, RoundResult, Turn
from .watchdog import Watchdog

Main = Callable[[Application], Awaitable[Any]]  # a program, with its inputs bound

_PATIENCE_PAIRS = 50  # a demand that gives no pair in the time for this many has stalled

_in_role = ContextVar("in_role", default=False)


def is_in_role() -> bool:
    """Whether the code that asks belongs to a role's program."""
    return _in_role.get()


class _RoleConnection(Connection):
    """It keeps what a role sends, and its alarms, until the role reports."""

    def __init__(self, run: f.Attached, report: Callable[[], None]) -> None:
        super().__init__()
        self.info, self.now, self.keeps_time = run, run.now, run.clock == "virtual"
        self._send, self._report = self._hold, report
        self._alarms: list[tuple[int, int]] = []  # a heap of times, each with its call's id
        self.sends: list[Send] = []
        self.progress = 0
        self._foreign_tasks = asyncio.all_tasks()
        self._start_watching()

    @property
    def has_timeout(self) -> bool:
        return bool(self._returns)

    def next_alarm(self) -> int | None:
        alarms = self._alarms
        while alarms and alarms[0][1] not in self._returns and alarms[0][1] not in self._timers:
            heappop(alarms)
        return alarms[0][0] if alarms else None

    def take(self, turn: Turn) -> None:
        self.on_frame(f.Mail(turn.now, turn.deliveries))
        while (time := self.next_alarm()) is not None and time <= turn.now:
            self.on_frame(f.Return(heappop(self._alarms)[1], turn.now))

    def _hold(self, frame: f.Frame) -> None:
        if isinstance(frame, f.Post):
            self.sends += frame.sends
        elif isinstance(frame, f.Alarm):
            heappush(self._alarms, (frame.time, frame.id))
        elif isinstance(frame, f.Call):
            refusal = "a role cannot control or watch the run; use the scenario, --fault, or another program"
            self._loop.call_soon(self.on_frame, f.Return(frame.id, self.now, error=refusal))
        self._stirred.set()

    async def _sleep(self, ready: Callable[[], object], moves_time: bool) -> None:
        await super()._sleep(ready, moves_time)
        self.progress += 1

    async def _on_idle(self) -> None:
        self._report()


class Role:
    """Takes turns, and calls `report` with its status after each. Without `main`, it loads that of its file."""

    def __init__(self, spec: RoleSpec, report: Callable[[RoleStatus], None], main: Main | None = None) -> None:
        self._spec, self._report, self._main = spec, report, main
        self._connection = _RoleConnection(spec.run, self._on_idle)
        network = Network()
        network._open(self._connection, spec.role)
        self._settings = RoleSettings(spec.role, spec.nodes, spec.fidelity, spec.rate)
        name = spec.nodes[spec.role]
        self._node = network._applications[name] = Application(network, name, self._settings)
        self._numpy_generator = np.random.MT19937([spec.seed, crc32(spec.role.encode())])
        self._turn = self._allowed = 0
        self._resting = False  # between two rounds
        self._result: RoundResult | None = None
        self._task: asyncio.Task[None] | None = None
        self._watchdog: Watchdog | None = None

    def take(self, turn: Turn) -> None:
        self._turn, self._allowed = turn.number, turn.rounds
        np.random.mtrand.set_bit_generator(self._numpy_generator)  # another role may have had the turn before
        self._task = self._task or asyncio.create_task(self._run())
        self._watchdog = self._watchdog or Watchdog(self._spec.role, self._task)
        self._watchdog.busy()
        if turn.now > self._connection.now or self._resting:
            self._watchdog.reset()
        self._connection.take(turn)
        for role, error in turn.failures.items():
            self._node._sessions.peer_failed(role, error)
            self._connection.wake_waiters()

    async def close(self) -> None:
        self._connection.detach()
        if self._task and self._watchdog:
            self._watchdog.stop()
            self._task.cancel()
            await asyncio.wait([self._task], timeout=1)

    async def _run(self) -> None:
        spec, connection = self._spec, self._connection
        _in_role.set(True)
        random.seed(f"{spec.seed}|{spec.role}")
        main, begun = self._main, 0
        while not connection.over:
            begun += 1
            self._settings.more_rounds = begun < spec.rounds
            try:
                main = main or load_main(spec)
                result = RoundResult(json.dumps(plain_value(await main(self._node))))
                for session in self._node._sessions.unclosed:
                    await session.close()
            except BaseException as error:
                if connection.over:
                    return
                if isinstance(error, _Interrupted):  # by a signal, which is ending the run
                    return
                if isinstance(error, KeyboardInterrupt):
                    raise
                result = _failure(error, bad_input=main is None and isinstance(error, InputError))
            # Freeing a qubit collapses what it is entangled with, which a peer may yet inspect.
            if result.error or list(spec.nodes.values()).count(self._node.name) > 1:
                self._free_qubits()
            if not self._settings.more_rounds:
                self._node._context.demands.end_idle()
            result.inspected = self._node._qubits.inspected
            self._result, self._resting = result, True
            await connection.wait(lambda: self._allowed > begun)  # noqa: B023
            self._resting = False
            self._free_qubits()

    def _free_qubits(self) -> None:
        self._node._qubits.free(list(self._node._qubits.active.values()))

    def _on_idle(self) -> None:
        connection, sessions, context = self._connection, self._node._sessions, self._node._context
        # On the virtual clock a role that is busy with something else, such as a thread, holds time still.
        if not connection.waiting and (connection.keeps_time or not connection.sends):
            return
        status = RoleStatus(self._turn, connection.sends, connection.waiting > 0, connection.next_alarm())
        connection.sends, status.result, self._result = [], self._result, None
        status.progress, status.gives = connection.progress, sessions.gives()
        status.patience = None if connection.has_timeout else nanoseconds(_PATIENCE_PAIRS / context.demands.lowest_rate)
        status.waits = [call.text for call in context.blocked]
        needs = [call.needs() for call in context.blocked]
        if connection.waiting == len(needs) + self._resting and None not in needs and not sessions.sending:
            status.needs = [key for key in needs if key]
        if status.idle and self._watchdog:
            self._watchdog.idle()
        self._report(status)


def load_main(spec: RoleSpec) -> Main:
    """Import a role's file, and check that its `main` takes the inputs."""
    path, inputs = Path(spec.path), decode_value(spec.inputs)
    found = importlib.util.spec_from_file_location(path.stem, path)
    assert found and found.loader
    module = sys.modules[path.stem] = importlib.util.module_from_spec(found)
    with importing(path):
        found.loader.exec_module(module)
    main = getattr(module, "main", None)
    if not callable(main):
        raise InputError(f"{path}: it has no function `main`; a program is `async def main(node, ...)`")
    if not inspect.iscoroutinefunction(main):
        return _netqasm_main(main, inputs, spec)
    check_inputs(main, inputs, spec, positional=1)
    return lambda node: main(node, **decode_value(spec.inputs))  # each round gets inputs that no other has changed


def _netqasm_main(main: Callable[..., Any], inputs: dict[str, Any], spec: RoleSpec) -> Main:
    if next(iter(inspect.signature(main).parameters), "") == "node" and "node" not in inputs:
        raise InputError(f"{spec.path}: its `main` is a plain function; a qnet program is `async def main(node, ...)`")
    if not has_netqasm():
        raise missing_extra(spec.path)
    from .netqasm import runner

    check_inputs(main, inputs | ({"app_config": None} if runner.takes_config(main) else {}), spec, positional=0)
    return runner.as_program(main, spec)


def check_inputs(main: Callable[..., Any], inputs: dict[str, Any], spec: RoleSpec, *, positional: int) -> None:
    """Raise InputError unless `main` can be called with that many arguments and then these keywords."""
    signature = inspect.signature(main)
    try:
        signature.bind_partial(*[None] * positional)
    except TypeError:
        raise InputError(f"{spec.path}: `main` must take the node first, as in `async def main(node)`") from None
    parameters = list(signature.parameters.values())
    named = {p.name: p for p in parameters[positional:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    problems = [
        f"{spec.path}: `main` needs the input {name!r}; give it with --input {spec.role}.{name}=VALUE"
        for name, parameter in named.items()
        if parameter.default is parameter.empty and name not in inputs
    ]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        takes = f"; it takes {', '.join(named) or 'none'}"
        unknown = (name for name in inputs if name not in named)
        problems += [f"{spec.path}: `main` has no input {n!r}{did_you_mean(n, named) or takes}" for n in unknown]
    if problems:
        raise InputError(*problems)


def _failure(error: BaseException, *, bad_input: bool) -> RoundResult:
    if bad_input:
        return RoundResult(error=str(error), bad_input=True)
    line = _encodable(f"{type(error).__name__.lstrip('_')}: {error}".removesuffix(": "))
    if isinstance(error, EOFError) and "reading a line" in line:
        line = "EOFError: it calls input(), and standard input has no line left; pipe its answers in, or use --input"
    if isinstance(error, DemandError):
        return RoundResult(error=line, refusal=_encodable(str(error)))
    if isinstance(error, BrokenPipeError) and _is_of_output(error):
        return RoundResult(error=line, output_closed=True)
    return RoundResult(error=line, traceback=own_traceback(error))


def own_traceback(error: BaseException) -> str:
    shown = traceback.TracebackException.from_exception(error)
    # The way into the program is of no interest, and nor is the inside of an error that qnet raised on purpose.
    internal = [frame.filename.startswith((qnet.__path__[0], "<frozen")) for frame in shown.stack]
    last = max((index for index, ours in enumerate(internal) if not ours), default=-1)
    on_purpose = isinstance(error, QnetError | SyntaxError | MissingName | MissingAttribute)
    frames = enumerate(zip(shown.stack, internal, strict=True))
    shown.stack[:] = [frame for index, (frame, ours) in frames if not (ours and (index < last or on_purpose))]
    return _encodable("".join(shown.format()).rstrip())


def _is_of_output(error: BrokenPipeError) -> bool:
    """Whether the reader of standard output or error has gone. A program may have pipes of its own as well."""
    if error.filename == "standard output":  # the command names it so, and has put /dev/null in its place
        return True
    poll = select.poll()
    for descriptor in (1, 2):
        poll.register(descriptor, 0)  # errors and hang-ups are always reported
    return any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0))


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
