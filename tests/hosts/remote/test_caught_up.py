"""How far the bus lets silence count across hosts, with time in the test's hands."""

from types import SimpleNamespace
from unittest.mock import Mock

from qnet.bus.broker import Broker
from qnet.bus.injector import Injector
from qnet.bus.supervisor import Supervisor
from qnet.emulation.overload import OverloadMonitor
from qnet.files import load_scenario
from qnet.wire.codec import Send, decode
from qnet.wire.timing import SECOND, Timing
from tests.hosts.helpers import line

STEP = SECOND // 10


class Bus:
    def __init__(self):
        scenario = load_scenario(line("AR", reconfiguration=1))
        self.timing = Timing.of(scenario.settings, speed=1)
        self.broker = Broker(scenario, self.timing, Mock(), lockstep=False)
        injector = Injector(())
        self.supervisor = Supervisor(self.broker, injector, Mock())
        spec = SimpleNamespace(speed=1, scenario=scenario)
        # A run that is stopping reports no overload, so this one needs no recorder.
        self.run = SimpleNamespace(
            spec=spec, timing=self.timing, bus=self.broker, injector=injector, now=0, shared_clock=False, stopping=True
        )
        self.monitor = OverloadMonitor(self.run)
        for name in ("controller", "A", "R"):
            self.supervisor.join(name, 0)

    def after(self, time, *speakers):
        """Return how far each process is told to count."""
        self.run.now += time
        for name in speakers:
            kind = "heartbeat_ack" if name == "controller" else "heartbeat"
            self.monitor.on_output(name, [Send("", kind, b"", 0, 0)], self.run.now)
        return {name: decode(mail.type, mail.body).until for name, (mail,) in self.monitor.check().items()}


def test_nodes_are_told_only_of_a_quiet_controller_and_before_they_would_notice_it():
    bus = Bus()
    assert list(bus.after(STEP, "A", "R", "controller")) == ["controller"]
    for _ in range(bus.timing.silence // STEP):
        told = bus.after(STEP, "A", "R")
    assert min(told["A"], told["R"]) > bus.run.now + STEP


def test_a_stall_does_not_count_until_the_heartbeats_have_reached_the_controller():
    bus = Bus()
    bus.after(STEP, "A", "R", "controller")
    told = bus.after(5 * SECOND, "A", "R")
    assert list(told) == ["controller"]
    assert told["controller"] < STEP + bus.timing.silence
    assert bus.after(STEP)["controller"] > bus.run.now


def test_heartbeats_from_before_the_controller_reconnected_do_not_count():
    bus = Bus()
    bus.after(5 * SECOND, "A", "R")
    bus.supervisor.join("controller", bus.run.now + 1)
    assert bus.after(STEP, "A") == bus.after(STEP, "R") == {}
    assert list(bus.after(STEP)) == ["controller"]
