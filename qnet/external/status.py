"""A device's status across a pipe. A node asks for it at any moment, so the asking side keeps the latest copy."""

from qnet.model import Capability, NodeHardware
from qnet.node.device import Device
from qnet.physics.device import EmulatedDevice
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig

from .protocol import DeviceStatus


def status_of(device: Device, config: NodeConfig, now: int) -> DeviceStatus:
    peers = (link.other(config.node.name) for link in config.links)
    return DeviceStatus(device.inspect(), {peer: device.probe(peer) for peer in peers}, device.clock(now) - now)


class ReportedStatus:
    """The questions of `Device`, answered from the latest report. An emulated device fills in its gaps."""

    def __init__(self, config: NodeConfig) -> None:
        self.status = DeviceStatus()
        self._emulated = EmulatedDevice(config, Outbox(), 0)

    def inspect(self) -> NodeHardware:
        return self.status.hardware or self._emulated.inspect()

    def probe(self, peer: str) -> tuple[Capability, ...]:
        return self.status.capabilities.get(peer, self._emulated.probe(peer))

    def clock(self, now: int) -> int:
        return self._emulated.clock(now) if self.status.skew is None else now + self.status.skew

    def calibrating(self, start: int, end: int) -> bool:
        return self._emulated.calibrating(start, end)
