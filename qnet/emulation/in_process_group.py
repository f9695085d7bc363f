"""The nodes and the controller as cores inside the bus's own process."""

import signal
from heapq import heappop
from pathlib import Path
from time import monotonic

from qnet.bus.broker import Broker
from qnet.errors import RunError
from qnet.external.launch import Programs
from qnet.external.program import ExternalError, signal_groups
from qnet.node.core import NodeCore
from qnet.wire.codec import Delivery, Send
from qnet.wire.config import NodeConfig
from qnet.wire.core import Core, Refused, deliver, discard
from qnet.wire.frames import Start

from .configs import Configs
from .folder import STATE
from .spec import RunSpec

_TURN = 0.005  # wall seconds after which the driver has a look
_INSTANTS_A_LOOK = 8  # at the wall clock


class InProcessGroup:
    def __init__(self, spec: RunSpec) -> None:
        from qnet.controller.service import Controller
        from qnet.controller.store import SqliteStore

        self._new_controller = Controller
        self._store = SqliteStore(Path(spec.folder, STATE), sync=False)
        self._spec, self._programs = spec, dict[str, Programs]()
        self._cores: dict[str, Core] = {}
        self._with_plugin: set[str] = set()  # what these send is checked by decoding, as it is between processes
        self._arrivals: list[str] = []

    def start(self, name: str) -> None:
        if (spec := self._spec).external.serves(name):
            self._programs[name] = Programs(name, spec.external, Path(spec.folder), Configs(spec).of(name))
        self._arrivals.append(name)

    def kill(self, name: str) -> None:
        if name in self._arrivals:
            self._arrivals.remove(name)
        if programs := self._programs.pop(name, None):
            programs.close()
        if isinstance(self._cores.pop(name, None), self._new_controller):
            self._store.close()

    def pause(self, name: str) -> None:
        """The bus does not wake a paused core, so only outside programs need to be stopped."""
        if name in self._programs:
            signal_groups(self._programs[name].pids, signal.SIGSTOP)

    def resume(self, name: str) -> None:
        if name in self._programs:
            signal_groups(self._programs[name].pids, signal.SIGCONT)

    async def until_ready(self) -> None:
        return

    def arrivals(self) -> list[str]:
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def begin(self, name: str, start: Start) -> None:
        if name in self._programs:
            self._cores[name] = self._programs[name].core(start, start.now)
        elif isinstance(start.config, NodeConfig):
            self._cores[name] = NodeCore(start.config, start.now)
            if start.config.node.hardware.device:
                self._with_plugin.add(name)
        else:
            self._cores[name] = self._new_controller(start.config, self._store, start.now)

    async def wake_due(self, bus: Broker, before: int) -> None:
        """Each core's output is posted at once. None of it can reach another core within the instant.

        This is a run's innermost loop, so it makes as few calls as it can.
        """
        stop_at, endpoints, cores = monotonic() + _TURN, bus.endpoints, self._cores
        post, set_timer, with_plugin = bus.post, bus.wakeups.set_timer, self._with_plugin
        for turn, (now, names) in enumerate(bus.wakeups.in_turn(bus.now, before)):
            bus.now = now
            for name in names:
                endpoint = endpoints[name]
                if endpoint.paused or not endpoint.up:
                    continue
                core, mailbox = cores[name], endpoint.mailbox
                try:
                    while mailbox and mailbox[0][0] <= now:
                        arrival, sender, _, mail = heappop(mailbox)
                        if arrival < endpoint.resumed_at:
                            arrival = endpoint.resumed_at
                        if type(mail) is Send:
                            deliver(core, Delivery(arrival, sender, mail.type, mail.body, mail.checksum))
                            continue
                        try:
                            core.receive(sender, mail, arrival)
                        except Refused as refusal:
                            discard(core, sender, mail.TYPE, mail, refusal)
                    timer = core.advance(now)
                    if timer != endpoint.timer or timer <= now:
                        set_timer(endpoint, timer, now)
                    if pending := core.outbox.pending:
                        post(name, core.outbox.take() if name in with_plugin else pending, now)
                        pending.clear()
                except ExternalError:
                    raise
                except Exception as error:
                    cause = error if isinstance(error, RunError) else repr(error)
                    raise RunError(f"{name} crashed: {cause}") from error
            if bus.application_mail or (not turn % _INSTANTS_A_LOOK and monotonic() >= stop_at):
                return

    def close(self) -> None:
        for name in {*self._cores, *self._programs}:
            self.kill(name)
