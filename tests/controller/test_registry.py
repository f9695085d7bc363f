"""Which nodes the controller takes for alive."""

from qnet.controller.registry import Registry
from qnet.controller.stored_state import StoredState
from qnet.model import Node, Settings
from qnet.wire.codec import Outbox
from qnet.wire.messages import Register
from qnet.wire.timing import Timing


def test_a_free_running_controller_counts_no_silence_until_the_bus_says_so():
    timing = Timing.of(Settings(), speed=1)
    registry = Registry(timing, 1, StoredState({}), Outbox(), 0)
    registry.on_register("A", Register(0, 0, Node("A"), ()), 0)
    registry.check(2 * timing.silence)
    assert registry.alive == ["A"]
    registry.caught_up = timing.silence
    registry.check(2 * timing.silence)
    assert registry.alive == []
