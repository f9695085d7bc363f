"""The process of a node or a controller in which an outside program has a part."""

from contextlib import closing
from pathlib import Path

from qnet.emulation.configs import Configs
from qnet.emulation.launcher import read_spec
from qnet.emulation.live import address_in
from qnet.errors import RunError
from qnet.external.launch import Programs
from qnet.external.program import ExternalError
from qnet.logs import Log

from .loop import serve


async def main(private: Path, name: str, log: Log) -> None:
    spec = read_spec(private)
    try:
        with closing(Programs(name, spec.external, Path(spec.folder), Configs(spec).of(name))) as programs:
            log.info("programs_started", pids=programs.pids)
            await serve(address_in(private), name, programs.core, log, programs.pids)
    except ExternalError:
        raise
    except Exception as error:
        raise RunError(f"{name} crashed: {error!r}") from error
