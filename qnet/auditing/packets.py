"""Checks that each end hands over whole packets, made within their window and far enough apart."""

from collections.abc import Iterator

from qnet.model import Demand
from qnet.wire.events import Delivered
from qnet.wire.timing import SECOND, nanoseconds

_ROUNDING = 1000  # nanoseconds

_End = tuple[str, str]  # a demand, and one of its end nodes


class PacketCheck:
    """Times are nanoseconds on a node's own clock, and come from the physical layer's events."""

    def __init__(self) -> None:
        # By demand, pair and node: when the pair was made, and when its half was read out.
        self._times: dict[tuple[str, int, str], tuple[int, int]] = {}
        self._times_before: dict[tuple[str, int, str], tuple[int, int]] = {}
        self._unfinished: dict[_End, list[Delivered]] = {}
        self._latest: dict[_End, int] = {}  # when the end read out the last packet that it has handed over
        self._first_end: dict[tuple[str, int], list[int]] = {}  # by demand and packet: its pairs, at one end so far
        self._first_end_before: dict[tuple[str, int], list[int]] = {}

    def forget_old(self) -> None:
        self._times_before, self._times = self._times, {}
        self._first_end_before, self._first_end = self._first_end, {}

    def restart(self, node: str) -> None:
        """The node has restarted or set its clock, so it cannot know how long ago its last packet was."""
        self._latest = {end: time for end, time in self._latest.items() if end[1] != node}

    def note(self, demand: str, pair: int, node: str, time: int) -> None:
        """A half is moved to storage, or read out. The first of these is when its pair was made."""
        key = demand, pair, node
        self._times[key] = (self._times.get(key) or self._times_before.get(key, (time, time)))[0], time

    def deliver(self, node: str, event: Delivered, terms: Demand, *, leads: bool) -> Iterator[str]:
        """What is wrong with this hand-over. The end that `leads` decides on pairs, so the window is on its clock."""
        end, packet = (event.demand, node), event.pair if event.packet is None else event.packet
        halves = self._unfinished.pop(end, [])
        if halves and halves[0].packet != packet:
            yield f"it handed over {len(halves)} pairs of packet {halves[0].packet}, and not its last"
            halves = []
        halves.append(event)
        if event.pair != packet:
            self._unfinished[end] = halves
            return
        pairs, key = [half.pair for half in halves], (event.demand, packet)
        if len(pairs) != terms.packet_size:
            yield f"its packet has {len(pairs)} pairs, not {terms.packet_size}"
        theirs = self._first_end.pop(key, None) or self._first_end_before.pop(key, None)
        if theirs is None:
            self._first_end[key] = pairs
        elif theirs != pairs:
            yield f"its packet has the pairs {pairs}, and the other end's has {theirs}"
        keys = ((event.demand, pair, node) for pair in pairs)
        if times := [found for key in keys if (found := self._times.pop(key, None) or self._times_before.get(key))]:
            yield from self._check_times(end, times, terms, leads=leads)

    def _check_times(self, end: _End, times: list[tuple[int, int]], terms: Demand, *, leads: bool) -> Iterator[str]:
        took, read_out = max(times)[0] - min(times)[0], times[-1][1]
        if leads and terms.packet_window is not None and took > nanoseconds(terms.packet_window) + _ROUNDING:
            yield f"its packet took {took / SECOND:.6f} s, and its window is {terms.packet_window:g} s"
        if terms.separation and end in self._latest:
            apart = abs(read_out - self._latest[end])
            if apart < nanoseconds(terms.separation) - _ROUNDING:
                yield f"its packet came {apart / SECOND:.6f} s after the last, not {terms.separation:g} s or more"
        self._latest[end] = read_out
