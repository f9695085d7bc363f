"""Whole runs with packets."""

from collections import defaultdict
from statistics import fmean

import pytest

import qnet
from qnet.auditing.binomial import wilson
from tests.helpers import chain, demand, run
from tests.node.pump import MISHAPS, Pump, nth, two_nodes


def scenario(names, duration, hardware="nv", link=None, **terms):
    topology = chain(names, length_km=5, **(link or {}))
    topology["nodes"] = [node | {"storage_qubits": 4} for node in topology["nodes"]]
    demands = [demand("A", names[-1], **terms)]
    return {
        "topology": topology,
        "hardware": hardware,
        "provision": "adaptive",
        "duration": duration,
        "demands": demands,
    }


def packets(folder, node):
    """Each packet's pairs, as this end handed them over."""
    found = defaultdict(list)
    for record in qnet.read_trace(folder, type="deliver", node=node):
        found[record.fields["packet"]].append(record.fields)
    return found


def ids(found):
    return {packet: [each["pair"] for each in pairs] for packet, pairs in found.items()}


def test_both_ends_get_whole_packets_made_within_the_window_and_apart(tmp_path):
    run(scenario("ABC", 21, packet_size=3, packet_window=0.12, separation=0.2, rate=0.3), tmp_path)
    at_a, at_c = ids(packets(tmp_path, "A")), ids(packets(tmp_path, "C"))
    assert at_a == at_c
    assert len(at_a) >= 6
    decided = {r.fields["pair"]: r.time for r in qnet.read_trace(tmp_path, type="round_end", node="C")}
    assert {len(pairs) for pairs in at_a.values()} == {3}
    assert 0.09 < max(decided[pairs[-1]] - decided[pairs[0]] for pairs in at_a.values()) <= 0.120001
    assert (
        min(decided[later[0]] - decided[before] for before, later in zip(at_a, list(at_a.values())[1:], strict=False))
        > 0.2
    )


def test_the_oldest_pair_of_a_packet_is_as_good_as_the_ends_estimate(tmp_path):
    hardware = {"base": "nv", "storage_t2": 0.5, "dephasing_attempts": 4000, "move_error": 0.04}
    terms = {"packet_size": 3, "rate": 8, "fidelity": 0.7}
    run(scenario("AB", 31, hardware, {"capabilities": [[0.97, 100]]}, **terms), tmp_path)
    frames = defaultdict(int)
    for record in qnet.read_trace(tmp_path, type="readout"):
        frames[record.fields["pair"]] ^= record.fields["frame"]
    estimates = []
    for place in (0, 2):
        pairs = [packet[place] for packet in packets(tmp_path, "B").values()]
        low, high = wilson(sum(frames[each["pair"]] == each["correction"] for each in pairs), len(pairs), 3.3)
        estimates.append(fmean(each["estimate"] for each in pairs))
        assert low < estimates[-1] < high
        assert min(each["estimate"] for each in pairs) >= 0.7 - 1e-9
    assert estimates[0] < estimates[1] - 0.12


@pytest.mark.parametrize("use", ["measure", "keep"])
def test_a_count_of_packets_ends_with_the_same_ones_on_a_lossy_network(tmp_path, use):
    lossy = scenario("ABC", 25, packet_size=2, packets=9, rate=1, use=use) | {"faults": ["drop probability=0.25 at=1"]}
    (got,) = run(lossy, tmp_path)["demands"]
    assert (got["status"], got["delivered"], got["one_sided"]) == ("completed", 18, 0)
    assert ids(packets(tmp_path, "A")) == ids(packets(tmp_path, "C"))


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("type_name", ["round_report", "round_end"])
def test_no_end_gets_part_of_a_packet_whatever_happens_to_one_message(type_name, number, mishap):
    fate = nth(type_name, number, MISHAPS[mishap])
    pump = Pump(two_nodes("adaptive", basis="Z", rate=40, packet_size=3), fate).run(0.35)
    at_a, at_b = ({e.packet: [] for e in pump.said[end, "deliver"]} for end in "AB")
    for found, end in ((at_a, "A"), (at_b, "B")):
        for event in pump.said[end, "deliver"]:
            found[event.packet].append((event.pair, event.outcome))
    assert fate.struck
    assert {len(pairs) for pairs in (*at_a.values(), *at_b.values())} == {3}
    assert all(at_a[packet] == pairs for packet, pairs in at_b.items())
    assert len(at_b) >= max(5, len(at_a) - 1)
