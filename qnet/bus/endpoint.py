"""A node or the controller, as the broker knows it."""

from dataclasses import dataclass, field
from heapq import heappop

from qnet.wire.codec import Delivery, Message, Send

# A heap of (arrival, sender, sequence number, message), in plain tuples for speed. A message is encoded, unless it is
# flat and both cores are in the bus's own process.
Mailbox = list[tuple[int, str, int, Send | Message]]


@dataclass(slots=True)
class Endpoint:
    name: str
    mailbox: Mailbox = field(default_factory=list)
    applications: dict[str, bool] = field(default_factory=dict)  # those that have spoken to it
    timer: int = 0  # when its core last asked to be woken, in lockstep
    up: bool = False  # its process is there
    killed: bool = False
    under_pause: bool = False  # such a fault is in force
    paused: bool = False  # and no other process has taken its place
    resumed_at: int = 0  # what arrived earlier counts as arriving then

    def take_mail(self, now: int) -> list[Delivery]:
        """What has arrived by now, for a core in another process."""
        mailbox, mail = self.mailbox, []
        while mailbox and mailbox[0][0] <= now:
            arrival, sender, _, send = heappop(mailbox)
            assert type(send) is Send
            mail.append(Delivery(max(arrival, self.resumed_at), sender, send.type, send.body, send.checksum))
        return mail
