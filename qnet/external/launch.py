"""The outside programs of one node or controller, from their start to the core that drives them."""

from pathlib import Path

from qnet.text import encodable, file_name
from qnet.wire.config import ControllerConfig, NodeConfig
from qnet.wire.core import Core
from qnet.wire.frames import Start

from .commands import External
from .core import ExternalController, ExternalCore
from .program import Program
from .protocol import FORMAT, InitLine, Role
from .values import plain

FOLDER = "external"  # in a run's folder, it holds a folder for each outside program


class Programs:
    """Making this starts them and waits for their answers to `init`, so that a slow start takes no emulated time."""

    def __init__(self, name: str, external: External, run_folder: Path, config: ControllerConfig | NodeConfig) -> None:
        self._name, self._external, self._run_folder, self._config = name, external, run_folder, config
        self._programs: list[Program] = []
        (run_folder / "logs").mkdir(parents=True, exist_ok=True)
        try:
            assert isinstance(config, ControllerConfig)
            self._core = ExternalController(self._start(name), config)
            self._greet(self._core, name, "controller")
        except BaseException:
            self.close()
            raise

    @property
    def pids(self) -> tuple[int, ...]:
        """Each leads a process group."""
        return tuple(program.pid for program in self._programs)

    def core(self, start: Start, now: int) -> Core:
        return self._core

    def close(self) -> None:
        for program in self._programs:
            program.close()

    def _start(self, part: str) -> Program:
        self._programs.append(program := Program(part, self._external, self._run_folder))
        return program

    def _greet(self, core: ExternalCore, part: str, role: Role) -> None:
        folder = self._run_folder.absolute() / FOLDER / file_name(part)[:200]
        folder.mkdir(parents=True, exist_ok=True)
        core.exchange(
            plain(InitLine(FORMAT, role, self._name, self._config.seed, encodable(str(folder)), self._config))
        )
