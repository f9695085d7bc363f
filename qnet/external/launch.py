"""The outside programs of one node or controller, from their start to the core that drives them."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from qnet.node.physical import make_device
from qnet.text import encodable, file_name
from qnet.wire.config import ControllerConfig, NodeConfig
from qnet.wire.core import Core
from qnet.wire.frames import Start
from qnet.wire.messages import Condition

from .commands import DEVICE, External
from .controller import ExternalController
from .device import ExternalDevice, NodeOnExternalDevice
from .node import ExternalNode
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
        self._core: ExternalController | ExternalNode | None = None
        self._device: ExternalDevice | None = None
        try:
            if isinstance(config, ControllerConfig):
                self._core = ExternalController(self._start(name), config)
                self._core.exchange(self._init(name, "controller"))
                return
            if name in external.commands:
                self._core = ExternalNode(self._start(name), config)
                self._core.greet(self._init(name, "node"))
            if name + DEVICE in external.commands:
                self._device = ExternalDevice(self._start(name + DEVICE), config)
                self._device.greet(self._init(name + DEVICE, "device"))
        except BaseException:
            self.close()
            raise

    @property
    def pids(self) -> tuple[int, ...]:
        """Each leads a process group."""
        return tuple(program.pid for program in self._programs)

    def core(self, start: Start, now: int) -> Core:
        if isinstance(self._core, ExternalController):
            return self._core
        assert isinstance(start.config, NodeConfig)
        if self._core:
            return self._core.begin(start.config, now, self._device.begin if self._device else make_device)
        assert self._device
        return NodeOnExternalDevice(start.config, now, self._device)

    def close(self) -> None:
        for program in self._programs:
            program.close()

    def _start(self, part: str) -> Program:
        self._programs.append(program := Program(part, self._external, self._run_folder))
        return program

    def _init(self, part: str, role: Role) -> Any:
        folder = self._run_folder.absolute() / FOLDER / file_name(part)[:200]
        folder.mkdir(parents=True, exist_ok=True)
        config = self._config
        if isinstance(config, NodeConfig):  # the faults in force are the device's to know, and come as a message
            config = replace(config, condition=Condition())
        return plain(InitLine(FORMAT, role, self._name, config.seed, encodable(str(folder)), config))
