"""A node's control plane when there is no controller."""

from collections.abc import Container

from qnet.model import NodeHardware
from qnet.wire.messages import Decision, DecisionAck, Withdraw
from qnet.wire.path_messages import Hello, LinkStates, Setup, SetupAck, Teardown

from ..agreement import Services
from ..control import Control
from ..policies.asap.policy import AsapPolicy
from ..policies.base import Layers
from .demands import Demands
from .link_states import LinkStateTable


class DistributedControl(Control):
    """There are no slots that nodes must agree on, so a node needs no common clock, and keeps its own time."""

    def __init__(self, layers: Layers, services: Services, boot: int) -> None:
        super().__init__(layers)
        config = layers.config
        self._policy = policy = AsapPolicy(layers, self._hardware_of)
        self._table = table = LinkStateTable(config, boot, layers.agenda, layers.outbox, self._network_changed)
        self._demands = demands = Demands(config, services, table, policy)
        services.reservations.decide_at_source(demands.from_own_node)
        self.noted = {Hello: table.on_hello, **policy.handlers}
        self.handlers = {
            LinkStates: table.on_states,
            Setup: self._on_setup,
            SetupAck: demands.on_setup_ack,
            Teardown: lambda sender, teardown, now: policy.remove(teardown.demand, teardown.epoch),
            Decision: demands.on_decision,
            DecisionAck: demands.on_decision_ack,
            Withdraw: demands.on_withdraw,
        }
        self._survey()
        table.publish(self._node, self._link.links, boot)

    def beat(self, now: int) -> None:
        if self._table.beat(now) | (self.survey_due and self._survey()):
            self._table.publish(self._node, self._link.links, now)
        self._policy.beat(self._node)
        self._demands.beat(now)

    def claim(self, time: int, duration: int, giving_way: Container[str]) -> int | None:
        return self._policy.make_way(time, duration)

    def _hardware_of(self, node: str) -> NodeHardware:
        """A node that has just started may serve a path before it knows its neighbour, and takes it to be alike."""
        state = self._table.states.get(node)
        return (state.node if state else self._node).hardware

    def _network_changed(self, now: int) -> None:
        self._demands.network_changed(now)

    def _on_setup(self, sender: str, setup: Setup, now: int) -> None:
        path, name = setup.path, self._node.name
        if name in path[1:] and sender == path[path.index(name) - 1] and self._policy.install(setup):
            if name == path[-1]:
                self._outbox.send(path[0], SetupAck(setup.demand, setup.epoch))
            else:
                self._outbox.send(path[path.index(name) + 1], setup)
