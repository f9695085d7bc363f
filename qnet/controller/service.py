"""The controller's core with its store and its planner."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from threading import Thread

from qnet.planning import Planner
from qnet.wire.codec import Message, Outbox, Outgoing
from qnet.wire.config import ControllerConfig
from qnet.wire.messages import HeartbeatAck

from .core import ControllerCore
from .plan_job import Planned
from .store import Store

# Runs a planning call elsewhere, so that heartbeats go on meanwhile.
Background = Callable[[Callable[[], Planned]], "Future[Planned]"]


def on_a_thread(job: Callable[[], Planned]) -> "Future[Planned]":
    """Unlike a pool's thread, this one does not keep the process from ending while a plug-in hangs."""
    future: Future[Planned] = Future()

    def work() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    Thread(target=work, name="planner", daemon=True).start()
    return future


class _PlanningController:
    """Runs the core's planning jobs, at once or in the background. Its subclasses add the store."""

    def __init__(
        self, config: ControllerConfig, opened: tuple[int, dict[str, bytes]], now: int, background: Background | None
    ) -> None:
        self._background = background
        self._core = ControllerCore(config, *opened, now)
        self._planner = Planner(config.settings)
        self._running: Future[Planned] | None = None

    def receive(self, sender: str, message: Message, now: int) -> None:
        self._core.receive(sender, message, now)

    def _decide(self, now: int) -> int:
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
        return timer


class Controller(_PlanningController):
    """A controller that stores its changes before its messages leave, so nothing is acknowledged and then lost."""

    def __init__(self, config: ControllerConfig, store: Store, now: int, background: Background | None = None) -> None:
        super().__init__(config, store.open(), now, background)
        self._store = store
        self.outbox = self._core.outbox

    def advance(self, now: int) -> int:
        timer = self._decide(now)
        if changes := self._core.state.take():
            self._store.write(changes)
        return timer

    def close(self) -> None:
        self._store.close()


class PatientController(_PlanningController):
    """A `Controller` for a store that may be slow. `write` returns at once, and `written` is called when it is done.

    In between it goes on hearing the nodes and answering their heartbeats, but decides nothing and says nothing else.
    """

    def __init__(
        self,
        config: ControllerConfig,
        opened: tuple[int, dict[str, bytes]],
        write: Callable[[Mapping[str, bytes | None]], None],
        now: int,
        background: Background | None = None,
    ) -> None:
        super().__init__(config, opened, now, background)
        self._write, self._beat, self._writing = write, config.timing.beat, False
        self._awaiting_write: list[Outgoing] = []  # released when the write that is under way ends
        self._awaiting_next_write: list[Outgoing] = []  # may rest on changes that this write does not hold
        self.outbox = Outbox()

    def written(self) -> None:
        self._writing = False
        self.outbox.pending += self._awaiting_write
        self._awaiting_write = []

    def advance(self, now: int) -> int:
        core = self._core
        if self._writing:
            core.answer_heartbeats(now)
            self._hold_back_all_but_heartbeats()
            return now + self._beat
        timer = self._decide(now)
        self._hold_back_all_but_heartbeats()
        self._awaiting_write, self._awaiting_next_write = self._awaiting_next_write, []
        if changes := core.state.take():
            self._writing = True
            self._write(changes)
        else:
            self.written()
        return timer

    def _hold_back_all_but_heartbeats(self) -> None:
        for outgoing in self._core.outbox.pending:
            is_answer = isinstance(outgoing, tuple) and isinstance(outgoing[1], HeartbeatAck)
            (self.outbox.pending if is_answer else self._awaiting_next_write).append(outgoing)
        self._core.outbox.pending.clear()
