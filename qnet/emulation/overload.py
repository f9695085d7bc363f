"""Overload on the free-running clock: noticing it, and keeping it from being taken for a fault.

Each output of a process says when its work was due. If the bus gets it more than the patience later, and no fault
held that process, the machine is overloaded: nodes give up their instances at that lag.

Heartbeats that are only queued must not get a node declared dead, for the replanning would add to the load. So the
bus tells the controller up to which time it has passed on the heartbeats of every healthy node, and the controller
counts silence only that far. Nodes count the controller's silence in the same way, and are told how far only while
there is cause to doubt it. A bus that is held up tells nobody anything, so its own silence never counts.
"""

from collections import deque
from math import floor, log10
from zlib import crc32

from qnet.auditing.summary import describe_overload
from qnet.model.scenario import BUS, CONTROLLER
from qnet.wire.codec import Delivery, Send, Undecodable, decode, encode
from qnet.wire.events import Overloaded, PlanLate
from qnet.wire.messages import HEARTBEAT_TYPES, CaughtUp, HeartbeatAck
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .run import Run

_CHECK_INTERVAL = 0.1  # wall seconds
_STRAIN_LASTS = 10.0  # wall seconds after a long lag in which a quiet host is taken for slow, not for dead
_MARGIN = 0.5  # the share of the highest workable speed that is suggested
_MOST_SLOWING = 0.1  # lag causes more lag, so a very long one overstates how much slower the run must be


class OverloadMonitor:
    def __init__(self, run: Run) -> None:
        self._run, self._speed, self._patience = run, run.spec.speed, run.timing.patience
        self._interval = nanoseconds(_CHECK_INTERVAL * self._speed)
        scenario = run.spec.scenario
        # Under distributed control a node greets only its neighbours, so one that has none is always quiet.
        beating = (
            name for name, links in scenario.topology.adjacent.items() if links or not scenario.settings.distributed
        )
        self._heard = dict.fromkeys(beating, 0)  # when each node's last heartbeat came
        self._under_way: deque[tuple[int, str]] = deque()  # heartbeats that may not have been passed on yet
        self._answered = 0  # when the controller last answered one
        self._next_check = self._nodes_told = 0
        self._strained_at = -NEVER  # when the last long lag was seen
        self._suggested = self._speed

    def on_output(self, name: str, sends: list[Send], due: int | None) -> None:
        bus, now = self._run.bus, self._run.now
        self._note_lag(BUS, now - self._next_check)  # first, so that no sender is blamed for a bus that was held up
        if name == CONTROLLER:
            if any(send.type == HeartbeatAck.TYPE for send in sends):
                self._answered = now
        elif any(send.type in HEARTBEAT_TYPES for send in sends):
            self._under_way.append((now, name))
        if due is None or bus.state(name) != "up":
            return
        since = bus.endpoints[name].resumed_at
        self._note_lag(name, now - max(due, since))
        if name == CONTROLLER:
            for plan in _late_plans(sends):
                if plan.began >= since:
                    # At a speed that the machine can keep, planning begins on time and has a third of a period.
                    self._report(
                        name,
                        plan.took - plan.allowed,
                        max(plan.allowed, self._run.timing.period // 3) / max(1, plan.took),
                    )

    def check(self) -> dict[str, list[Delivery]]:
        """Look for nodes that are overdue. Return the mail that tells how far silence may be counted."""
        run, bus, now = self._run, self._run.bus, self._run.now
        if now < self._next_check:
            return {}
        self._note_lag(BUS, now - self._next_check)
        self._next_check = now + self._interval
        while self._under_way and self._under_way[0][0] + run.timing.control_latency <= now:
            came, name = self._under_way.popleft()
            self._heard[name] = came
        healthy = [name for name in self._heard if bus.state(name) == "up"]
        return self._on_one_machine(healthy) if run.shared_clock else self._across_hosts(healthy)

    def _on_one_machine(self, healthy: list[str]) -> dict[str, list[Delivery]]:
        """The bus learns of every death, so a quiet node is a slow one."""
        run, bus, now = self._run, self._run.bus, self._run.now
        due, slowest = min(
            ((max(self._heard[name], bus.endpoints[name].resumed_at) + run.timing.beat, name) for name in healthy),
            default=(now, BUS),
        )
        self._note_lag(slowest, now - due)
        receivers = [CONTROLLER] if bus.state(CONTROLLER) == "up" else []
        # Without a fault the controller cannot be silent, so nodes need not count at all.
        if run.injector.active and now >= self._nodes_told + run.timing.beat // 2:
            self._nodes_told = now
            receivers += healthy
        return self._tell(receivers, min(now, due) + self._interval)

    def _across_hosts(self, healthy: list[str]) -> dict[str, list[Delivery]]:
        """A quiet process may be dead, so it is only taken for slow shortly after a long lag."""
        bus, timing, now = self._run.bus, self._run.timing, self._run.now
        to_nodes_until = now + 2 * self._interval  # past the next check, which may be a little late
        if bus.state(CONTROLLER) != "up":
            return self._tell(healthy, to_nodes_until)
        mail, calm_for = {}, now - self._strained_at
        heard = min((self._heard[name] for name in healthy), default=now)
        if calm_for > nanoseconds(_STRAIN_LASTS * self._speed):
            mail = self._tell([CONTROLLER], now + self._interval)
        elif heard >= bus.endpoints[CONTROLLER].resumed_at:  # earlier ones may have gone to a broken connection
            mail = self._tell([CONTROLLER], min(now, heard + timing.beat) + self._interval)
        # A node waits this long anyway, so a controller that fails after the lag is noticed no later for it.
        if calm_for > timing.silence and (self._run.injector.active or now > self._answered + 2 * timing.beat):
            mail |= self._tell(healthy, to_nodes_until)
        return mail

    def _tell(self, receivers: list[str], until: int) -> dict[str, list[Delivery]]:
        body = encode(CaughtUp(until))
        return {name: [Delivery(self._run.now, BUS, CaughtUp.TYPE, body, crc32(body))] for name in receivers}

    def _note_lag(self, name: str, lag: int) -> None:
        if lag > self._patience // 2:
            self._strained_at = self._run.now
        if lag > self._patience:
            self._report(name, lag, max(_MOST_SLOWING, self._patience / lag))

    def _report(self, name: str, lag: int, share: float) -> None:
        """`share` is the part of the speed at which this work would have been on time. It is reported only if that
        is lower than any before.
        """
        run, suggested = self._run, _round_down(self._speed * min(1, share) * _MARGIN)
        if suggested >= self._suggested or run.stopping:
            return
        self._suggested = suggested
        run.bus.send_own("", Overloaded(name, round(lag / self._speed / SECOND, 3), suggested), run.now)
        run.recorder.flush()
        assert run.recorder.auditor.overload
        text = describe_overload(run.recorder.auditor.overload)
        run.on_overload(text)
        if run.spec.overload == "stop":
            run.stop(text)


def _late_plans(sends: list[Send]) -> list[PlanLate]:
    try:
        events = [decode(send.type, send.body) for send in sends if send.type == PlanLate.TYPE]
    except Undecodable:
        return []
    return [event for event in events if isinstance(event, PlanLate)]


def _round_down(speed: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    exponent = floor(log10(speed))
    return max(value for digit in (0.5, 1, 2, 5) if (value := float(f"{digit}e{exponent}")) <= speed)
