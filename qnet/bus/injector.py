"""Which faults are in force when."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from heapq import heappop, heappush
from itertools import count
from random import Random
from typing import Any

from qnet.errors import InputError
from qnet.model import Fault, Topology
from qnet.model.fault import REPEAT_KEYS
from qnet.model.optional import without_defaults
from qnet.wire.messages import Announce, Condition
from qnet.wire.timing import SECOND, nanoseconds

_LAST_TIME = 1e9  # the latest that a scenario can name, in seconds
_NO_NETWORK = Topology((), ())


@dataclass
class Series:
    """A fault that repeats. Each occurrence is an injection of its own, which is scheduled when the one before ends."""

    fault: Fault
    occurrences: Iterator[Fault]


@dataclass
class Injection:
    """A fault of this run, and how far it has got."""

    fault: Fault
    id: int  # its place in the scenario, from 1; further occurrences and faults injected by hand follow
    series: Series | None = None
    begun: bool = False
    ended: bool = False
    healed: bool = False  # it ends at the next instant, if it has not yet

    @property
    def is_over(self) -> bool:
        return self.ended or self.healed

    def described(self) -> dict[str, Any]:
        state = "ended" if self.is_over else "active" if self.begun else "scheduled"
        repeats = {key: getattr(self.series.fault, key) for key in REPEAT_KEYS} if self.series else {}
        return {"id": self.id, "state": state, "spec": str(self.fault), **asdict(self.fault), **repeats}


class Injector:
    def __init__(
        self, faults: Iterable[Fault], seed: int = 1, topology: Topology = _NO_NETWORK, *, distributed: bool = False
    ) -> None:
        # Without a controller to plan around maintenance, nodes must see its links as dark, so that they reroute.
        self._darkening = ("cut", "maintenance") if distributed else ("cut",)
        self.injections: list[Injection] = []
        self.active: list[Injection] = []
        self._timeline: list[tuple[int, bool, int]] = []  # (time, whether it begins, index): ends come first
        self._maintenance: list[Injection] = []
        self._news: list[int] = []  # a heap of the times at which maintenance is announced or cancelled
        self._seed, self._topology, self._given = seed, topology, tuple(faults)
        for fault in self._given:
            self.add(fault)
        self._changed_by_hand = False

    @property
    def next_time(self) -> int | None:
        time = self._timeline[0][0] if self._timeline else None
        return self._news[0] if self._news and (time is None or self._news[0] < time) else time

    def add(self, fault: Fault) -> Injection:
        self._changed_by_hand = True
        if not fault.repeats:
            return self._schedule(fault, None)
        series = Series(fault, occurrences(fault, Random(f"{self._seed}|fault {len(self.injections) + 1}")))
        return self._schedule(next(series.occurrences), series)

    def heal_by_id(self, fault_id: int | None, time: int) -> list[Injection]:
        """End one fault, or all that have begun. One that repeats stops doing so, whichever occurrence is named."""
        left = [injection for injection in self.injections if not injection.is_over]
        if fault_id is None:
            chosen = [each for each in left if nanoseconds(_first(each).at) <= time]
        else:
            series = next((each.series for each in self.injections if each.id == fault_id), None)
            chosen = [each for each in left if each.id == fault_id or (series and each.series is series)]
            if not chosen:
                ids = ", ".join(str(each.id) for each in left)
                raise InputError(
                    f"there is no fault {fault_id} to heal; " + (f"there are: {ids}" if ids else "none is left")
                )
        for injection in chosen:
            self.heal(injection, time)
        return chosen

    def heal(self, injection: Injection, time: int) -> None:
        """End a fault early, by giving it the duration that a replay needs. One that is still to come is dropped."""
        injection.healed = self._changed_by_hand = True
        lasted = time - nanoseconds(injection.fault.at)
        if injection.fault.kind == "maintenance":  # a replay must announce the duration that was planned
            injection.fault = replace(injection.fault, cancelled=time / SECOND)
            self._cancel_at(time, injection)
        elif lasted <= 0:
            injection.ended = True
        elif injection.fault.duration is None or lasted < nanoseconds(injection.fault.duration):
            injection.fault = replace(injection.fault, duration=lasted / SECOND)
            heappush(self._timeline, (time, False, injection.id - 1))

    def for_replay(self) -> tuple[Fault, ...]:
        """The faults that give this run's trace again. After a change by hand, each occurrence is listed.

        The trace numbers faults by their place, so one that was dropped keeps its place, at a time that never comes.
        """
        if not self._changed_by_hand:
            return self._given
        in_trace = {each.id for each in self.injections if each.begun or each.fault.kind == "maintenance"}
        last = max(in_trace, default=0)
        return tuple(
            each.fault if each.id in in_trace or not each.ended else replace(each.fault, at=_LAST_TIME)
            for each in self.injections
            if each.id <= last or not (each.ended or each.series)
        )

    def changes(self, now: int) -> Iterator[tuple[Injection, bool]]:
        """Each fault that begins (True) or ends by now. `active` is up to date as each is yielded."""
        while self._timeline and self._timeline[0][0] <= now:
            time, begins, index = heappop(self._timeline)
            injection = self.injections[index]
            if injection.ended:
                continue
            if begins:
                injection.begun = True
                self.active.append(injection)
                if injection.fault.duration is not None:
                    heappush(self._timeline, (time + nanoseconds(injection.fault.duration), False, index))
            else:
                injection.ended = True
                self.active = [other for other in self.active if other is not injection]
                cancelled = injection.fault.cancelled
                if injection.series and not injection.healed and (cancelled is None or time < nanoseconds(cancelled)):
                    following = next(injection.series.occurrences)
                    if following.kind == "maintenance":
                        following = replace(following, announced=max(following.announced, time / SECOND))
                    self._schedule(following, injection.series)
            if injection.begun:
                yield injection, begins

    def announcement(self, now: int, *, only_if_new: bool) -> Announce | None:
        """What the controller is to know of maintenance by now. None if there is nothing to tell it."""
        if only_if_new and not (self._news and self._news[0] <= now):
            return None
        while only_if_new and self._news and self._news[0] <= now:
            heappop(self._news)
        told = [each for each in self._maintenance if nanoseconds(each.fault.announced) <= now]
        standing = (replace(each.fault, announced=0.0, cancelled=None) for each in told if not each.ended)
        return Announce(tuple(map(without_defaults, standing))) if told else None

    def in_force(self, *kinds: str) -> list[Fault]:
        return [injection.fault for injection in self.active if injection.fault.kind in kinds]

    def nodes_struck(self, fault: Fault) -> list[str]:
        """Those whose `condition` a fault on hardware changes."""
        ends = (node for fibre in fault.fibres(self._topology) for node in fibre)
        return list(dict.fromkeys(ends)) or [fault.node or ""]

    def condition(self, node: str) -> Condition:
        """What the faults in force do to a node's hardware."""
        by_peer: dict[str, list[Fault]] = {}
        for fault in self.in_force(*self._darkening, "degrade"):
            for ends in fault.fibres(self._topology):
                if node in ends:
                    by_peer.setdefault(ends[ends[0] == node], []).append(fault)
        fibres = tuple(
            (peer, math.prod(f.fidelity for f in faults), math.prod(f.rate * (f.kind == "degrade") for f in faults))
            for peer, faults in by_peer.items()
        )
        down = [ends for fault in self.in_force("maintenance") for ends in fault.fibres(self._topology)]
        own = [fault for fault in self.in_force("skew", "degrade", "device") if fault.node == node]
        degraded = [fault for fault in own if fault.kind == "degrade"]
        return Condition(
            fibres,
            skew=sum(nanoseconds(fault.seconds) for fault in own),
            memory=math.prod(fault.memory for fault in degraded) if degraded else None,
            gates=math.prod(fault.fidelity for fault in degraded) if degraded else None,
            device_faults=tuple(replace(fault, duration=None) for fault in own if fault.kind == "device"),
            closed=tuple(sorted({ends[ends[0] == node] for ends in down if node in ends})),
        )

    def _schedule(self, fault: Fault, series: Series | None) -> Injection:
        self.injections.append(injection := Injection(fault, len(self.injections) + 1, series))
        heappush(self._timeline, (nanoseconds(fault.at), True, len(self.injections) - 1))
        if fault.kind == "maintenance":
            self._maintenance.append(injection)
            if fault.announced:  # or else the controller is told as it starts
                heappush(self._news, nanoseconds(fault.announced))
            if fault.cancelled is not None:
                self._cancel_at(nanoseconds(fault.cancelled), injection)
        return injection

    def _cancel_at(self, time: int, maintenance: Injection) -> None:
        heappush(self._timeline, (time, False, maintenance.id - 1))
        heappush(self._news, time)


def occurrences(fault: Fault, random: Random) -> Iterator[Fault]:
    """Without end, the single faults that a repeating one stands for. Each begins after the one before has ended."""

    def exponential(mean: float) -> float:  # from `random()`, whose sequence is the same in every version of Python
        return min(_LAST_TIME, max(1e-6, round(-math.log(1 - random.random()) * mean, 6)))

    single, free_at = replace(fault, every=None, mtbf=None, mttr=None), fault.at
    for number in count():
        at = fault.at + number * fault.every if fault.every else free_at + exponential(fault.mtbf or 0)
        duration = exponential(fault.mttr) if fault.mttr else fault.duration or 0
        yield replace(single, at=min(_LAST_TIME, round(at, 9)), duration=duration)
        free_at = at + duration


def _first(injection: Injection) -> Fault:
    """The fault as it was given."""
    return injection.series.fault if injection.series else injection.fault
