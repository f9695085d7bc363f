"""The checks of distributed control, which take the place of schedule_check.py and rounds.py.

A node works only on a path that the demand's source chose, and acts only on what the bus has had time to tell it.
"""

from qnet.wire.events import Distilled, Entangled, Moved, Readout, Swapped
from qnet.wire.path_messages import MOST_PUMPS, Offer, Track, TrackEnd
from qnet.wire.round_messages import RoundMessage
from qnet.wire.timing import NEVER

from .paths import Paths
from .rounds import arrival_of, not_yet, too_early

_Fact = tuple[str, int, str, str]  # a demand, a pair and a node, with the peer of an offer or else ""


class PathCheck:
    """A method that returns text says what is wrong, or returns "" if nothing is."""

    def __init__(self, paths: Paths, *, exact_clock: bool) -> None:
        self._paths, self.exact_clock = paths, exact_clock
        self._known: dict[_Fact, int] = {}  # when the node first knew of the offer, or that the pair is whole
        self._known_before: dict[_Fact, int] = {}

    def forget_old(self) -> None:
        self._known_before, self._known = self._known, {}

    def operation(self, node: str, kind: str, event: Entangled | Swapped | Distilled) -> str:
        path = self._paths.chosen.get((event.demand, event.epoch))
        if path is None:
            return f"its source chose no path {event.epoch}"
        route, hops = path.route, len(path.route) - 1
        swaps = (MOST_PUMPS + 1) * hops  # the number of the first
        if isinstance(event, Entangled):
            fits = 0 <= event.op < hops and {node, event.peer} == {*route[event.op : event.op + 2]}
        elif kind == "distill":
            fits = hops <= event.op < swaps and node in route[event.op % hops :][:2]
        else:
            fits = kind == "swap" and swaps <= event.op < swaps + hops - 1 and route[event.op - swaps + 1] == node
        return "" if fits and event.interval else f"the path {'–'.join(route)} has no such operation {event.op}"

    def move(self, event: Moved) -> str:
        return "" if event.demand in self._paths.of else "its demand has had no path"

    def message(self, message: RoundMessage, sender: str, receiver: str, time: int, fate: str, delay: int) -> str:
        sent = time if self.exact_clock else message.time
        if type(message) is Offer:
            self._note((message.demand, message.pair, sender, receiver), sent)
            self._note((message.demand, message.pair, receiver, sender), arrival_of(sent, fate, delay))
        elif (type(message) is Track and message.whole) or (type(message) is TrackEnd and message.errors):
            self._note((message.demand, message.pair, receiver, ""), arrival_of(sent, fate, delay))
        return ""

    def link(self, node: str, event: Entangled, interval: tuple[int, int], time: int) -> str:
        if interval[1] > time and self.exact_clock and interval[0] < interval[1]:
            return not_yet(time)
        offered = self._when((event.demand, event.pair, node, event.peer))
        return too_early("it began", interval[0], offered, f"a turn with {event.peer} was offered")

    def gate(self, event: Swapped | Distilled, start: int, time: int) -> str:
        """One that began before its links had ended shows as a double booking of their qubits."""
        return not_yet(time) if start > time and self.exact_clock else ""

    def take(self, node: str, event: Readout | Moved, at: int) -> str:
        if isinstance(event, Moved):
            return ""
        return too_early("it took the pair", at, self._when((event.demand, event.pair, node, "")), "the pair was whole")

    def _note(self, fact: _Fact, time: int) -> None:
        self._known[fact] = min(time, self._when(fact))

    def _when(self, fact: _Fact) -> int:
        return self._known[fact] if fact in self._known else self._known_before.get(fact, NEVER)
