"""Why an instance yields no pair, and why a message is dropped. On the wire each is its name, in lower case."""

from enum import StrEnum, auto


class FailureCause(StrEnum):
    """docs/reference/results.md explains each."""

    NO_HERALD = auto()
    DISTILL = auto()
    SWAP = auto()
    SILENCE = auto()
    UNCONFIRMED = auto()
    DARK = auto()
    UNSUPPORTED = auto()
    EPOCH = auto()
    CLOCK = auto()
    CALIBRATION = auto()
    LATE = auto()
    EMPTY = auto()
    EXPIRED = auto()
    CUTOFF = auto()
    AGED = auto()
    WINDOW_CLOSED = auto()
    LATE_MESSAGE = auto()
    MAINTENANCE = auto()
    NO_ANALYSER = auto()
    NO_PACKET = auto()
    EVICTED = auto()
    REROUTED = auto()
    BUSY = auto()


# The causes that occur in a healthy network.
CHANCE_FAILURES = (
    FailureCause.NO_HERALD,
    FailureCause.DISTILL,
    FailureCause.SWAP,
    FailureCause.CUTOFF,
    FailureCause.AGED,
    FailureCause.WINDOW_CLOSED,
    FailureCause.NO_PACKET,
    FailureCause.EVICTED,
    FailureCause.BUSY,
)


class DiscardCause(StrEnum):
    CORRUPT = auto()  # its checksum is wrong
    OVERSIZED = auto()
    UNKNOWN = auto()  # no message has that type
    MALFORMED = auto()
    UNEXPECTED = auto()  # its sender may not say that to this receiver
    LATE = auto()  # the instance that it is about has timed out
    DEPOSED = auto()  # a controller of a later term has been heard
