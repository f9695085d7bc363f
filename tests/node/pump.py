"""Real cores that talk to each other with no bus. The test chooses what happens to each message."""

from collections import defaultdict
from heapq import heappop, heappush
from itertools import count

import qnet
from qnet.auditing.auditor import Auditor
from qnet.controller.service import Controller
from qnet.node.core import NodeCore
from qnet.wire.codec import Delivery, decode, encoded
from qnet.wire.config import ControllerConfig, NodeConfig
from qnet.wire.core import step
from qnet.wire.messages import Condition
from qnet.wire.timing import SECOND, Timing, nanoseconds

# For each thing that can happen to a message, the seconds by which its copies are late. A late one is overtaken.
LOST, REPEATED, OVERTAKEN, INTACT = (), (0, 0.003), (0.017,), (0,)
MISHAPS = {"lost": LOST, "repeated": REPEATED, "overtaken": OVERTAKEN}


class _Store(dict):
    def open(self):
        return 1, {}

    def write(self, changes):
        pass


def two_nodes(provision="confidence", **terms):
    """A schedule is in force from 0.1 s."""
    demands = [{"id": "d", "src": "A", "dst": "B", "fidelity": 0.9, "rate": 20} | terms] if terms else []
    keys = {"hardware": "ideal", "provision": provision, "reconfiguration": 0.1, "demands": demands}
    link = {"a": "A", "b": "B", "length_km": 5, "capabilities": [[1.0, 200]]}
    return qnet.load_scenario({"nodes": [{"name": "A"}, {"name": "B"}], "links": [link], **keys})


class Pump:
    """`fate(sender, message)` gives the lateness of each copy that arrives. `programs` answer the mail for them."""

    def __init__(self, scenario, fate=lambda sender, message: INTACT, programs=None):
        self._scenario, self._fate, self._programs = scenario, fate, programs or {}
        self._timing, self._order = Timing.of(scenario.settings), count()
        self._mail, self._timers, self.now = [], {}, 0
        self._cores = {"controller": Controller(ControllerConfig(scenario.settings, self._timing), _Store(), 0)}
        self._auditor = Auditor(scenario)
        self.said = defaultdict(list)  # by sender and type
        for name in scenario.topology.node:
            self.restart(name)

    def restart(self, name):
        topology, demands = self._scenario.topology, tuple(enumerate(self._scenario.demands))
        own, links = tuple(each for each in demands if each[1].src == name), tuple(topology.adjacent[name].values())
        config = NodeConfig(topology.node[name], links, own, self._timing, 1, Condition())
        self._cores[name], self._timers[name] = NodeCore(config, self.now), self.now

    def tell(self, sender, node, message):
        send = encoded((node, message, 0))
        heappush(self._mail, (self.now, next(self._order), sender, send))

    def run(self, seconds):
        end = nanoseconds(seconds)
        while (now := min([*self._timers.values(), *(mail[0] for mail in self._mail[:1])])) <= end:
            self.now = max(self.now, now)
            if self._mail and self._mail[0][0] <= now:
                _, _, sender, send = heappop(self._mail)
                self._step(send.receiver, [Delivery(self.now, sender, send.type, send.body, send.checksum)])
            else:
                self._step(min(self._timers, key=self._timers.get), [])
        self.now = end
        assert self._auditor.violations == []
        return self

    def delivered(self, node):
        return [(event.pair, event.outcome) for event in self.said[node, "deliver"]]

    def _step(self, name, deliveries):
        sends, self._timers[name] = step(self._cores[name], self.now, deliveries)
        for send in sends:
            message = decode(send.type, send.body)
            self.said[name, send.type].append(message)
            if send.receiver in self._programs:
                self._programs[send.receiver](self, message)
            delays = []
            if send.receiver in self._cores:
                link = self._scenario.topology.adjacent.get(name, {}).get(send.receiver)
                latency = send.after + (nanoseconds(link.delay) if link else self._timing.control_latency)
                delays = [latency + round(late * SECOND) for late in self._fate(name, message)]
            for delay in delays:
                heappush(self._mail, (self.now + delay, next(self._order), name, send))
            fate = "dropped" if send.receiver and not delays else ""
            self._auditor.add([(0, self.now, name, send.receiver, send.type, fate, min(delays, default=0), send.body)])


def nth(type_name, number, mishap, sender=None):
    """A fate that strikes only one message. Its `struck` says whether there was such a message."""
    seen = count()

    def fate(source, message):
        if type_name == message.TYPE and sender in (None, source) and next(seen) == number:
            fate.struck = True
            return mishap
        return INTACT

    fate.struck = False
    return fate
