"""The free-running clock: processes keep their own timers, and the bus forwards each message when it is due."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from qnet.wire.codec import Delivery
from qnet.wire.frames import Output
from qnet.wire.timing import nanoseconds
from qnet.wire.wall_clock import WallClock, steady_time

from .client_service import ClientService
from .overload import OverloadMonitor
from .run import Run

_FLUSH = 0.05  # wall seconds between writes to the trace
_EARLY = 0.001  # a timer is no finer than this, so a message due within it goes now
_FINAL_WAIT = 0.15  # wall seconds to wait for the output of the last slot


class FreeRunningGroup(Protocol):
    """Processes that keep their own timers, and send output whenever they have some."""

    on_output: Callable[[str, Output], None]
    on_change: Callable[[], None]

    def deliver(self, name: str, deliveries: list[Delivery]) -> None: ...


async def drive(run: Run, clients: ClientService, group: FreeRunningGroup) -> None:
    loop, bus = asyncio.get_running_loop(), run.bus
    run.wall = wall = WallClock(steady_time(), run.spec.speed, run.end)
    clock, early = wall.reader(), nanoseconds(_EARLY * wall.speed)

    monitor = OverloadMonitor(run)

    def on_output(name: str, output: Output) -> None:
        run.now = clock()
        monitor.on_output(name, output.sends, output.due)
        bus.post(name, output.sends, run.now)
        run.wakeup.set()

    group.on_output, group.on_change = on_output, run.wakeup.set
    flush_at, over_at = 0.0, None
    while not run.stopping:
        run.wakeup.clear()
        run.now = now = clock()
        run.configure_ready()
        clients.serve()
        run.apply_faults()
        for name, deliveries in (*bus.wake(now + early).items(), *monitor.check().items()):
            group.deliver(name, deliveries)
        clients.deliver()
        if loop.time() >= flush_at:
            flush_at = loop.time() + _FLUSH
            run.recorder.flush()
        if now == run.end:
            over_at = over_at or loop.time() + _FINAL_WAIT
            if loop.time() >= over_at:
                return
        due = (t for t in (bus.next_wake(), run.injector.next_time, clients.next_alarm) if t is not None)
        timer = loop.call_later(min([_FLUSH, *(wall.seconds(t - now) for t in due)]), run.wakeup.set)
        await run.wakeup.wait()
        timer.cancel()
