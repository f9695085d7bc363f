"""A device that does not know when a link will herald, as no real one does. It finds out attempt by attempt."""

from hashlib import sha256

import pytest

import qnet
from qnet.wire.events import Entangled, Readout, Released, Swapped
from qnet.wire.operations import READ_OUT, Attempt, Done, Gate, ReadOut
from qnet.wire.timing import NEVER
from tests.helpers import chain, demand, run

BURST = 1_000_000  # nanoseconds of attempts after which it looks at the detector
RATE = 100


@qnet.plugin("device", "blind")
class Blind:
    """It has no hidden bits either. Both ends of a link see the same detector, which depends only on the time."""

    def __init__(self, config, outbox, boot):
        self.node, self.record, self.slot = config.node, outbox.record, config.timing.slot
        self.links = {link.other(config.node.name): link for link in config.links}
        self.next = {}  # for each operation under way, when to look at it again, and the operation

    @property
    def due(self):
        return min((time for time, _ in self.next.values()), default=NEVER)

    def submit(self, op):
        if isinstance(op, Attempt):
            self.next[op.demand, op.pair, op.step.op] = self.span(op)[0] + BURST, op
        elif isinstance(op, Gate):
            self.record(Swapped(*self.label(op, op.interval), 0, interval=op.interval))
            self.next[op.demand, op.pair, op.step.op] = op.time + BURST, op
        elif isinstance(op, ReadOut):
            self.record(Readout(op.demand, op.pair, op.qubit, None, at=op.interval and op.time))
            self.next[op.demand, op.pair, READ_OUT] = op.time + BURST // 10, op
        else:
            self.record(Released(op.demand, op.pair, op.qubits))

    def cancel(self, operation, time):
        self.next.pop(operation, None)

    def poll(self, _):
        key = min(self.next, key=lambda key: self.next[key][0])
        time, op = self.next.pop(key)
        if not isinstance(op, Attempt):
            return Done(key, time, 0)
        start, end = self.span(op)
        seen = int.from_bytes(sha256(f"{sorted((self.node.name, op.step.peer))}{time}".encode()).digest()[:7])
        if seen / 2**56 >= RATE * BURST / 1e9:
            if time + BURST <= end:
                self.next[key] = time + BURST, op
                return None
            return None if op.interval else Done(key, time, None)
        interval = op.interval and (start, time)
        self.record(Entangled(*self.label(op, interval), op.step.peer, 1.0, 1, seen, interval=interval))
        return Done(key, time, time)

    def span(self, op):
        return op.interval or ((op.pair + op.step.start) * self.slot, (op.pair + op.step.end) * self.slot)

    def label(self, op, interval):
        start, end = interval or self.span(op)
        return op.demand, op.pair, op.epoch, op.step.op, start // self.slot, -(-end // self.slot), op.step.qubits

    def inspect(self):
        return self.node.hardware

    def probe(self, peer):
        return self.links[peer].capabilities

    def clock(self, now):
        return now

    def calibrating(self, start, end):
        return False

    def hear(self, word):
        pass

    def set_condition(self, condition):
        pass


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_it_delivers_as_the_emulated_device_does_and_its_fidelity_is_unknown(provision):
    scenario = {
        "topology": chain("ABC", length_km=5, capabilities=[[1.0, RATE]]),
        "provision": provision,
        "demands": [demand("A", "C", rate=10)],
        "duration": 16,
    }
    hardware = {"base": "ideal", "heralding": "geometric", "move_time": 0}
    (emulated,) = run(scenario | {"hardware": hardware})["demands"]
    (blind,) = run(scenario | {"hardware": hardware | {"device": "blind"}})["demands"]
    assert blind["delivered"] == pytest.approx(emulated["delivered"], rel=0.2)
    assert blind["delivered"] >= 140
    assert (blind["fidelity"]["measured"], emulated["fidelity"]["measured"]) == (None, 1.0)


@qnet.plugin("device", "slow-laser")
class SlowLaser(qnet.EmulatedDevice):
    def time_to_herald(self, instance, step, setting):
        return super().time_to_herald(instance, step, setting) + 7_000_000

    def entangle(self, instance, step, setting):
        return instance.pair % 3 > 0 and super().entangle(instance, step, setting)


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_the_station_answers_both_ends_alike_when_only_one_differs(tmp_path, provision):
    topology = chain("AB", length_km=5, capabilities=[[1.0, RATE]])
    topology["nodes"][0]["hardware"] = {"device": "slow-laser"}
    scenario = {"topology": topology, "hardware": "ideal", "provision": provision, "duration": 4}
    (got,) = run(scenario | {"demands": [demand(rate=10)]}, tmp_path)["demands"]
    assert got["one_sided"] == 0
    assert got["failures"]["no_herald"] > 0 < got["delivered"]
    ends = {}
    for record in qnet.read_trace(tmp_path, type="entangle"):
        ends.setdefault(record.fields["herald"], set()).add(str(record.fields["interval"]))
    assert all(len(intervals) == 1 for herald, intervals in ends.items() if herald)
