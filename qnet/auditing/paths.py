"""The paths that demands' sources choose under distributed control, where there is no schedule."""

from dataclasses import dataclass

from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.events import Routed
from qnet.wire.timing import NEVER


@dataclass(eq=False, slots=True)
class ChosenPath:
    """Times are nanoseconds."""

    demand: str
    epoch: int  # its number, which its operations carry
    route: tuple[str, ...]
    since: int
    until: int = NEVER


class Paths:
    def __init__(self, slot: int) -> None:
        self._slot = slot
        self.chosen: dict[tuple[str, int], ChosenPath] = {}  # by demand and epoch, in order
        self.of: dict[str, list[ChosenPath]] = {}  # by demand, in order
        self.current: dict[str, ChosenPath] = {}

    def take(self, event: Routed, time: int) -> ChosenPath | None:
        """Return the path that the demand had before."""
        before = self.current.pop(event.demand, None)
        if before:
            before.until = time
        if event.path:
            path = self.current[event.demand] = ChosenPath(event.demand, event.epoch, event.path, time)
            self.chosen[event.demand, event.epoch] = path
            self.of.setdefault(event.demand, []).append(path)
        return before

    def begun(self, pair: int) -> int:
        """About when a pair's first link was offered. Its id follows the time."""
        return pair * self._slot // ROUNDS_PER_WINDOW
