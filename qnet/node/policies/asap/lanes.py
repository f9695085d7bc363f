"""What a node holds for each path that crosses it.

A *lane* is one demand's path at one node. It has a *side* for each of its links here, so an end has one and a relay
two. A side has one half at a time, apart from one that it is pumping.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from qnet.model import Node, NodeHardware
from qnet.physics.bell_diagonal import Contrasts
from qnet.wire.parts import Ending, Part, ProtocolPart, Step
from qnet.wire.path_messages import Accept, Busy, Offer, Parity, Setup, Track, TrackEnd
from qnet.wire.timing import NEVER, SECOND

from ...estimate import prefers_comm
from ...executor import Execution

NO_NOISE: Contrasts = 1.0, 1.0, 1.0
_REMEMBERED = 32  # swaps and endings, for each lane
_PATIENCE = 8  # for a link that is passed over, in its path's mean times for a pair

_T = TypeVar("_T")


class Half(Execution, kw_only=True):
    """This node's half of one link's pair, from its first attempt until it is swapped, handed over or lost."""

    side: "Side"
    timed: bool = True
    start: int = 0  # of its attempts
    fidelity: float = 0.0  # of the link's setting
    storage: str = ""  # the storage qubit that is set aside for it
    since: int = NEVER  # when it heralded, or was last distilled
    noise: Contrasts = NO_NOISE  # that this node counts for it until then
    attempts: float = 0.0  # that the node had made in all by then
    usable: int = NEVER  # when it is in the qubit in which it waits
    stored: bool = False
    pumps: int = 0  # how many pairs have been distilled into it
    parity: Parity | None = None  # of the distillation whose result is not known yet
    track: Track | None = None  # that has come for it; at the destination, as it was returned

    @property
    def awaits_verdict(self) -> bool:
        """The source may have handed its own half over, so this one must not be given up lightly."""
        return self.track is not None and self.track.whole


@dataclass(slots=True)
class Swap:
    """Two link pairs that this node has joined. It is remembered, to pass messages on from one to the other."""

    left: int
    right: int
    contrasts: Contrasts  # of the noise that this node adds
    track: Track | None  # that waits for the bits
    bits: int | None = None  # None until the gate has ended
    passed_on: bool = False
    lost: bool = False


@dataclass(slots=True, eq=False)
class Side:
    lane: "Lane"
    hop: int  # its link's index in the path
    peer: str
    since: int  # when it became free; later, if the peer is known to have become free later
    initiative: bool  # this end is the one to make the next offer
    half: Half | None = None  # under way, or ready for a swap or the application
    pumped: Half | None = None  # stored, until enough pairs have been distilled into it
    both_free: bool = False  # the peer waits too
    offer: Offer | None = None  # this end's, until it has an answer
    qubits: tuple[str, str] = ("", "")  # the communication and the storage qubit that the offer sets aside
    last_pair: int = -2  # the highest id that either end has offered
    heard: int = -1  # the id of the peer's latest offer
    answer: Accept | Busy | None = None  # to that offer
    our_parity: Parity | None = None  # the latest of each end
    their_parity: Parity | None = None
    swaps: dict[int, Swap] = field(default_factory=dict)  # the latest, by this side's pair

    @property
    def delay(self) -> int:
        return self.lane.setup.delays[self.hop]

    @property
    def pumps(self) -> int:
        return self.lane.setup.pumps[self.hop]

    @property
    def other(self) -> "Side | None":
        return self.lane.left if self is self.lane.right else self.lane.right

    @property
    def hardware(self) -> tuple[NodeHardware, NodeHardware]:
        """Of its link's two nodes."""
        first, second = map(self.lane.hardware_of, self.lane.setup.path[self.hop : self.hop + 2])
        return first, second

    @property
    def method(self) -> str:
        return "dejmps" if all(each.distillation == "dejmps" for each in self.hardware) else "bbpssw"

    def holding(self, pair: int) -> Half | None:
        """The half of this link pair, or the one into which that is being distilled."""
        if (kept := self.pumped) and pair in (kept.pair, kept.parity and kept.parity.spent):
            return kept
        return self.half if self.half and self.half.pair == pair else None

    def free(self, time: int) -> None:
        self.half, self.since, self.initiative, self.both_free = None, time, True, False


class Lane:
    def __init__(
        self, setup: Setup, node: Node, hardware_of: Callable[[str], NodeHardware], time: int, slot: int
    ) -> None:
        self.setup, self.hardware_of, self.fidelity, self.delay = setup, hardware_of, setup.fidelity, sum(setup.delays)
        path = setup.path
        self.position = at = path.index(node.name)
        # The node to the right has no lane yet, so it makes the first offer when it has.
        self.left = Side(self, at - 1, path[at - 1], time, initiative=True) if at else None  # towards the source
        self.right = Side(self, at, path[at + 1], time, initiative=False) if at + 1 < len(path) else None
        self.sides = [side for side in (self.left, self.right) if side]
        # These two only label the lane's executions.
        self.part = Part(setup.demand, setup.epoch, (path[0], path[-1]), 1, 0, ())
        ending = Ending("", 0, 0, setup.fidelity, (), ()) if len(self.sides) == 1 else None
        self.protocol = ProtocolPart(tuple(Step(side.hop, "link", 0, 1, ("", "")) for side in self.sides), ending)
        self.prefers_comm = prefers_comm(node, setup.pair_time / SECOND / 2)
        self.patience = _PATIENCE * setup.pair_time
        self.deadline = setup.epoch * slot  # of its next pair; at first the same at every node
        self.favoured = 0  # for how long it has kept other lanes waiting here, with this deadline
        self.refreshed, self.paused_until, self.over = time, 0, False
        # The rest is for the source.
        self.spacing = 0  # between two pairs at the demand's rate
        self.due = 0  # when the next pair is, by that rate
        self.endings: dict[int, TrackEnd] = {}  # of the latest pairs
        self.tries = self.too_old = 0  # that have ended since the load was last judged, and those that waited too long
        self.shared = False  # the last pair met other demands on its way

    def postpone(self, deadline: int) -> None:
        if deadline > self.deadline:
            self.deadline, self.favoured = deadline, 0


def remember(latest: dict[int, _T], pair: int, value: _T) -> None:
    latest[pair] = value
    if len(latest) > _REMEMBERED:
        del latest[next(iter(latest))]
