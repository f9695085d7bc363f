"""What a node holds for each path that crosses it, under distributed control.

A *lane* is one demand's path at one node. It has a *side* for each of its links here, so an end has one and a relay
two. A side holds at most one half at a time.
"""

from dataclasses import dataclass, field

from qnet.physics.bell_diagonal import Contrasts
from qnet.wire.parts import Part, ProtocolPart
from qnet.wire.path_messages import Accept, Busy, Offer, Setup, Track, TrackEnd
from qnet.wire.timing import NEVER

from ..executor import Execution


class Half(Execution, kw_only=True):
    """This node's half of one link's pair, from its first attempt until it is swapped, handed over or lost."""

    side: "Side"
    timed: bool = True
    start: int = 0  # of its attempts
    fidelity: float = 0.0  # of the link's setting
    storage: str = ""  # the storage qubit that is set aside for it
    since: int = NEVER  # when it heralded
    usable: int = NEVER  # when it is in the qubit in which it waits
    stored: bool = False
    attempts: float = 0.0  # that the node had made in all when it heralded
    track: Track | None = None  # that has come for it; at the destination, as it was returned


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
    half: Half | None = None
    initiative: bool = True  # this end is the one to make the next offer
    both_free: bool = False  # the peer waits too
    offer: Offer | None = None  # this end's, until it has an answer
    qubits: tuple[str, str] = ("", "")  # the communication and the storage qubit that the offer sets aside
    last_pair: int = -2  # the highest id that either end has offered
    heard: int = -1  # the id of the peer's latest offer
    answer: Accept | Busy | None = None  # to that offer
    swaps: dict[int, Swap] = field(default_factory=dict)  # the latest, by this side's pair

    @property
    def delay(self) -> int:
        return self.lane.setup.delays[self.hop]

    @property
    def other(self) -> "Side | None":
        return self.lane.left if self is self.lane.right else self.lane.right


@dataclass(slots=True, eq=False)
class Lane:
    setup: Setup
    position: int  # this node's index in the path
    part: Part  # these two only label the lane's executions
    protocol: ProtocolPart
    prefers_comm: bool  # a half loses less in its communication qubit than in storage
    patience: int  # how long one of its links may be passed over, before the node keeps itself free for it
    refreshed: int
    deadline: int  # of its next pair
    left: Side | None = None  # towards the source
    right: Side | None = None
    paused_until: int = 0
    favoured: int = 0  # for how long it has kept other lanes waiting here, with this deadline
    over: bool = False
    # The rest is for the source.
    spacing: int = 0  # between two pairs at the demand's rate
    due: int = 0  # when the next pair is, by that rate
    endings: dict[int, TrackEnd] = field(default_factory=dict)  # of the latest pairs
    tries: int = 0  # that have ended since the load was last judged, while the path was shared
    too_old: int = 0  # those of them that waited too long
    shared: bool = False  # the last pair met other demands on its way

    def postpone(self, deadline: int) -> None:
        if deadline > self.deadline:
            self.deadline, self.favoured = deadline, 0

    @property
    def sides(self) -> list[Side]:
        return [side for side in (self.left, self.right) if side]
