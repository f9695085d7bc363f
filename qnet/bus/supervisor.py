"""Which processes are up, and what the beginning and the end of each fault do."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from heapq import heappop

from qnet.model import Fault
from qnet.model.optional import without_defaults
from qnet.model.scenario import CONTROLLER
from qnet.wire.events import FaultBegan, FaultEnded
from qnet.wire.messages import Back

from .broker import Broker
from .channel import MESSAGE_FAULTS
from .injector import Injector


class ProcessAction(Enum):
    """What the beginning or end of a fault does to a process."""

    START, KILL, PAUSE, RESUME = range(4)


class Supervisor:
    def __init__(self, broker: Broker, injector: Injector, on_memory_lost: Callable[[str, int], None]) -> None:
        """`on_memory_lost` gets the name of a process that has died or started, and the time."""
        self._broker, self._injector, self._on_memory_lost = broker, injector, on_memory_lost

    def join(self, name: str, now: int) -> None:
        """A process has started. What arrived before went to its predecessor."""
        broker = self._broker
        endpoint = broker.endpoints[name]
        endpoint.up, endpoint.resumed_at = True, now
        while endpoint.mailbox and endpoint.mailbox[0][0] < now:
            heappop(endpoint.mailbox)
        broker.wakeups.add(name, now)
        self._on_memory_lost(name, now)
        if name == CONTROLLER and (announcement := self._injector.announcement(now, only_if_new=False)):
            broker.send_own(CONTROLLER, announcement, now)
        for application in endpoint.applications:
            if application in broker.applications:
                broker.send_own(application, Back(), now, name)

    def lose(self, name: str) -> None:
        """A process on another host is out of reach, until it joins again."""
        self._broker.endpoints[name].up = False
        self._broker.forget_routes()

    def replace_paused(self, name: str) -> None:
        """A standby takes over, and the pause that is in force does not hold it."""
        self._broker.endpoints[name].paused = False

    def apply_faults(self, now: int) -> list[tuple[ProcessAction, str]]:
        """Begin and end the faults that are due. Return what must be done to processes."""
        broker, injector = self._broker, self._injector
        actions: list[tuple[ProcessAction, str]] = []
        for injection, begins in injector.changes(now):
            fault = injection.fault
            broker.forget_routes()
            if begins:
                broker.send_own(
                    "", FaultBegan(injection.id, without_defaults(replace(fault, duration=None, cancelled=None))), now
                )
            else:
                broker.send_own("", FaultEnded(injection.id), now)
            if fault.kind in MESSAGE_FAULTS:
                broker.channel.faults = injector.in_force(*MESSAGE_FAULTS)
            elif fault.kind in ("kill", "pause"):
                actions += self._update_process(fault, now)
            else:
                for node in injector.nodes_struck(fault):
                    broker.send_own(node, injector.condition(node), now)
        if CONTROLLER in broker.endpoints and (announcement := injector.announcement(now, only_if_new=True)):
            broker.send_own(CONTROLLER, announcement, now)
        return actions

    def _update_process(self, fault: Fault, now: int) -> list[tuple[ProcessAction, str]]:
        """Faults may overlap: a process is dead, or frozen, while any says so."""
        name = fault.node or ""
        endpoint = self._broker.endpoints[name]
        wanted = any(other.node == name for other in self._injector.in_force(fault.kind))
        if fault.kind == "kill" and wanted != endpoint.killed:
            endpoint.killed, endpoint.up = wanted, False
            self._on_memory_lost(name, now)
            return [(ProcessAction.KILL if wanted else ProcessAction.START, name)]
        if fault.kind == "pause" and wanted != endpoint.under_pause:
            endpoint.under_pause, endpoint.paused, endpoint.resumed_at = wanted, wanted, now
            self._broker.wakeups.add(name, now)
            return [(ProcessAction.PAUSE if wanted else ProcessAction.RESUME, name)]
        return []
