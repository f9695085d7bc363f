"""Each noise channel against its closed form, on two devices that share a link."""

from collections import Counter
from dataclasses import replace
from math import exp, sqrt
from types import SimpleNamespace

import pytest

from qnet.model import Calibration, Link, LinkHardware, Node, NodeHardware, Settings
from qnet.physics.device import EmulatedDevice
from qnet.physics.pauli import X, Y, Z
from qnet.wire.codec import Outbox, decode
from qnet.wire.config import NodeConfig
from qnet.wire.messages import Condition
from qnet.wire.parts import Step
from qnet.wire.timing import Timing

SAMPLES = 4000
PERFECT = Link("A", "B", 0.0, ((1.0, 1e5),), LinkHardware("geometric", 10e-6))  # it heralds at the first attempt


class Bench:
    """A has the hardware under test, and B has none of its noise."""

    def __init__(self, link=PERFECT, **hardware):
        self.outbox, links = Outbox(), (link, replace(link, b="C", capabilities=((1.0, 1e-9),)))
        self.a, self.b = (
            EmulatedDevice(NodeConfig(node, links[:count], (), Timing.of(Settings()), 7, Condition()), self.outbox, 0)
            for node, count in ((Node("A", hardware=NodeHardware(**hardware)), 2), (Node("B"), 1))
        )

    def instances(self):
        for index in range(SAMPLES):
            self.outbox.take()
            yield SimpleNamespace(demand="d", pair=index * 1000, epoch=1, late=False, interval=None)

    def link(self, instance, held="s0", op=0, start=0, slots=1, move_time=0.0):
        heralds = [
            device.entangle(
                instance, Step(op, "link", start, start + slots, (f"{me}/c0", f"{me}/{held}"), peer, 1.0, move_time), 0
            )
            for device, me, peer in ((self.a, "A", "B"), (self.b, "B", "A"))
        ]
        assert heralds[0] == heralds[1]
        return heralds[0]

    def frame(self, device, instance, qubit, slot):
        device.measure_directly(instance, qubit, "Z", instance.pair + slot)
        return self.last_event().frame

    def last_event(self):
        event = self.outbox.take()[-1]
        return decode(event.type, event.body)

    def error(self, instance, slot, held="s0"):
        return self.frame(self.a, instance, f"A/{held}", slot) ^ self.frame(self.b, instance, f"B/{held}", slot)

    def errors(self, slot, held="s0"):
        return Counter(self.link(instance, held) and self.error(instance, slot, held) for instance in self.instances())


def near(count, chance, samples=SAMPLES):
    return abs(count / samples - chance) <= 4 * sqrt(chance * (1 - chance) / samples)


def test_a_link_gives_a_werner_state():
    errors = Bench(replace(PERFECT, capabilities=((0.7, 1e5),))).errors(1)
    assert near(errors[0], 0.7)
    assert all(near(errors[pauli], 0.1) for pauli in (X, Y, Z))


@pytest.mark.parametrize(("held", "kind"), [("s0", "storage"), ("c0", "comm")])
def test_each_kind_of_qubit_decays_by_its_own_t1_and_t2(held, kind):
    bench = Bench(**{f"{kind}_t1": 1.0, f"{kind}_t2": 0.4})
    errors = bench.errors(50, held)
    flip = (1 - exp(-0.5)) / 4
    assert near(errors[X], flip)
    assert near(errors[Y], flip)
    assert near(errors[Z], (1 - exp(-0.5 / 0.4)) / 2 - flip)
    assert bench.errors(50, "c0" if held == "s0" else "s0")[0] == SAMPLES


def test_attempts_dephase_a_stored_qubit_while_they_last():
    bench, errors = Bench(dephasing_attempts=2500), Counter()
    for instance in bench.instances():
        bench.link(instance)
        assert not bench.a.entangle(instance, Step(1, "link", 1, 5, ("A/c0", "A/c0"), "C", 1.0), 0)
        errors[bench.error(instance, 3)] += 1  # half way: after 2,000 of 4,000 attempts
    assert near(errors[Z], (1 - exp(-2000 / 2500)) / 2)
    assert errors[X] == errors[Y] == 0


