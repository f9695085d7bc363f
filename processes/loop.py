"""The asyncio loop that a node and the controller share: one socket, one timer and a core."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Protocol

from msgspec.structs import replace

from qnet.errors import RunError
from qnet.logs import Log
from qnet.wire.codec import Delivery, Outbox, Send
from qnet.wire.core import Core, step
from qnet.wire.events import Discarded
from qnet.wire.frames import VERSION, Denied, FromBus, Hello, Output, Start, Wake
from qnet.wire.sockets import Dealer
from qnet.wire.wall_clock import WallClock

MakeCore = Callable[[Start, int], Core]
_MOST_DROPS_REPORTED = 100  # in one frame


class BusConnection(Protocol):
    """How a core's driver reads its mail and sends its output."""

    def drain(self) -> None: ...

    def report(self, sends: list[Send], due: int) -> None: ...


class FreeRunningDriver:
    """Steps a core when its timer is due or mail has come. Mail that is waiting is always read first."""

    def __init__(self, core: Core, wall: WallClock, clock: Callable[[], int], bus: BusConnection) -> None:
        self._core, self._wall, self._clock, self._bus = core, wall, clock, bus
        self._held = False
        self._began = self._due = clock()  # `_due` is that of the oldest work that is waiting
        self._loop = asyncio.get_running_loop()
        self._mail: list[Delivery] = []
        self._timer: asyncio.Handle = self._loop.call_soon(self._step)

    def take(self, deliveries: list[Delivery]) -> None:
        if not self._mail or not deliveries:
            self._timer.cancel()
            self._timer = self._loop.call_soon(self._step)
        now = self._clock()
        if deliveries:
            self._due = min(self._due, max(self._began, deliveries[0].arrival))
        self._mail += [replace(delivery, arrival=now) for delivery in deliveries]

    def hold(self, held: bool) -> None:
        """Stop stepping the core, as a pause does, or start again."""
        if self._held != held:
            self._held = held
            self.take([])

    def _step(self) -> None:
        self._bus.drain()
        self._timer.cancel()
        if self._held:
            return
        mail, self._mail = self._mail, []
        now = self._clock()
        sends, timer = step(self._core, now, mail)
        if sends:
            self._bus.report(sends, min(now, self._due))
        self._due = timer
        if now != self._wall.end:
            due = min(timer, self._wall.end or timer)
            self._timer = self._loop.call_later(self._wall.seconds(due - self._clock()), self._step)


class _LocalProcess:
    """A node or the controller on the bus's own machine."""

    def __init__(self, address: str, name: str, make_core: MakeCore, log: Log, programs: tuple[int, ...]) -> None:
        self._name, self._make_core, self._log, self._drops_reported = name, make_core, log, 0
        self._driver: FreeRunningDriver | None = None
        self.dealer = Dealer(address, self._on_frame)
        self.dealer.send(Hello(VERSION, name, programs))

    def drain(self) -> None:
        self.dealer.drain()

    def report(self, sends: list[Send], due: int) -> None:
        """The audit is told of frames that were dropped, once the queue has room again."""
        dropped, outbox = self.dealer.dropped, Outbox()
        news = min(dropped - self._drops_reported, _MOST_DROPS_REPORTED)
        for _ in range(news):
            outbox.record(Discarded(self._name, "frame", "queue_full"))
        self.dealer.send(Output([*outbox.take(), *sends], due=due))
        if news and self.dealer.dropped == dropped:
            self._drops_reported += news
            self._log.warning("frames_dropped", count=self._drops_reported, reason="the bus does not keep up")

    def _on_frame(self, frame: FromBus) -> None:
        if isinstance(frame, Wake) and self._driver:
            self._driver.take(frame.deliveries)
        elif isinstance(frame, Start):
            now = frame.wall.reader()() if frame.wall else frame.now
            core = self._make_core(frame, now)
            self._log.info("joined", time=now / 1e9)
            if frame.wall is None:  # in lockstep the bus keeps the timer, so there is nothing else to wait for
                self.dealer.answer_forever(partial(_answer, core))
            self._driver = FreeRunningDriver(core, frame.wall, frame.wall.reader(), self)
        elif isinstance(frame, Denied):
            raise RunError(frame.reason)


def _answer(core: Core, wake: FromBus) -> Output:
    assert isinstance(wake, Wake)
    return Output(*step(core, wake.now, wake.deliveries))


def until_error() -> asyncio.Future[None]:
    """A future that fails with the first error in any of the loop's callbacks."""
    loop = asyncio.get_running_loop()
    crashed: asyncio.Future[None] = loop.create_future()

    def on_error(_: object, context: dict[str, object]) -> None:
        error = context.get("exception")
        if not crashed.done():
            crashed.set_exception(error if isinstance(error, Exception) else RunError(str(context["message"])))

    loop.set_exception_handler(on_error)
    return crashed


async def serve(address: str, name: str, make_core: MakeCore, log: Log, programs: tuple[int, ...] = ()) -> None:
    """Run until the process is killed."""
    crashed = until_error()
    process = _LocalProcess(address, name, make_core, log, programs)
    try:
        await crashed
    finally:
        process.dealer.close()
