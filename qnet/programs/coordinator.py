"""Gives an app's roles their turns, and sees when the app is over.

The coordinator is the run's owner, and the only client of the bus; it passes messages on for every role. On the
virtual clock it waits until all roles are idle, posts what they have sent in the order of their names, and only then
lets time move. So it does not matter which role was quicker, or in which process each runs.

A round begins when every role has ended the one before. The app is *deadlocked* when every role waits for another, and
none is ready to do what another waits for. It has *stalled* when the network has given no role what it waits for in a
long time, counted from when the last fault began or ended.
"""

import asyncio
import errno
import json
import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from qnet.api.network import Network
from qnet.errors import DemandError, InputError
from qnet.wire import frames as f
from qnet.wire.codec import Delivery, Send
from qnet.wire.timing import SECOND, Timing, nanoseconds

from .groups import RoleGroup
from .turns import RoleStatus, RoundResult, Turn

_STALL_PERIODS = 300  # of reconfiguration
_DEADLOCK_GRACE = 1.0  # wall seconds, in which a task that waits for something else than the network may still act


@dataclass
class _RoleState:
    node: str
    status: RoleStatus = field(default_factory=lambda: RoleStatus(0, [], idle=True))
    turn: int = 0
    rounds: int = 0  # how many it has been allowed to begin
    result: RoundResult | None = None  # of the current round
    mail: list[Delivery] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # of other roles, that it has not yet been told
    sends: list[Send] = field(default_factory=list)

    @property
    def dead(self) -> bool:
        return self.status.turn < 0

    @property
    def idle(self) -> bool:
        return self.dead or (self.status.idle and self.status.turn == self.turn)


def _is_hearsay(failure: RoundResult, cause: type[Exception]) -> bool:
    """Whether a role failed only because its session told it of this error in a peer."""
    return failure.error.startswith("SessionError") and f" failed: {cause.__name__}" in failure.error


