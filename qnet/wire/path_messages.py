"""The messages of distributed control, in which nodes route and share links by themselves. Times are nanoseconds."""

from typing import Annotated

from msgspec import Meta, Struct

from qnet.model import Link, Node

from .codec import Message, declare
from .round_messages import ROUND_TYPES, Amount, Bits, Errors, RoundMessage, Time

# On a path of h links, link i is operation i, its nth distillation is n·h + i, and the swaps follow the last of those.
MOST_PUMPS = 4  # more gain next to nothing

Contrasts = tuple[float, float, float]  # How well a pair's halves agree in X, Z and Y, from 1 for always to 0.

# Between neighbours, so that every node knows the network.


class NodeState(Struct, frozen=True, omit_defaults=True):
    """What one node says of itself."""

    node: Node  # Its qubits and hardware.
    boot: int  # When its process started, which tells a restart.
    version: int  # When it said this. A later state replaces an earlier one.
    links: tuple[Link, ...]  # Its links, with their capabilities as last measured.
    silent: tuple[str, ...] = ()  # The neighbours that it has stopped hearing.


@declare("hello", "routing", passive=True, flat=True)
class Hello(Message):
    """A node tells a neighbour that it is alive."""

    digest: int  # A checksum of the states that it knows. Neighbours that differ for long exchange them all.


@declare("link_states", "routing")
class LinkStates(Message):
    """A node passes on the states that are new to it."""

    states: tuple[NodeState, ...]  # Each is of one node.


# Along a demand's path.


@declare("setup", "routing")
class Setup(Message):
    """A source sets its path up, hop by hop. It does so again every period, or the nodes forget the path."""

    demand: str  # The demand's id.
    epoch: int  # The path's number, which rises with each new one.
    path: Annotated[tuple[str, ...], Meta(min_length=2)]  # Its nodes, from the source.
    fidelity: float  # The least fidelity of a pair.
    fidelities: tuple[float, ...]  # The fidelity that each link must reach.
    pumps: tuple[Annotated[int, Meta(ge=0, le=MOST_PUMPS)], ...]  # How many distillations each link does.
    delays: tuple[Time, ...]  # How long a message takes over each link.
    losses: tuple[Amount | None, ...]  # For each node, the dephasing at which it gives a half up, as an exponent.
    pair_time: Time  # The mean time for one try at a pair, if the path is otherwise idle.
    cutoff: Time | None = None  # The longest that any half may wait, if the demand says so.
    hold: Time = 0  # How long the ends keep each pair.

    def __post_init__(self) -> None:
        nodes = len(self.path)
        links = {len(each) + 1 for each in (self.fidelities, self.pumps, self.delays)}
        if links | {len(set(self.path)), len(self.losses)} != {nodes}:
            raise ValueError("the lists of a setup do not fit its path")


@declare("setup_ack", "routing")
class SetupAck(Message):
    """The destination tells the source that the whole path is set up."""

    demand: str  # The demand's id.
    epoch: int  # The path's number.


@declare("teardown", "routing")
class Teardown(Message):
    """A source tells a node that it has given a path up."""

    demand: str  # The demand's id.
    epoch: int  # The path's number.


# About one link's pair, which `pair` names. Its id rises with time, and is even on every other link of the path.


@declare("offer", "link", flat=True)
class Offer(RoundMessage, kw_only=True):
    """One end of a link proposes to give this demand the next turn, and starts nothing else until it has an answer."""

    since: Time  # Since when the link has waited for this turn.
    deadline: Time  # The demand's, as far as this end knows. The earlier it is, the sooner the demand is served.
    fidelity: float  # The fidelity of the link setting that this end would use.
    onto: int | None = None  # The stored pair that this one is to be distilled into.
    until: Time | None = None  # When this end must stop, to calibrate.


@declare("accept", "link", flat=True)
class Accept(RoundMessage, kw_only=True):
    """The other end agrees, and both attempt."""

    start: Time  # When the attempts begin.
    until: Time  # When they end, if no herald has come.


@declare("busy", "link", flat=True)
class Busy(RoundMessage, kw_only=True):
    """The other end cannot now, and will make the offer itself when it can."""

    since: Time | None = None  # If it only has other work, since when both ends have waited. None if it is not ready.
    deadline: Time = 0  # The demand's, as far as this end knows.


@declare("parity", "link", flat=True)
class Parity(RoundMessage, kw_only=True):
    """One end of a link has done its half of a distillation. It has worked if both ends measured the same."""

    spent: int  # The id of the pair that was used up.
    noises: tuple[Contrasts, Contrasts]  # What this end had added to the kept and to the spent pair.
    bit: Annotated[int, Meta(ge=0, le=1)] = 0  # What it measured.


@declare("drop", "network", flat=True)
class Drop(RoundMessage, kw_only=True):
    """The sender's half is lost. The receiver frees its own, or passes this on if it has swapped that."""

    cause: str  # Why; docs/reference/results.md lists the causes.
    node: str  # The node at which it happened.


@declare("probe", "network", flat=True)
class Probe(RoundMessage, kw_only=True):
    """A node has held a half for long, and asks whether its other end still exists. If not, the answer is a `drop`."""


@declare("track", "network", flat=True)
class Track(RoundMessage, kw_only=True):
    """Follows the source's half through the swaps, hop by hop. The destination then returns it to the source."""

    origin: int  # The id of the source's own link pair, which becomes that of the end-to-end pair.
    contrasts: Contrasts  # Of the noise so far.
    correction: Bits = 0  # The sum of the swaps' bits so far.
    shared: bool = False  # Whether a node so far also serves another demand.
    whole: bool = False  # Whether it comes back from the destination.


@declare("track_end", "network", flat=True)
class TrackEnd(RoundMessage, kw_only=True):
    """The source tells the destination whether the pair that `pair` names is good enough."""

    errors: Errors | None = None  # The pair's errors when this message is due; None if there is no pair.
    cause: str = ""  # Why there is none.


@declare("next_pair", "network", flat=True)
class NextPair(RoundMessage, kw_only=True):
    """The source has a pair, and tells a node of the path when the next is due, if that matters to the node."""

    deadline: Time  # When it is due.
    not_before: Time = 0  # If the demand is ahead of its rate, until when the path pauses.


PATH_MESSAGES = (Offer, Accept, Busy, Parity, Drop, Probe, Track, TrackEnd, NextPair)
TIMED_TYPES = ROUND_TYPES | {kind.TYPE for kind in PATH_MESSAGES}  # all that carry the time at which they leave
