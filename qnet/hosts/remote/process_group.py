"""The nodes and the controller as processes that an operator starts on other hosts.

A member is one process. It repeats a Join, and the bus answers with its Standing: whether it is to have a core, and
whether a fault holds it. Of the controllers, the one with the highest term is "the controller", and the others stand by
and are not heard. Nobody can signal these processes, so they act out `kill` and `pause` themselves.
"""

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal
from zlib import crc32

from qnet.bus.broker import Broker
from qnet.emulation.run import Run
from qnet.external.commands import DEVICE
from qnet.installation import version
from qnet.model.control import NO_CONTROLLER
from qnet.model.scenario import BUS, CONTROLLER
from qnet.plugins.calling import noun
from qnet.text import did_you_mean
from qnet.wire import frames as f
from qnet.wire.codec import Delivery, encode
from qnet.wire.config import NodeConfig
from qnet.wire.events import Routed, StatusChanged
from qnet.wire.timing import SECOND
from qnet.wire.wall_clock import steady_time

from ..security.access_control import AccessControl
from ..security.validation import may_send

SWEEP_INTERVAL = 0.25  # wall seconds between checks of who is there
_SILENCE = 2.0  # wall seconds without a Join, after which a member is lost
_LONG_STALL = 2.5  # wall seconds; a bus that is held up for longer may find that members gave up their connections
_SWEEPS_TO_RECONNECT = 4
_STILL_THERE = 0.5  # a member that is heard this long after another of its name first tried to join is alive

_Id = tuple[str, str]  # role and name


@dataclass
class _Member:
    """One process on another host."""

    join: f.Join
    identity: bytes
    host: str
    heard: float
    quiet_sweeps: int = 0  # since its last Join
    lost: bool = False
    registered: bool = False  # the bus has been told that it is there
    life: int = 0  # the number of its current core; 0 without one
    start: f.Start | None = None
    reports: int = 0

    @property
    def id(self) -> _Id:
        return self.join.role, self.join.name

    @property
    def name(self) -> str:
        """Its address on the bus."""
        return CONTROLLER if self.join.role == "controller" else self.join.name

    def __str__(self) -> str:
        return f"{' '.join(self.id)} at {self.host}"


