"""Finding the run to show, and serving it first live and then as a recording."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from qnet.api.network import attach
from qnet.emulation.live import address_of
from qnet.errors import InputError, RunError
from qnet.trace.file import TraceFile

from .actions import Actions
from .live import LiveRun
from .playback import Playback
from .server import PageServer


class OpenPage(NamedTuple):
    server: PageServer
    run_over: "asyncio.Future[None]"  # done once the run is no longer live


@asynccontextmanager
async def open_page(
    folder: Path | None, *, bus: str | None = None, key: Path | None = None, port: int = 0
) -> AsyncIterator[OpenPage]:
    """Serve the run in a folder, or the only live one, or the one at a bus's address."""

    folder, key = folder and folder.absolute(), key and key.absolute()  # for the commands that the page shows

    def is_live() -> bool:
        return folder is None or bus is not None or key is not None or bool(address_of(folder))

    async with AsyncExitStack() as cleanup:
        opened = None
        if is_live():
            try:
                opened = await _live(cleanup, folder, bus, key)
            except (RunError, InputError):
                if is_live():
                    raise  # otherwise it has just ended
        if opened is None:
            assert folder is not None
            server = PageServer(Playback(folder), None, folder)
            opened = OpenPage(server, asyncio.create_task(asyncio.sleep(0)))
        cleanup.callback(opened.run_over.cancel)
        await cleanup.enter_async_context(opened.server.serving(port))
        yield opened


async def _live(cleanup: AsyncExitStack, folder: Path | None, bus: str | None, key: Path | None) -> OpenPage:
    network = await cleanup.enter_async_context(attach(folder, bus=bus, key=key))
    folder = folder or network.folder
    join = partial(attach, None if bus else folder, bus=bus, key=key)
    where = ["--run", str(folder)] if bus is None else ["--bus", bus, *(["--key", str(key)] if key else [])]
    status = await network.summary()
    if "injected" not in status:
        raise RunError("the run has ended")
    live = LiveRun(network, None if bus else TraceFile(folder), status, bus or "")
    server = PageServer(live, Actions(network, join, where), None if bus else folder)
    server.on_action = live.changed

    async def follow() -> None:
        await live.follow()
        server.actions = None
        if bus is None:
            with suppress(InputError):  # a temporary folder goes with its run; the page then keeps the last state
                server.source = Playback(folder, live.error)

    return OpenPage(server, asyncio.create_task(follow()))
