"""An outside controller as a core. Its decisions and schedules are checked before any node gets them."""

from qnet.model.demand import is_possible
from qnet.model.scenario import CONTROLLER
from qnet.wire.codec import Outgoing
from qnet.wire.config import ControllerConfig
from qnet.wire.messages import Decision, Install
from qnet.wire.parts import Part

from .core import ExternalCore
from .program import Program
from .protocol import ReplyLine
from .schedules import FlowKey, InstallChecker, NodeFlaw, join, named_nodes
from .values import Flaw


class ExternalController(ExternalCore[ReplyLine]):
    def __init__(self, program: Program, config: ControllerConfig) -> None:
        assert config.topology
        super().__init__(program, "controller", CONTROLLER, config.timing, ReplyLine, config.topology.node)
        self._installs = InstallChecker(config.topology)

    def _check(self, reply: ReplyLine, outgoing: list[Outgoing]) -> None:
        told: set[tuple[str, int]] = set()  # each node that is sent an install, with the epoch
        flows: dict[tuple[int, FlowKey], dict[str, tuple[str, Part]]] = {}  # the new parts by node, with their paths
        for index, each in enumerate(outgoing):
            if isinstance(each, tuple) and isinstance(decision := each[1], Decision):
                if decision.terms.id != decision.demand or not is_possible(decision.terms):
                    raise Flaw(f".send[{index}].terms", "they are not the terms that the demand was submitted with")
                if each[0] not in (decision.terms.src, decision.terms.dst):
                    raise Flaw(f".send[{index}].to", f"{each[0]} is not an end of the demand {decision.demand!r}")
            elif isinstance(each, tuple) and isinstance(install := each[1], Install):
                try:
                    new = self._installs.check(each[0], install)
                except Flaw as flaw:
                    raise flaw.within(f".send[{index}]") from None
                told.add((each[0], install.epoch))
                for place in new:
                    part, path = install.parts[place], f".send[{index}].parts[{place}]"
                    flows.setdefault((install.epoch, (part.demand, part.epoch)), {})[each[0]] = path, part
        for (epoch, key), found in flows.items():
            parts = {node: part for node, (_, part) in found.items()}
            elsewhere = set().union(*map(named_nodes, parts.values())) - parts.keys()
            # Parts that go in other replies are put together by the bus, at the commit.
            if all((node, epoch) in told and not self._installs.has(node, key) for node in elsewhere):
                try:
                    join(parts)
                except NodeFlaw as flaw:
                    raise flaw.within(found[flaw.node][0]) from None
