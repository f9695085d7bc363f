"""Packets: the planner's figures against exact results and a plain simulation, and its refusals."""

import math
import re
from dataclasses import replace
from random import Random

import pytest

from qnet.planning import InvalidSchedule, plan, verify
from qnet.planning.capacity import Capacities
from qnet.planning.resources.cycles import gaps
from tests.planning.helpers import replay
from tests.planning.limits.helpers import chain, refusal

STEPS = {"base": "ideal", "heralding": "geometric", "attempt_overhead": 0.001, "swap_time": 0, "move_time": 0}


def packets(hops=1, keys=None, **terms):
    return chain([5] * hops, {"fidelity": 0.7, "rate": 0.2, **terms}, **{"provision": "adaptive", **(keys or {})})


def in_steps(chance, hardware=None, **terms):
    """One link that attempts once a millisecond."""
    keys = {"hardware": STEPS | (hardware or {}), "capabilities": [[0.99, 1000 * chance]], "provision": "adaptive"}
    return chain([1e-6], {"fidelity": 0.9, "rate": 0.1, **terms}, **keys)


def fastest(scenario):
    """The highest rate, and the window that it is promised in."""
    rate = Capacities(scenario.topology, scenario.settings).max_rate(scenario.demands[0])
    flow = plan(replace(scenario, demands=(replace(scenario.demands[0], rate=rate),))).schedule.flows["d0"]
    return rate, flow.instances[0].protocol.window


@pytest.mark.parametrize(
    ("steps", "size", "chance", "exact"), [(5, 2, 0.1, 39.078), (3, 3, 0.5, 14), (10, 4, 0.3, 18.349)]
)
def test_the_promise_is_below_the_exact_rate_and_over_three_fifths_of_it(steps, size, chance, exact):
    rate, _ = fastest(in_steps(chance, packet_size=size, packet_window=(steps - 1) / 1000))
    assert 0.6 < rate * exact / 1000 < 0.85


def test_a_window_holds_the_packets_of_a_plain_simulation_with_decay():
    """Each of the two ends loses coherence in 0.2 s of waiting, and in 400 attempts."""
    noise = {"storage_t2": 0.2, "dephasing_attempts": 400, "move_error": 0.02}
    _, window = fastest(in_steps(0.1, noise, packet_size=3, packet_window=0.03))
    correlation = (4 * 0.99 - 1) / 3 * 0.98**2
    oldest = max(age for age in range(31) if 1 + correlation * (1 + 2 * math.exp(-age * 2 * 3 / 400)) >= 4 * 0.9)
    assert 0 < oldest < 30
    rng, made, trials = Random(1), 0, 300_000 // (window.slots * 10)
    for _ in range(trials):
        early = []
        for step in (step for step in range(window.slots * 10 - 1) if rng.random() < 0.1):
            early = [*(each for each in early if step - each <= oldest), step]
            made, early = (made + 1, []) if len(early) == 3 else (made, early)
    assert window.mean_pairs / 3 == pytest.approx(made / trials, rel=0.07)


@pytest.mark.parametrize("scheduler", ["joint", "rcpsp-edf", "pts-edf"])
def test_a_separation_keeps_windows_apart_and_leaves_the_time_between_to_others(scheduler):
    terms = {"fidelity": 0.7, "rate": 0.8, "packet_size": 2, "separation": 0.5}
    scenario = chain([5], terms, {"fidelity": 0.7, "rate": 5}, provision="adaptive", scheduler=scheduler)
    result = plan(scenario)
    flow = result.schedule.flows["d0"]
    assert not result.refusals
    assert min(gaps((each.start for each in flow.instances), flow.cycle)) >= flow.instances[0].protocol.latency + 50
    replay(scenario.topology, [(0, result.schedule)], 3000)


def test_the_early_pairs_qubits_are_booked_and_verified():
    scenario = packets(2, fidelity=0.55, packet_size=3, packet_window=1, separation=0.1)
    result, (demand,) = plan(scenario), scenario.demands
    flow = result.schedule.flows["d0"]
    protocol = flow.instances[0].protocol
    assert protocol.packet.storage == ("N0/s1", "N0/s2", "N2/s1", "N2/s2")
    assert {(qubit, 0, protocol.span) for qubit in protocol.packet.storage} <= set(protocol.bookings(scenario.topology))
    assert result.to_json()["demands"][0]["instances"][0]["packet"]["size"] == 3
    for change, problem in (
        ({"size": 2}, "have 2 pairs, not 3"),
        ({"window": None}, "window is over the demand's"),
        ({"separation": 9}, "separation is too short"),
        ({"separation": 10_000}, "closer than its separation"),
        ({"storage": ("N0/s1", "N0/s2", "N2/s1", "N2/c0")}, "spare storage qubit"),
    ):
        wrong = replace(protocol, packet=replace(protocol.packet, **change))
        tampered = replace(flow, instances=tuple(replace(each, protocol=wrong) for each in flow.instances))
        with pytest.raises(InvalidSchedule, match=problem):
            verify(scenario.topology, scenario.settings, [demand], replace(result.schedule, flows={"d0": tampered}))


@pytest.mark.parametrize(
    ("terms", "cause", "remedy"),
    [
        ({"packet_size": 5}, "packet: too few qubits", r"allows (packet_size) = (\d+)"),
        ({"packet_size": 4, "packet_window": 0.001}, "packet: too short a window", r"with (packet_window) = ([\d.]+)"),
        ({"packet_size": 4, "fidelity": 0.9, "rate": 1e-4}, "decay", r"^(fidelity): .* is ([\d.]+), not"),
        ({"packet_size": 2, "rate": 50}, "packets/s can be promised", r"^(rate): at most ([\d.]+)"),
        ({"separation": 0.5, "rate": 3}, "`separation` is in the way", r"with (separation) = ([\d.]+)"),
    ],
)
def test_a_refusal_names_the_cause_and_what_is_admitted(terms, cause, remedy):
    scenario = packets(**terms)
    said = str(refusal(scenario))
    key, value = re.search(remedy, said).groups()
    assert cause in said
    assert refusal(scenario, **{key: int(value) if key == "packet_size" else float(value)}) is None


def test_fixed_slots_name_the_remedy():
    assert 'set provision = "adaptive"' in refusal(packets(keys={"provision": "confidence"}, packet_size=2)).detail


def test_few_packets_within_a_time_take_more_windows_than_their_rate():
    counted, endless = (packets(packet_size=2, **terms) for terms in ({"rate": None, "packets": 2, "within": 4}, {}))
    most = [Capacities(each.topology, each.settings).max_rate(each.demands[0]) for each in (counted, endless)]
    assert 0 < most[0] < most[1] / 2