class Coordinator:
    """After `run`, `results` has what the roles returned in each round, and `error` what went wrong, if anything."""

    def __init__(self, network: Network, nodes: dict[str, str], rounds: int, *, endless: bool) -> None:
        self._network, self._connection, self._rounds = network, network._connection, rounds
        self._roles = {role: _RoleState(nodes[role]) for role in sorted(nodes)}
        self._timing = Timing.of(network._info.settings)
        self._news = asyncio.Event()  # a role has reported, or an alarm has rung
        self._alarms: set[int] = set()  # the times of those that are set at the bus
        self._moved_at = 0  # when a role last got something that it waited for
        self._look_at = _STALL_PERIODS * self._timing.period if endless else None  # when to look for a stall
        self.failures: dict[str, RoundResult] = {}  # in the order in which they came
        self.hang = ""  # who waited for what, if the programs did not end
        self.inspected = False  # whether a program has asked for the state of a qubit
        self._connection.on_mail, self._connection.reads_trace = self._on_mail, False
        self._connection.has_one_task = True
        self.results: list[dict[str, Any]] = []

    @property
    def error(self) -> str | None:
        """Each refusal is said once. The first other failure has its traceback, and the rest mostly follow from it."""
        refused: dict[str, list[str]] = {}  # the roles, by reason
        for role, failure in self.failures.items():
            if failure.refusal:
                refused.setdefault(failure.refusal, []).append(role)
        lines = [f"{' and '.join(sorted(roles))} cannot get pairs: {reason}" for reason, roles in refused.items()]
        for role, failure in self.failures.items():
            if failure.refusal or (refused and _is_hearsay(failure, DemandError)):
                continue
            follows = bool(lines) and (failure.error.startswith("SessionError") or failure.error in lines[0])
            lines.append(f"{role} {'raised' if failure.traceback else 'failed:'} {failure.error}")
            if failure.traceback and not follows:
                lines.append(failure.traceback)
        if lines and self._rounds > 1:
            lines[0] += f" (in round {len(self.results)})"
        return "\n".join([*lines, *([self.hang] if self.hang else [])]) or None

    async def run(self, group: RoleGroup) -> None:
        connection = self._connection
        self._begin_round()
        while not connection.over:
            await self._give_turns(group)
            if all(state.result for state in self._roles.values()):
                if self.failures or len(self.results) == self._rounds:
                    return
                self._begin_round()
            elif self._is_deadlocked() and not await self._hears_more():
                self.hang = f"the programs wait for each other at {self._time}: {self._who_waits()}"
                return
            elif await self._has_stalled():
                why = "the rest were stopped" if self.failures else f"stalled since {self._moved_at / SECOND:g} s"
                self.hang = f"{why}: {self._who_waits()}"
                return
            else:
                self._set_alarm()
                await connection.wait(self._has_work)
        connection.raise_if_broken()
        self.hang = f"the run ended at {self._time}, before the programs: {self._who_waits()}"

    def on_status(self, role: str, status: RoleStatus) -> None:
        state = self._roles[role]
        if status.progress != state.status.progress:
            self._moved_at = self._connection.now
        state.status = status
        state.sends += status.sends
        if status.result and role not in self.failures:
            state.result = status.result
        self._news.set()
        if self._connection.waiting:
            self._connection.wake_waiters()

    def _on_mail(self, deliveries: list[Delivery]) -> None:
        """Roles that share a node each get all its messages, and take their own."""
        for state in self._roles.values():
            if not state.dead:
                state.mail += [delivery for delivery in deliveries if delivery.sender == state.node]

    @property
    def _time(self) -> str:
        return f"{self._connection.now / SECOND:g} s"

    def _begin_round(self) -> None:
        self.results.append({})
        for state in self._roles.values():
            state.result = None

    def _is_due(self, state: _RoleState) -> bool:
        deadline = state.status.deadline
        timer = deadline is not None and deadline <= self._connection.now and state.status.turn == state.turn
        return not state.dead and bool(state.mail or state.failures or timer or state.rounds < len(self.results))

    def _has_work(self) -> bool:
        stall = self._look_at is not None and self._connection.now >= self._look_at
        return stall or self._news.is_set() or any(map(self._is_due, self._roles.values()))

    async def _give_turns(self, group: RoleGroup) -> None:
        connection, due = self._connection, [item for item in self._roles.items() if self._is_due(item[1])]
        if not connection.keeps_time and any(state.status.deadline is not None for _, state in due):
            await connection.after(0)  # a role may be asking for the time
        for role, state in due:
            state.turn, state.rounds = state.turn + 1, len(self.results)
            turn = Turn(state.turn, connection.now, state.rounds, state.mail, state.failures)
            state.mail, state.failures = [], {}
            group.give(role, turn)
            if group.one_at_a_time:
                await self._until_idle([role])
        if connection.keeps_time:
            await self._until_idle(self._roles)
        self._news.clear()
        for role, state in self._roles.items():
            if state.sends:
                connection.send(f.Post(state.sends))
                state.sends = []
            if state.result:
                self._note(role, state.result)

    async def _until_idle(self, roles: Collection[str]) -> None:
        while not all(self._roles[role].idle for role in roles):
            self._news.clear()
            await self._news.wait()

    def _note(self, role: str, result: RoundResult) -> None:
        self.inspected |= result.inspected
        if result.bad_input:
            raise InputError(*result.error.splitlines())
        if result.output_closed:  # no program is at fault, so the run ends as if it were interrupted
            self.failures = {r: each for r, each in self.failures.items() if not _is_hearsay(each, BrokenPipeError)}
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))
        if not result.error and role not in self.results[-1]:
            self.results[-1] = dict(sorted((self.results[-1] | {role: json.loads(result.value)}).items()))
        elif result.error and role not in self.failures:
            if not self.failures:  # the others get a while to end by themselves
                self._look_at = self._connection.now + self._timing.lease
            self.failures[role] = result
            for state in self._roles.values():
                state.failures[role] = result.error

    def _set_alarm(self) -> None:
        """One at the bus for the first deadline, unless an earlier one is set."""
        deadlines = (state.status.deadline for state in self._roles.values() if state.status.turn == state.turn)
        first = min((time for time in (*deadlines, self._look_at) if time is not None), default=None)
        if first is not None and all(first < time for time in self._alarms):
            self._alarms.add(first)
            self._connection.call_at(first, lambda: self._on_alarm(first))

    def _on_alarm(self, time: int) -> None:
        self._alarms.discard(time)
        self._news.set()  # even if no role is due, the next alarm has to be set

    def _is_deadlocked(self) -> bool:
        states = self._roles.values()
        if any(state.status.needs is None or not state.idle or self._is_due(state) for state in states):
            return False
        gives = {key for state in states for key in state.status.gives}
        return not any(key in gives for state in states for key in state.status.needs or ())

    async def _hears_more(self) -> bool:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), _DEADLOCK_GRACE)
        return self._news.is_set() or not self._is_deadlocked()

    async def _has_stalled(self) -> bool:
        now = self._connection.now
        if self._look_at is None or now < self._look_at:
            return False
        if self.failures:
            return True
        limit = _STALL_PERIODS * self._timing.period
        patience = [state.status.patience if state.idle else None for state in self._roles.values()]
        # A fault that repeats always has another change to come, so it only counts while it is active.
        faults = [f for f in await self._network.faults() if f["state"] == "active" or not (f["every"] or f["mtbf"])]
        changes = [nanoseconds(fault["at"] + (fault["duration"] or 0)) for fault in faults]
        self._moved_at = now if None in patience else max(self._moved_at, *changes, 0)
        self._look_at = self._moved_at + max(limit, *filter(None, patience), 0)
        return now >= self._look_at

    def _who_waits(self) -> str:
        def doing(role: str, state: _RoleState) -> str:
            if state.result:
                return f"{role} has {'failed' if state.result.error else 'returned'}"
            if state.status.waits:
                return f"{role} waits for {' and '.join(dict.fromkeys(state.status.waits))}"
            return (
                f"{role} is still running"
                if state.status.patience is None
                else f"{role} waits for its node, or sleeps without end"
            )

        return "; ".join(doing(role, state) for role, state in self._roles.items())
