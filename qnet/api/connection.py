"""A client's connection to the bus, and its way of waiting.

The client that launched a virtual run is its owner. Time moves only while the owner waits for the network and none of
its tasks has anything else to do, and it stops at every message for it. So the owner takes no emulated time to react,
and does the same in every run.
"""

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakSet

from qnet.errors import InputError, RunError
from qnet.wire import frames as f
from qnet.wire.codec import Delivery, Message, Outbox, Undecodable, decode

KEEP_ALIVE = 0.4  # wall seconds
# asyncio cannot say whether a task is about to run. So a task that waits elsewhere than here counts as idle after
# this many turns of the event loop in which no task used the connection. Waking one through gather takes fewer.
_QUIET_TURNS = 12

# Tasks that cannot be about to use a connection: its watcher, and those that wait for the bus. If there are no
# others, one quiet turn is enough.
_passive_tasks: "WeakSet[asyncio.Task[Any]]" = WeakSet()


class _Waiter(NamedTuple):
    task: "asyncio.Task[Any]"
    ready: Callable[[], object]
    moves_time: bool


class Connection:
    """Sends a client's frames, and lets its tasks wait for what the bus answers."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._send: Callable[[f.Frame], None] = lambda frame: None
        self._ids = count()
        self._returns: dict[int, f.Return | None] = {}
        self._waiters: dict[asyncio.Future[None], _Waiter] = {}
        self._timers: dict[int, Callable[[], None]] = {}  # by the id of their alarm
        self._activity = 0
        self._foreign_tasks: set[asyncio.Task[Any]] = set()  # that never use this connection
        self.has_one_task = False  # it is known that only one task uses it
        self._stirred = asyncio.Event()
        self._background: asyncio.Task[None] | None = None
        self.keeps_time = False  # it is the owner of a virtual run
        self.reads_trace = True  # an owner that never does saves the bus a write each time that time stops
        self._going = False  # the owner has let virtual time run, and no news has stopped it yet
        self._questions: set[int] = set()  # calls whose answers leave virtual time running
        self.info: f.Attached | None = None
        self.now = 0
        self.ended: f.Ended | None = None
        self.error: str | None = None
        self.on_mail: Callable[[list[Delivery]], None] = self._decode_mail
        self.on_message: Callable[[str, Message, int], None] = lambda node, message, time: None
        self.on_records: Callable[[bytes], None] = lambda chunk: None

    @property
    def over(self) -> bool:
        return self.ended is not None or self.error is not None

    @property
    def waiting(self) -> int:
        """How many tasks wait."""
        return len(self._waiters)

    async def attach(self, send: Callable[[f.Frame], None], trouble: Callable[[], str] | None = None) -> f.Attached:
        """Greet the bus. Every client but the owner passes `trouble`, which says why the run is out of reach."""
        self._send = send
        self._foreign_tasks = set(filter(_runs_the_network, asyncio.all_tasks()))
        send(f.Hello(f.VERSION))
        if trouble:
            self._background = asyncio.create_task(self._keep_alive(trouble))
        await self.wait(lambda: self.info, moves_time=False)
        if self.info is None:
            raise RunError("the run has ended")
        self.now = self.info.now
        self.keeps_time = not trouble and self.info.clock == "virtual"
        if self.keeps_time:
            self._start_watching()
        return self.info

    def detach(self) -> None:
        if self._background:
            self._background.cancel()
        if not self.over:
            self._send(f.Leave())
            self.lost("the connection to the run is closed")

    def send(self, frame: f.Frame) -> None:
        self._activity += 1
        if not self.over:
            self._send(frame)

    def post(self, node: str, message: Message) -> None:
        outbox = Outbox()
        outbox.send(node, message)
        self.send(f.Post(outbox.take()))

    async def call(self, make: Callable[[int], f.Call]) -> Any:
        call = self._begin(make)
        self._questions.add(call)
        try:
            await self.wait(lambda: self._returns[call], moves_time=False)
        finally:
            returned = self._returns.pop(call)
        if returned is None:
            raise RunError("the run has ended")
        if returned.error:
            raise InputError(returned.error)
        return returned.value

    def call_at(self, time: int, callback: Callable[[], None]) -> int:
        """Call back at an emulated time. Unlike a wait, this does not let virtual time run. Return the timer's id."""
        timer = next(self._ids)
        self._timers[timer] = callback
        self.send(f.Alarm(timer, time))
        return timer

    def cancel_timer(self, timer: int) -> None:
        self._timers.pop(timer, None)

    async def after(self, span: int | None) -> int | None:
        """The emulated time `span` nanoseconds from now. It asks the bus, since `self.now` may be out of date."""
        if span is None:
            return None
        if not self.keeps_time:
            await self.wait(lambda: False, 0)
        elif self._going:
            self.send(f.Halt())
            await self.wait(lambda: not self._going, moves_time=False)
        return self.now + span

    async def wait(self, done: Callable[[], object], deadline: int | None = None, *, moves_time: bool = True) -> bool:
        """Wait until `done` says so, and return False if the emulated deadline or the run's end comes first."""
        if not done() and not self.over:
            alarm = None if deadline is None else self._begin(lambda call: f.Alarm(call, deadline))
            ready = done if alarm is None else lambda: done() or self._returns[alarm]
            try:
                while not ready() and not self.over:  # a task that woke first may have taken what both waited for
                    await self._sleep(ready, moves_time)
            finally:
                if alarm is not None:
                    del self._returns[alarm]
        if done():
            return True
        self.raise_if_broken()
        return False

    async def _sleep(self, ready: Callable[[], object], moves_time: bool) -> None:
        future: asyncio.Future[None] = self._loop.create_future()
        task = asyncio.current_task()
        assert task
        self._waiters[future] = _Waiter(task, ready, moves_time)
        _passive_tasks.add(task)
        self._stir()
        try:
            await future
        finally:
            self._waiters.pop(future, None)
            _passive_tasks.discard(task)
            if future.cancelled() and self._going and not any(waiter.moves_time for waiter in self._waiters.values()):
                self.send(f.Halt())
            self._stir()

    def raise_if_broken(self) -> None:
        if self.error:
            raise RunError(self.error)

    def on_frame(self, frame: f.FromBus) -> None:
        match frame:
            case f.Mail():
                self.now, self._going = frame.now, False
                self.on_mail(frame.deliveries)
            case f.Return():
                self.now = max(self.now, frame.now)  # a refusal by access control carries no time
                self._going &= frame.id in self._questions
                self._questions.discard(frame.id)
                if frame.id in self._returns:
                    self._returns[frame.id] = frame
                elif frame.id in self._timers:
                    self._timers.pop(frame.id)()
            case f.Records():
                self.on_records(frame.chunk)
            case f.Attached():
                self.info = frame
            case f.Ended():
                self.ended, self.error = frame, frame.summary["error"]
                self.now = round(frame.summary["emulated_seconds"] * 1e9)
            case f.Denied():
                self.lost(frame.reason)
        self.wake_waiters()

    def _decode_mail(self, deliveries: list[Delivery]) -> None:
        for mail in deliveries:
            try:
                message = decode(mail.type, mail.body, mail.checksum)
            except Undecodable:
                continue  # a newer node may say more than this client knows
            self.on_message(mail.sender, message, mail.arrival)

    def lost(self, why: str) -> None:
        if not self.over:
            self.error = why
            self.wake_waiters()

    def wake_waiters(self) -> None:
        """Wake the tasks whose condition has come true."""
        for future, waiter in list(self._waiters.items()):
            if not future.done() and (self.over or waiter.ready()):
                _passive_tasks.discard(waiter.task)
                del self._waiters[future]
                future.set_result(None)
        self._stir()

    def _begin(self, make: Callable[[int], f.Call]) -> int:
        call = next(self._ids)
        self._returns[call] = None
        self.send(make(call))
        return call

    def _stir(self) -> None:
        self._activity += 1
        self._stirred.set()

    async def _watch_tasks(self) -> None:
        """Call `_on_idle` each time that the program's tasks have done all that they can without news from the bus."""
        while not self.over:
            await self._stirred.wait()
            quiet = enough = 0
            while self._waiters:
                seen, enough = self._activity, enough if quiet else self._turns_to_settle()
                await asyncio.sleep(0)
                quiet = quiet + 1 if seen == self._activity else 0
                if quiet >= enough:
                    break
            self._stirred.clear()
            await self._on_idle()

    def _turns_to_settle(self) -> int:
        if self.has_one_task:
            return 1
        others = asyncio.all_tasks() - self._foreign_tasks
        return 1 if all(task in _passive_tasks for task in others) else _QUIET_TURNS

    def _start_watching(self) -> None:
        self._background = asyncio.create_task(self._watch_tasks())
        _passive_tasks.add(self._background)

    async def _on_idle(self) -> None:
        """Let virtual time run if every task waits for it to."""
        if self._waiters and all(waiter.moves_time for waiter in self._waiters.values()):
            self._going, call = True, self._begin(lambda call: f.Go(call, self.reads_trace))
            while self._returns[call] is None and not self.over:
                self._stirred.clear()
                await self._stirred.wait()
            del self._returns[call]

    async def _keep_alive(self, trouble: Callable[[], str]) -> None:
        while not (why := trouble()):
            self.send(f.KeepAlive())
            await asyncio.sleep(KEEP_ALIVE)
        await asyncio.sleep(KEEP_ALIVE)  # the bus's last frame may still be on its way
        self.lost(why)


def _runs_the_network(task: "asyncio.Task[Any]") -> bool:
    """Whether the task belongs to the launcher, or to a bus in this process."""
    return any(frame.f_globals.get("__package__") == "qnet.emulation" for frame in task.get_stack(limit=1))
