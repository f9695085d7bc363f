"""What the bus asks of a node or a controller, under every driver."""

from collections.abc import Iterable
from typing import Protocol

from .codec import Delivery, Message, Outbox, Send, Undecodable, decode
from .events import Discarded


class Refused(Exception):
    """A well-formed message that must not be acted on. Its one argument is the cause."""


class Core(Protocol):
    """A state machine with no sockets, clocks or global state. Time is integer nanoseconds."""

    outbox: Outbox

    def receive(self, sender: str, message: Message, now: int) -> None:
        """Take a message that arrived at `now`, or raise Refused."""

    def advance(self, now: int) -> int:
        """Do what is due, and return when to be called next."""


def step(core: Core, now: int, deliveries: Iterable[Delivery]) -> tuple[list[Send], int]:
    """Give a core its mail and the time."""
    for delivery in deliveries:
        deliver(core, delivery)
    timer = core.advance(now)
    return core.outbox.take(), timer


def deliver(core: Core, mail: Delivery) -> None:
    """A message that fails a check is counted and dropped."""
    message = None
    try:
        core.receive(mail.sender, message := decode(mail.type, mail.body, mail.checksum), mail.arrival)
    except (Undecodable, Refused) as refusal:
        discard(core, mail.sender, mail.type, message, refusal)


def discard(core: Core, sender: str, type_name: str, message: Message | None, refusal: Exception) -> None:
    about = getattr(message, "demand", ""), getattr(message, "pair", None)
    core.outbox.record(Discarded(sender, type_name[:100], refusal.args[0], *about))