class RemoteGroup:
    def __init__(self, access: AccessControl) -> None:
        self._access, self._log, self._run_id = access, access.log, secrets.token_hex(8)
        self._members: dict[_Id, _Member] = {}
        self._by_identity: dict[bytes, _Member] = {}
        # A second process of a member's name: its instance, and since when it has tried to join.
        self._duplicates: dict[_Id, tuple[str, float]] = {}
        self._faulted: dict[tuple[str, str], _Id] = {}  # the member hit, by fault kind and name on the bus
        self._arrivals: set[str] = set()
        self._lives = count(1)
        self._leader: _Member | None = None
        self._term, self._store, self._store_location = 0, "", ""
        self._swept, self._sweeps_since_stall = time.monotonic(), _SWEEPS_TO_RECONNECT
        self.bus_crashed = False
        self.run: Run
        self.on_change: Callable[[], None] = lambda: None
        self.on_output: Callable[[str, f.Output], None] = lambda name, output: None

    # What the run asks of a process group

    def start(self, name: str) -> None:
        faulted = self._faulted.pop(("kill", name), None)
        if member := self._active(name):
            member.registered = False
            self._register(member)
        self._notify(faulted)

    def kill(self, name: str) -> None:
        if member := self._active(name):
            self._end_life(member)
        self._begin_fault("kill", name)

    def pause(self, name: str) -> None:
        self._begin_fault("pause", name)

    def resume(self, name: str) -> None:
        self._notify(self._faulted.pop(("pause", name), None))

    async def until_ready(self) -> None:
        """Nothing to wait for: each process joins when its operator starts it."""

    def arrivals(self) -> list[str]:
        arrivals, self._arrivals = sorted(self._arrivals), set()
        return arrivals

    def begin(self, name: str, start: f.Start) -> None:
        member = self._active(name)
        assert member
        self.run.note_external(part for part in (name, name + DEVICE) if part in member.join.external)
        returning, member.start = bool(member.life), start
        if not returning:
            member.life, member.reports = next(self._lives), 0
        self._send_standing(member)
        if returning and isinstance(start.config, NodeConfig):  # it may have missed a change, and nobody repeats those
            body = encode(start.config.condition)
            self.deliver(name, [Delivery(start.now, BUS, start.config.condition.TYPE, body, crc32(body))])

    def deliver(self, name: str, deliveries: list[Delivery]) -> None:
        if deliveries and (member := self._active(name)):
            self._access.socket.send(member.identity, f.Wake(0, deliveries))

    async def wake_due(self, bus: Broker, before: int) -> None:
        raise NotImplementedError("a run across hosts keeps real time")

    def close(self) -> None:
        if self.bus_crashed or self.run.recorder.failed:
            return  # the run is not over: its processes wait for a new bus
        for member in self._members.values():
            self._access.socket.send(member.identity, f.Over())

    # What the bus knows of the hosts

    def missing(self) -> list[str]:
        return [name for name in self.run.names if not ((member := self._active(name)) and member.registered)]

    def sweep(self) -> None:
        """Silence is counted in sweeps, so the time for which the bus itself was held up does not count."""
        now = time.monotonic()
        self._sweeps_since_stall = 0 if now - self._swept > _LONG_STALL else self._sweeps_since_stall + 1
        self._swept, reconnecting = now, self._sweeps_since_stall < _SWEEPS_TO_RECONNECT
        for member in self._members.values():
            if member.lost:
                continue
            member.quiet_sweeps += 1
            # A send fails at once when the connection has been closed, as by the process's death.
            if member.quiet_sweeps * SWEEP_INTERVAL > _SILENCE or (
                member is self._leader and not reconnecting and not self._send_standing(member)
            ):
                member.lost = True
                self._deregister(member)
                self._log.warning("lost", who=str(member))

    def describe(self, name: str) -> dict[str, Any]:
        """What the status says of a process, beside what its heartbeats do."""
        member = self._active(name)
        nobody = {"state": "missing", "host": None, "host_offset": None, "host_round_trip": None}
        if member is None and ("kill", name) in self._faulted:
            return nobody | {"state": "killed"}
        return self._describe(member, "up") if member else nobody

    def controllers(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "term": self._term if member is self._leader else None}
            | self._describe(member, "leader" if member is self._leader else "standby")
            | {"trouble": member.join.trouble or None}
            for (role, name), member in sorted(self._members.items())
            if role == "controller"
        ]

    def on_frame(self, identity: bytes, host: str, frame: f.Join | f.ReliableOutput) -> None:
        if isinstance(frame, f.ReliableOutput):
            self._on_report(identity, frame)
        elif reason := self._on_join(identity, host, frame):
            self._access.log_refusal(f"{frame.role} {frame.name} at {host}", reason)
            self._access.socket.send(identity, f.Denied(reason))

    def _on_join(self, identity: bytes, host: str, join: f.Join) -> str:
        """Return why it is refused, or nothing."""
        nodes, now = self.run.spec.scenario.topology.node, time.monotonic()
        if join.role == "node" and join.name not in nodes:
            return f"this run has no node {join.name[:100]!r}{did_you_mean(join.name[:100], nodes)}"
        if join.role == "controller" and self.run.spec.scenario.settings.distributed:
            return NO_CONTROLLER
        if join.qnet != version():
            return f"the bus runs qnet {version()}, and this {join.role} {join.qnet[:100]}; install the same on both"
        if reason := self._plugin_mismatch(join):
            return reason
        process = CONTROLLER if join.role == "controller" else join.name
        for part in (process, process + DEVICE):
            if part in self.run.spec.scenario.needs_external and part not in join.external:
                return f"in this scenario, outside software is {part}; give --external{'-device' * (part != process)}"
        member = self._members.get((join.role, join.name))
        if member and member.join.instance == join.instance and join.sent < member.join.sent:
            return ""  # an old Join, on a connection that it has given up
        claims = join.role == "controller" and join.run == self._run_id and join.term
        if claims and self._store not in ("", join.store):
            if join.store_location == self._store_location:
                lost = f"this run's state is gone from {join.store_location}, which has lost its data"
                return f"{lost}; no controller can take over, so start the bus again for a new run"
            return (
                f"this run's controller keeps its state elsewhere, in {self._store_location}; give the same --state or "
                "--etcd. If this is the same store under another name, it has lost its data, and the state is gone"
            )
        if member and member.join.instance != join.instance:
            if not member.lost and self._send_standing(member):
                return self._on_duplicate(member, identity, join)
            self._remove(member)
            member = None
        if member is None:
            member = self._members[join.role, join.name] = _Member(join, b"", host, now)
        if member.identity != identity or member.lost:
            self._by_identity.pop(member.identity, None)
            self._by_identity[identity] = member
            member.host, member.registered = host, False
            self._log.info("back" if member.identity else "joined", who=str(member))
        if join.trouble != member.join.trouble:
            self._log.warning("trouble" if join.trouble else "trouble_over", who=str(member), reason=join.trouble)
        member.join, member.identity, member.heard, member.lost = join, identity, now, False
        member.quiet_sweeps = 0
        if claims and join.term > self._term:
            self._make_leader(member)
        elif member is self._leader and join.term != self._term:
            self._end_life(member)
        self._register(member)
        self._send_standing(member, join.sent)
        return ""

    def _on_duplicate(self, member: _Member, identity: bytes, join: f.Join) -> str:
        """A second process of this name may succeed one that has just died, so it waits until that is clear."""
        if self._duplicates.get(member.id, ("", 0))[0] != join.instance:
            self._duplicates[member.id] = join.instance, self._duplicate_since(member)
        if member.heard > self._duplicates[member.id][1] + _STILL_THERE:
            del self._duplicates[member.id]
            return f"{join.role} {join.name} is running already, at {member.host}"
        self._access.socket.send(identity, f.Standing("", None, 0))
        return ""

    def _duplicate_since(self, member: _Member) -> float:
        """Two duplicates that try to join in turn share one wait."""
        now = time.monotonic()
        since = self._duplicates.get(member.id, ("", now))[1]
        return since if now - since < _SILENCE else now

    def _plugin_mismatch(self, join: f.Join) -> str:
        """Code never passes the bus, so each process must bring the plug-ins that it needs, a standby too."""
        spec = self.run.spec
        device = getattr(spec.scenario.topology.node[join.name].hardware, "device", None) if join.role == "node" else ""
        for wanted in spec.plugins:
            needed = wanted.name == device if wanted.kind == "device" else join.role == "controller"
            if needed and wanted not in join.plugins:
                what = f"the {noun(wanted.kind)} {wanted.name!r}"
                if any((has.kind, has.name) == (wanted.kind, wanted.name) for has in join.plugins):
                    return f"its code for {what} differs from the bus's (SHA-256 {wanted.sha256[:12]}…); use the same"
                return f"this run uses {what}; give the {join.role} its file with --plugin, or install its package"
        return ""

    def _on_report(self, identity: bytes, report: f.ReliableOutput) -> None:
        member = self._by_identity.get(identity)
        if member is None:
            return
        if report.life != member.life:
            if member.name == CONTROLLER and self._leader not in (None, member):
                self._access.log_refusal(str(member), f"it is deposed; the term is {self._term}")
        elif report.number == member.reports and member.life:
            member.reports += 1
            if any(send.type in (StatusChanged.TYPE, Routed.TYPE) for send in report.sends):
                self.run.recorder.flush()  # the check needs every demand that has been made
            tallies, sends = self.run.recorder.auditor.tallies, []
            for send in report.sends:
                if may_send(member.name, send, tallies, distributed=self.run.spec.scenario.settings.distributed):
                    sends.append(send)
                else:
                    self._access.log_refusal(str(member), f"that {send.type[:100]!r} is not its to send")
            self.on_output(member.name, f.Output(sends, due=report.due))

    def _active(self, name: str) -> _Member | None:
        return self._leader if name == CONTROLLER else self._members.get(("node", name))

    def _make_leader(self, member: _Member) -> None:
        if deposed := self._leader:
            self._end_life(deposed)
        self._leader, self._term, self._store = member, member.join.term, member.join.store
        self._store_location = member.join.store_location
        if self._faulted.get(("pause", CONTROLLER), member.id) != member.id:
            self.run.supervisor.replace_paused(CONTROLLER)
        self._log.info("leads", who=str(member), term=self._term, time=round(self.run.now / SECOND, 3))
        if deposed and deposed is not member:
            self._send_standing(deposed)

    def _register(self, member: _Member) -> None:
        ready = member.join.run == self._run_id and member.join.round_trip is not None and not member.lost
        if ready and not member.registered and member is self._active(member.name) and self._fault(member) != "kill":
            member.registered = True
            self._arrivals.add(member.name)
            self.on_change()

    def _deregister(self, member: _Member) -> None:
        member.registered = False
        if member is self._active(member.name):
            self._arrivals.discard(member.name)
            self.run.supervisor.lose(member.name)

    def _end_life(self, member: _Member) -> None:
        self._deregister(member)
        member.life = 0
        if member is self._leader:
            self._leader = None

    def _remove(self, member: _Member) -> None:
        self._end_life(member)
        self._by_identity.pop(member.identity, None)
        self._duplicates.pop(member.id, None)
        del self._members[member.id]

    def _begin_fault(self, kind: str, name: str) -> None:
        """A fault at the controller hits the one that leads, or did last."""
        who: _Id = ("node", name)
        if name == CONTROLLER:
            who = next((m.id for m in self._members.values() if self._term and m.join.term == self._term), who)
        self._notify(self._faulted.setdefault((kind, name), who))

    def _fault(self, member: _Member) -> Literal["", "kill", "pause"]:
        if self._faulted.get(("kill", member.name)) == member.id:
            return "kill"
        return "pause" if self._faulted.get(("pause", member.name)) == member.id else ""

    def _notify(self, who: _Id | None) -> None:
        if who in self._members:
            self._send_standing(self._members[who])

    def _send_standing(self, member: _Member, echo: int | None = None) -> bool:
        begun = (member.join.run, member.join.life) == (self._run_id, member.life)
        start = member.start if member.life and not begun else None
        term = self._term + (self._leader is None or self._leader.lost)  # a standby need not wait for that lease
        standing = f.Standing(
            self._run_id, echo, steady_time(), self._fault(member), member.life, start, member.reports, term
        )
        return self._access.socket.send(member.identity, standing)

    def _describe(self, member: _Member, working: str) -> dict[str, Any]:
        state = {"kill": "killed", "pause": "paused", "": "lost" if member.lost else working}[self._fault(member)]
        join = member.join
        return {
            "state": state,
            "host": member.host,
            "host_offset": None if join.round_trip is None else join.offset / SECOND,
            "host_round_trip": None if join.round_trip is None else join.round_trip / SECOND,
        }
