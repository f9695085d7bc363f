"""The lockstep driver: time goes to the next thing that is due, and moves on once everyone concerned has answered.

The virtual clock is this driver at full speed. The real-time clock with `--overload slow` is this driver held back by
a Pacer. Either way the machine's speed decides only when things happen on the wall clock, never what happens.
"""

import asyncio
import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from qnet.wire.timing import NEVER, REAL_TIME_PATIENCE

from .client_service import ClientService
from .run import Run

_SLICE = 0.02  # wall seconds between looks at the clients
_FLUSH = 0.05  # wall seconds between writes to the trace, when time is paced
_IDLE = 0.25
_APPLICATION_LAG = 0.01  # wall seconds of lag that may be made up while an application has mail to react to
_LONGEST_STEP = 100  # reconfiguration periods; a step through an idle network ends there
_YOUNG_OBJECTS, _YOUNG_OBJECTS_A_NODE = 10_000, 100


@contextmanager
def _rare_collections(nodes: int) -> Iterator[None]:
    """With many nodes, short-lived objects outlive Python's young generations, and collecting takes a quarter of the
    time. So the youngest grows with the network for the length of the run."""
    usual = gc.get_threshold()
    ours = (usual[0] and max(usual[0], _YOUNG_OBJECTS, _YOUNG_OBJECTS_A_NODE * nodes), *usual[1:])
    gc.set_threshold(*ours)
    try:
        yield
    finally:
        if gc.get_threshold() == ours:
            gc.set_threshold(*usual)


class LockstepDriver:
    def __init__(self, run: Run, clients: ClientService) -> None:
        self._run, self._clients, self._pacer = run, clients, run.pacer
        self._end = NEVER if run.end is None else run.end
        self._step_end: int | None = None  # the time before which the step under way ends
        self._flush_at = 0.0

    async def drive(self) -> None:
        run, clients, pacer = self._run, self._clients, self._pacer
        with _rare_collections(len(run.names)):
            pacer.restart(run.now)
            run.configure_ready()
            moving = clients.time_runs
            while not run.stopping:
                run.wakeup.clear()
                if moving and clients.time_runs and pacer.speed:  # clients act at the present, between two instants
                    run.now = max(run.now, min(pacer.scheduled_time(), self._next_due() - 1))
                clients.serve()
                if not moving:
                    pacer.restart(run.now)
                moving = clients.time_runs and not pacer.paused
                if run.stopping:
                    await self._hear_last_messages()
                    break
                if clients.wants_step:
                    await self._step()
                elif moving:
                    self._step_end = None
                    await self._advance(NEVER, paced=pacer.speed is not None)
                    await self._wait(pacer.seconds_until(self._next_due()) if clients.time_runs else _IDLE)
                else:
                    self._step_end = None
                    if pacer.paused:
                        clients.deliver()
                    await self._wait(_IDLE)

    def while_stalled(self) -> None:
        """Called now and then while an instant takes long, as it does during a plan."""
        if not self._pacer.paused:
            self._pacer.give_way(self._run.now)
        self._run.recorder.flush()
        self._clients.serve_observers()

    async def _hear_last_messages(self) -> None:
        """An application may cancel and stop the run at once. Its node still acts on that, before time ends."""
        run = self._run
        if run.error is None and run.applications.await_nodes(run.now):
            self._end, run.stopping = run.now, False
            await self._advance(NEVER, paced=False)
            run.stop()

    def _next_due(self) -> int:
        run = self._run
        times = run.bus.next_wake(), run.injector.next_time, self._clients.next_alarm
        return min([self._end, *(time for time in times if time is not None)])

    async def _wait(self, seconds: float) -> None:
        run = self._run
        if self._next_due() == NEVER:  # every process is dead for good, and only a client can change that
            seconds = _FLUSH
        soon = 0.0 if not self._clients.owner_reads_trace else seconds if self._pacer.speed else math.inf
        if monotonic() + soon >= self._flush_at:
            self._flush_at = monotonic() + _FLUSH
            # Unless time runs at full speed, a program may be reading the file.
            run.recorder.flush(whole=bool(self._pacer.speed) or self._pacer.paused or not self._clients.time_runs)
        if seconds <= 0 or run.wakeup.is_set():
            await asyncio.sleep(0)
            return
        timer = asyncio.get_running_loop().call_later(min(seconds, _IDLE), run.wakeup.set)
        await run.wakeup.wait()
        timer.cancel()

    async def _step(self) -> None:
        """Do one slot's worth of a step, which ends with the first slot that holds more than heartbeats."""
        run, timing = self._run, self._run.timing
        if self._step_end is None:
            self._step_end = run.now + _LONGEST_STEP * timing.period
        if (due := self._next_due()) < self._step_end:
            run.recorder.flush()
            slot_end, before = (max(due, run.now) // timing.slot + 1) * timing.slot, run.recorder.last_activity
            await self._advance(slot_end, paced=False)
            run.recorder.flush()
            if run.recorder.last_activity > before:
                self._step_end = slot_end
        if run.stopping or self._next_due() >= self._step_end:
            self._step_end = None
            self._clients.end_step()
        await asyncio.sleep(0)

    async def _advance(self, before: int, *, paced: bool) -> None:
        """Take the instants that are due before a time, until the clients need a look."""
        run, clients, pacer = self._run, self._clients, self._pacer
        bus, group = run.bus, run.group
        end, deadline, alarm = self._end, monotonic() + _SLICE, clients.next_alarm
        latest = end if alarm is None else min(end, alarm)
        while not run.stopping and monotonic() < deadline:
            wake, fault = bus.next_wake(), run.injector.next_time
            event = latest if fault is None else min(latest, fault)  # the next thing that is not a wake-up
            due = event if wake is None else min(wake, event)
            now = max(due, run.now)
            if due >= before or (paced and pacer.seconds_until(now) > 0):
                return
            run.now = now
            if fault is not None and fault <= now:
                run.apply_faults()
                await group.until_ready()
                run.configure_ready()
            while (wake := bus.next_wake()) is not None and wake <= run.now and not run.stopping:
                await group.wake_due(bus, now if paced else min(before, event))
            now = run.now
            if paced:
                pacer.give_way(now, _APPLICATION_LAG if bus.application_mail else REAL_TIME_PATIENCE)
            if now >= end and not run.applications.replays_by(now):
                run.stop()
            if bus.application_mail or (alarm is not None and alarm <= now):
                clients.deliver()
                return
