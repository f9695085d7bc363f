"""What the page can do to a live run. Each action returns the command that does the same."""

import asyncio
import shlex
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

    text: str
    command: str
    demand: str | None = None  # the one that it made


class Actions:
    def __init__(
        self, network: Network, join: Callable[[], AbstractAsyncContextManager[Network]], where: Sequence[str]
    ) -> None:
        """`join` opens one more connection to the run. `where` are the options with which a command finds it."""
        self._network, self._join, self._where = network, join, where
        self._streams: dict[str, tuple[PairStream, asyncio.Task[None]]] = {}

    @property
    def demands(self) -> list[str]:
        """Those that the page made and can still cancel. A demand belongs to the application that made it."""
        return list(self._streams)

    def command(self, name: str, *words: str) -> str:
        return shlex.join(("qnet", name, *words, *self._where))

    async def do(self, action: Action) -> Done:
        match action:
            case InjectAction(words):
                fault = await self._network.inject(words)
                return Done(f"Fault {fault['id']} is injected.", self.command("inject", *words))
            case HealAction(number):
                await self._network.heal(number)
                return Done(f"Fault {number} is healed.", self.command("heal", str(number)))
            case RequestAction():
                return await self._request(action)
            case CancelAction(demand):
                if demand not in self._streams:
                    raise InputError(f"demand {demand!r} is over, or was not made on this page")
                await self._streams[demand][0].cancel()
                return Done(f"Demand {demand} is cancelled.", "Ctrl-C, in the terminal of its qnet request")
            case ClockAction(change):
                word = change if isinstance(change, str) else f"{change:g}"
                return Done(describe_clock(await change_clock(self._network, change)), self.command("clock", word))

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
        checked = ((f"--{key.replace('_', '-')}", str(getattr(stream.demand, key))) for key in terms)
        command = self.command("request", request.src, request.dst, *(word for option in checked for word in option))
        return Done(f"Demand {stream.id} is made.", command, stream.id)

    async def _take_pairs(self, stream: PairStream, connection: AsyncExitStack) -> None:
        """Pairs that nobody reads would pile up. The page learns of a refusal from the run's status."""
        async with connection:
            with suppress(QnetError):
                async for _ in stream.attempts():
                    pass
            del self._streams[stream.id]
