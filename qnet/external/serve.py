"""qnet's own controller, node and device as outside programs, on standard input and output."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import msgspec

from qnet.errors import InputError
from qnet.wire.config import ControllerConfig
from qnet.wire.core import Core, Refused, discard
from qnet.wire.timing import NEVER

from .protocol import FORMAT, InitLine, Json, Role, StepLine, read_received, sent_json
from .values import Flaw, typed


def serve(role: Role, lines: Iterable[bytes], write: Callable[[bytes], object]) -> None:
    """Answer each line, until the input ends."""
    server: _Server | None = None
    for number, line in enumerate(lines, 1):
        try:
            value = msgspec.json.decode(line)
            if server is None:
                server, reply = _Server(role, _read_init(value, role)), {"send": [], "wake": 0}
            else:
                reply = server.step(typed(value, StepLine))
        except (Flaw, msgspec.DecodeError, UnicodeDecodeError) as flaw:
            raise InputError(f"line {number} of standard input: {flaw}") from None
        write(msgspec.json.encode(reply) + b"\n")


def _read_init(value: Any, role: Role) -> InitLine:
    if not isinstance(value, dict) or value.get("type") != "init":
        raise Flaw(".type", "the first line must be an `init`")
    if value.get("format") != FORMAT:
        raise Flaw(".format", f"this qnet speaks format {FORMAT}")
    if value.get("role") != role:
        raise Flaw(".role", f"this is `qnet serve {role}`, and it is asked to be a {value.get('role')}")
    init = typed(value, InitLine)
    if isinstance(init.scenario, ControllerConfig) != (role == "controller"):
        raise Flaw(".scenario.type", f"it is not for a {role}")
    return init


class _Server:
    """The core is made at the first step, which brings the time."""

    def __init__(self, role: Role, init: InitLine) -> None:
        self._role, self._make_core = role, _controller(init)
        self._core: Core | None = None

    def step(self, step: StepLine) -> Json:
        core = self._core = self._core or self._make_core(step.now)
        for index, item in enumerate(step.messages):
            try:
                envelope, message = read_received(item, self._role)
                core.receive(envelope.sender, message, step.now if envelope.arrived is None else envelope.arrived)
            except Flaw as flaw:
                raise flaw.within(f".messages[{index}]") from None
            except Refused as refusal:
                discard(core, envelope.sender, envelope.type, message, refusal)
        wake = core.advance(step.now)
        send = [sent_json(outgoing) for outgoing in core.outbox.pending]
        core.outbox.pending.clear()
        return {"send": send, "wake": wake if wake < NEVER else None}


def _controller(init: InitLine) -> Callable[[int], Core]:
    from qnet.controller.service import Controller  # a node does not load the planner
    from qnet.controller.store import SqliteStore

    config, store = init.scenario, SqliteStore(Path(init.folder, "controller.sqlite"), sync=False)
    assert isinstance(config, ControllerConfig)
    return lambda now: Controller(config, store, now)
