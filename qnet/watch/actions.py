"""What the page can do to a live run. Each action returns the command that does the same."""

import asyncio
import shlex
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from typing import Literal

import msgspec

from qnet.api.clock import change_clock, describe_clock
from qnet.api.network import Network
from qnet.api.pair_stream import PairStream
from qnet.errors import InputError, QnetError
from qnet.model.demand import DEMAND_KEYS

# The page takes the keys of a demand that `qnet request` has an option for.
_TERMS = [name for name, key in DEMAND_KEYS.items() if key.flag]
_MOST_REMEMBERED = 20


class _Action(msgspec.Struct, tag_field="action", tag=lambda name: name.removesuffix("Action").lower()):
    pass


class InjectAction(_Action):
    words: list[str]  # as after `qnet inject`


class HealAction(_Action):
    fault: int


class RequestAction(_Action):
    src: str
    dst: str
    terms: dict[str, str]  # as they were typed

    def __post_init__(self) -> None:
        if unknown := self.terms.keys() - _TERMS:
            raise ValueError(f"{min(unknown)!r} is not one of {', '.join(_TERMS)}")


class CancelAction(_Action):
    demand: str


class ClockAction(_Action):
    change: Literal["pause", "resume", "step"] | float  # a number is a speed


Action = InjectAction | HealAction | RequestAction | CancelAction | ClockAction


class Done(msgspec.Struct):
    """What the page says of an action."""

    action: str
    text: str
    command: str | None
    demand: str | None = None  # the one that it made or cancelled
    fault: int | None = None  # the one that it injected or healed
    number: int = 0  # counts the actions of all tabs
    at: float = 0.0  # the emulated time; the network only reacts once time has moved on from there


class Actions:
    def __init__(
        self, network: Network, join: Callable[[], AbstractAsyncContextManager[Network]], where: Sequence[str]
    ) -> None:
        """`join` opens one more connection to the run. `where` are the options with which a command finds it."""
        self._network, self._join, self._where = network, join, where
        self._streams: dict[str, tuple[PairStream, asyncio.Task[None]]] = {}
        self.done: deque[Done] = deque(maxlen=_MOST_REMEMBERED)
        """The latest actions on the network. Those on the clock are left out."""

    @property
    def demands(self) -> list[str]:
        """Those that the page made and can still cancel. A demand belongs to the application that made it."""
        return list(self._streams)

    def command(self, name: str, *words: str) -> str:
        return shlex.join(("qnet", name, *words, *self._where))

    async def do(self, action: Action) -> Done:
        done = await self._do(action)
        if not isinstance(action, ClockAction):
            done.at = (await self._network.summary())["emulated_seconds"]
            done.number = self.done[-1].number + 1 if self.done else 1
            self.done.append(done)
        return done

    async def _do(self, action: Action) -> Done:
        match action:
            case InjectAction(words):
                fault = await self._network.inject(words)
                text = f"Inject F{fault['id']}, {shlex.join(words)}"
                return Done("inject", text, self.command("inject", *words), fault=fault["id"])
            case HealAction(number):
                await self._network.heal(number)
                return Done("heal", f"Heal F{number}", self.command("heal", str(number)), fault=number)
            case RequestAction():
                return await self._request(action)
            case CancelAction(demand):
                if demand not in self._streams:
                    raise InputError(f"demand {demand!r} was not made on this page, or has expired or ended already")
                await self._streams[demand][0].cancel()
                return Done("cancel", f"Cancel demand {demand}", None, demand)
            case ClockAction(change):
                word = change if isinstance(change, str) else f"{change:g}"
                text = describe_clock(await change_clock(self._network, change))
                return Done("clock", text, self.command("clock", word))

    async def _request(self, request: RequestAction) -> Done:
        terms: dict[str, str] = {key: value.strip() for key, value in request.terms.items() if value.strip()}
        if "fidelity" not in terms:
            raise InputError("a demand needs a fidelity")
        # Each demand has its own connection, because the bus drops a client that speaks where its key may not.
        async with AsyncExitStack() as connection:
            network = await connection.enter_async_context(self._join())
            stream = await network.request(request.src, request.dst, wait=False, **terms)  # type: ignore[arg-type]
            await network.advance(0)
            self._streams[stream.id] = stream, asyncio.create_task(self._take_pairs(stream, connection.pop_all()))
        options = (word for key, value in terms.items() for word in (f"--{key.replace('_', '-')}", value))
        command = self.command("request", request.src, request.dst, *options)
        return Done("request", f"Request demand {stream.id}, {request.src} – {request.dst}", command, stream.id)

    async def _take_pairs(self, stream: PairStream, connection: AsyncExitStack) -> None:
        """Pairs that nobody reads would pile up. The page learns of a refusal from the run's status."""
        async with connection:
            with suppress(QnetError):
                async for _ in stream.attempts():
                    pass
            del self._streams[stream.id]
