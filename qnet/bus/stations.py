"""The bus's side of shared heralding stations: it takes the links' claims, and tells both ends of a refusal."""

from qnet.model import Topology
from qnet.physics.analysers import Analysers
from qnet.wire.causes import FailureCause
from qnet.wire.codec import Send, Undecodable, decode
from qnet.wire.events import Discarded
from qnet.wire.operations import Claim, NoAnalyser

from .broker import Broker


class Stations:
    def __init__(self, bus: Broker, topology: Topology) -> None:
        self._bus, self._analysers = bus, Analysers(topology)

    def receive(self, node: str, send: Send, now: int) -> None:
        try:
            claim = decode(send.type, send.body, send.checksum)
        except Undecodable as error:
            self._bus.send_own("", Discarded(node, send.type, error.args[0]), now)
            return
        assert isinstance(claim, Claim)
        if not self._analysers.grant(node, claim):
            refusal = NoAnalyser(claim.demand, claim.pair, claim.op, claim.start, True, FailureCause.NO_ANALYSER)
            for end in (node, claim.peer):
                self._bus.send_own(end, refusal, now)