def test_only_a_move_has_move_noise():
    bench = Bench(move_error=0.4)
    assert all(near(bench.errors(1)[pauli], 0.1) for pauli in (X, Y, Z))
    assert bench.errors(1, "c0")[0] == SAMPLES


def test_a_gate_depolarises():
    bench, wrong = Bench(gate_error=0.4), 0
    for instance in bench.instances():
        bench.link(instance, "s0"), bench.link(instance, "s1", op=1, start=1)
        result = bench.a.swap(instance, Step(2, "swap", 2, 3, ("A/s0", "A/s1")))
        wrong += result != bench.frame(bench.b, instance, "B/s0", 3) ^ bench.frame(bench.b, instance, "B/s1", 3)
    assert near(wrong, 0.4 * 3 / 4)


def test_readout_errs_differently_on_0_and_1():
    bench, seen = Bench(readout_error_0=0.3, readout_error_1=0.05), Counter()
    for instance in bench.instances():
        bench.link(instance)
        seen[
            bench.b.measure_directly(instance, "B/s0", "X", instance.pair + 1),
            bench.a.measure_directly(instance, "A/s0", "X", instance.pair + 1),
        ] += 1
    assert near(seen[0, 1], 0.3, seen[0, 0] + seen[0, 1])
    assert near(seen[1, 0], 0.05, seen[1, 0] + seen[1, 1])


def test_heralding_takes_a_geometric_number_of_attempts():
    link = Link("A", "B", 5.0, ((0.8, 20.0),), LinkHardware(heralding="geometric"))
    bench, attempts = Bench(link), []
    for instance in bench.instances():
        if bench.link(instance, slots=5, move_time=0.01):
            attempts.append(bench.last_event().attempts)
    chance, room = 20.0 * link.attempt_time, int(0.04 / link.attempt_time)
    assert near(len(attempts), 1 - (1 - chance) ** room)
    assert near(sum(count <= 300 for count in attempts), 1 - (1 - chance) ** 300)
    assert max(attempts) <= room


def test_a_cut_fibre_heralds_nothing_and_probes_dark():
    bench = Bench()
    bench.a.set_condition(Condition((("B", 1.0, 0.0),)))
    bench.b.set_condition(Condition((("A", 1.0, 0.0),)))
    assert bench.a.probe("B") == ()
    assert not bench.link(next(bench.instances()))


def test_calibration_windows_repeat():
    node = Node("A", calibration=Calibration(period=1.0, duration=0.1, offset=0.95))
    device = EmulatedDevice(NodeConfig(node, (), (), Timing.of(Settings()), 1, Condition()), Outbox(), 0)
    assert [slot for slot in range(200) if device.calibrating(slot, slot + 1)] == [
        *range(5),
        *range(95, 105),
        *range(195, 200),
    ]
    assert device.calibrating(90, 96)
    assert not device.calibrating(5, 95)


def test_default_capabilities_are_within_15_percent_of_the_published_table():
    published = {
        5: (14.16, 20.84, 27.83, 33.98, 39.18, 45.60, 51.26, 57.73),
        10: (7.79, 11.07, 14.83, 18.40, 22.62, 24.47, 29.21, 31.07),
        25: (3.23, 4.43, 6.53, 7.60, 9.71, 10.70, 12.27, 13.32),
        50: (1.66, 2.45, 3.17, 3.97, 4.48, 5.12, 5.72, 6.67),
    }
    for length, rates in published.items():
        fidelities, ours = zip(*LinkHardware().capabilities(length), strict=True)
        assert ours == pytest.approx(rates, rel=0.15)
        assert fidelities == pytest.approx((0.877, 0.834, 0.791, 0.747, 0.704, 0.661, 0.618, 0.574), abs=0.002)
