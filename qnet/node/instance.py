"""What a node knows of one instance of a protocol."""

from qnet.bus.messages import Failure, Handshake, Outcome
from qnet.bus.parts import Part, Program, Step


class Instance:
    """Messages may arrive before the node's own first step, so `part` and `program` are only set by `begin`."""

    part: Part
    program: Program

    def __init__(self, demand: str, pair: int, forget_at: int) -> None:
        self.demand, self.pair, self.forget_at = demand, pair, forget_at
        self.begun = self.done = self.timed_out = self.delivered = False
        self.handshakes: dict[tuple[str, int], Handshake] = {}  # by sender and operation
        self.outcomes: dict[str, Outcome] = {}  # by sender
        self.failure: Failure | None = None

    def begin(self, part: Part, program: Program) -> None:
        self.part, self.program, self.epoch = part, program, part.epoch
        self.begun = True
        self.late = self.reported = False
        self.next_step = self.deadline = 0
        self.backoff = 1
        self.held: list[str] = []
        self.unconfirmed: list[tuple[Step, Handshake]] = []  # links, with what this node said of each
        self.results: list[tuple[int, int]] = []
        self.basis, self.reading = "", 0  # a direct measurement, before correction
