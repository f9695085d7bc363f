"""The controller's core with its store and its planner."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from qnet.bus.config import ControllerConfig
from qnet.bus.typed import Message
from qnet.planning import Plan, Planner

from .core import ControllerCore
from .store import Store

# Runs a planning call elsewhere, so that heartbeats go on meanwhile.
Background = Callable[[Callable[[], Plan]], "Future[Plan]"]


class Controller:
    """Itself a core. What `advance` leaves in the outbox has been stored, so nothing is acknowledged and then lost."""

    def __init__(self, config: ControllerConfig, store: Store, now: int, background: Background | None = None) -> None:
        self._store, self._background = store, background
        self._core = ControllerCore(config, *store.open(), now)
        self._planner = Planner(config.settings)
        self._running: Future[Plan] | None = None
        self.outbox = self._core.outbox

    def receive(self, sender: str, message: Message, now: int) -> None:
        self._core.receive(sender, message, now)

    def advance(self, now: int) -> int:
        core = self._core
        if self._running and self._running.done():
            core.planned(self._running.result())
            self._running = None
        timer = core.advance(now)
        if job := core.job:
            core.job = None
            if self._background:
                self._running = self._background(partial(job.run, self._planner))
            else:
                core.planned(job.run(self._planner))
        if changes := core.journal.take():
            self._store.write(changes)
        return timer

    def close(self) -> None:
        self._store.close()
