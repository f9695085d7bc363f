"""How the rounds of a window bear a classical network that loses or delays messages.

Most waits in a round have no bound, since a neighbour may be attempting another link. So no timeout can tell a lost
message quickly, and acknowledgements would double the traffic of a healthy network. A node does two things instead:

- If its round has not moved for a good part of the window, it asks again for every answer that it awaits.
- Once it has seen or heard of a late or lost message, it sends each message several times (copies.py).
"""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from qnet.wire.causes import FailureCause
from qnet.wire.messages import Failure
from qnet.wire.round_messages import Attempting, Ready, RoundEnd, RoundMessage, RoundReport
from qnet.wire.timing import Timing

from ...agenda import TIME_OUT, Agenda
from ..copies import Copies
from .round import Round

if TYPE_CHECKING:
    from .policy import OpenWindow

_CHECKS = 4  # in a window, for whether its round is stuck
_TIMED_OUT = (FailureCause.CUTOFF, FailureCause.AGED, FailureCause.WINDOW_CLOSED)
_TO_BLAME = 10  # a late message is the cause if it took at least one part in this many of the round's time


class Repeater:
    def __init__(self, timing: Timing, agenda: Agenda, copies: Copies) -> None:
        self._timing, self._agenda, self._copies = timing, agenda, copies

    def watch(self, window: "OpenWindow", time: int) -> None:
        """Look again later whether the window's round is stuck."""
        due = time + max(window.rules.slots * self._timing.slot // _CHECKS, 2 * self._timing.retry)
        if due < window.closes:
            self._agenda.add(due, TIME_OUT, self._check, window, window)

    def ask_again(self, round_: Round, time: int) -> None:
        for receiver, message in round_.unanswered():
            if time > message.time:
                self._copies.say(receiver, replace(message, resent=time - message.time, asks=True))

    def hear_late(self, round_: Round, sender: str, message: RoundMessage, time: int) -> None:
        """Take a message that a fault has delayed, or that is a repeat, before the round does."""
        if message.held_up:
            self._copies.beware(time)
        if _is_news(round_, sender, message):
            self.note_lag(round_, message.held_up + message.resent, time)
        elif message.asks and (answer := _answer(round_, message)) and time > answer.time + self._copies.moment:
            self._copies.say_again(sender, answer, time)

    def note_lag(self, round_: Round, lag: int, time: int) -> None:
        round_.lag = max(round_.lag, lag)
        self._copies.beware(time)

    def real_cause(self, round_: Round, failure: Failure) -> Failure:
        """A round that ran out of time did so by chance, unless a message held it up."""
        if failure.cause not in _TIMED_OUT:
            return failure
        for peer, message in round_.unanswered():
            due = message.time + 2 * round_.window.rules.delay_to[peer] + self._copies.moment
            if type(message) is Attempting and due < round_.time:
                self._copies.beware(round_.time)
                return replace(failure, node=peer, op=message.op, cause=FailureCause.SILENCE)
        if round_.lag and round_.lag * _TO_BLAME >= round_.time - round_.start:
            return replace(failure, cause=FailureCause.LATE_MESSAGE)
        return failure

    def _check(self, time: int, window: "OpenWindow") -> None:
        if round_ := window.round:
            before, window.progress = window.progress, (round_.pair, round_.time)
            if before == window.progress:
                self.ask_again(round_, time)
        self.watch(window, time)


def _is_news(round_: Round, sender: str, message: RoundMessage) -> bool:
    if message.pair != round_.pair or round_.window.over:
        return message.pair > round_.pair and isinstance(message, RoundEnd)
    if isinstance(message, (Ready, Attempting)):
        return round_.is_news(message)
    if isinstance(message, RoundReport):
        return round_.verdict is not None and round_.verdict.is_news(sender, message)
    return True


def _answer(round_: Round, message: RoundMessage) -> RoundMessage | None:
    """What this node has already said in reply to the message, if it has."""
    if (end := round_.window.last_end) and end.pair >= message.pair:
        return end
    if isinstance(message, (Ready, Attempting)) and message.pair == round_.pair:
        return round_.said(message.op)
    return None
