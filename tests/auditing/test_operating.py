"""Packets, shared stations, planned downtime and arrivals, as the auditor sees them."""

import dataclasses
from random import Random

import pytest

import qnet
from qnet.auditing.auditor import Auditor
from qnet.auditing.blocking import interval
from qnet.auditing.explanation.explain import explain, explanation_lines
from qnet.trace.file import TraceFile
from tests.helpers import by_id, chain, deliveries, demand, run, symmetric

TERMS = {"id": "k", "rate": 2, "packet_size": 3, "packet_window": 0.04, "separation": 0.05}


@pytest.fixture(scope="module")
def packets(tmp_path_factory):
    folder, network = tmp_path_factory.mktemp("packets"), chain("AB", length_km=5, capabilities=[[0.95, 100]])
    keys = {"hardware": "nv", "provision": "adaptive", "duration": 6, "demands": [demand(**TERMS)]}
    return folder, run(network | keys, folder, listen=False)


def findings(folder, change_scenario=lambda scenario: scenario, keep=lambda record: True):
    trace = TraceFile(folder)
    auditor = Auditor(change_scenario(trace.header.scenario))
    auditor.add(filter(keep, trace))
    return {(violation["kind"], violation["detail"]) for violation in auditor.violations}


def test_packets_are_counted_listed_and_explained(packets):
    folder, summary = packets
    (got,), rows = summary["demands"], deliveries(folder)
    assert got["delivered"] == 3 * got["packets"] == len(rows) / 2 == 3 * len({row["packet"] for row in rows})
    assert got["rate"] == pytest.approx(got["packets"] / 5, rel=0.05)
    told = "\n".join(explanation_lines(explain(TraceFile(folder), f"k:{rows[0]['pair']}")))
    assert "moves its half to" in told and f"k:{rows[0]['packet']} completed" in told


@pytest.mark.parametrize(
    ("stricter", "words"),
    [
        ({"packet_size": 4}, "has 3 pairs"),
        ({"packet_window": 0.01}, "its window"),
        ({"separation": 1}, "after the last"),
    ],
)
def test_packets_that_miss_their_terms(packets, stricter, words):
    def change(scenario):
        return dataclasses.replace(scenario, demands=(dataclasses.replace(scenario.demands[0], **stricter),))

    found = findings(packets[0], change)
    assert found and all(kind == "wrong_packet" and words in detail for kind, detail in found)


def test_an_early_pair_that_was_never_stored_or_never_handed_over(packets):
    assert "double_booking" in {kind for kind, _ in findings(packets[0], keep=lambda record: record[4] != "move")}
    first = next(record.seq for record in qnet.read_trace(packets[0], type="deliver"))
    found = findings(packets[0], keep=lambda record: record[0] != first)
    assert {kind for kind, _ in found} == {"wrong_packet"} and any("other end" in detail for _, detail in found)


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_more_links_at_a_station_than_it_has_analysers(provision, tmp_path):
    links = [{"a": a, "b": b, "station": "hub", "capabilities": [[0.95, 100]]} for a, b in ("AB", "CD")]
    network = {"nodes": [{"name": name} for name in "ABCD"], "links": links, "hardware": "ideal", "duration": 2}
    demands = [demand(rate=60), demand("C", "D", rate=60)]
    run(network | {"stations": [{"name": "hub", "analysers": 2}], "demands": demands, "provision": provision}, tmp_path)

    def with_one_analyser(scenario):
        one = dataclasses.replace(scenario.topology.stations["hub"], analysers=1)
        narrowed = tuple(dataclasses.replace(link, station=one) for link in scenario.topology.links)
        return dataclasses.replace(scenario, topology=dataclasses.replace(scenario.topology, links=narrowed))

    found = findings(tmp_path, with_one_analyser)
    assert found and all(kind == "double_booking" and "2 links attempt at station hub" in text for kind, text in found)


@pytest.mark.parametrize(("at", "duration"), [(5, 3), (5.7, 0.1), (5.02, 2)])
def test_maintenance_costs_its_pairs_but_breaks_no_promise(at, duration):
    maintenance = [{"node": "R1", "at": at, "duration": duration}, {"link": "R3,R4", "at": 3, "duration": 1}]
    summary = run(symmetric(demand(rate=8), maintenance=maintenance, duration=12), listen=False)
    (got,), costs = summary["demands"], [fault["pairs_lost"] for fault in summary["faults"]]
    assert sorted(costs) == [0, 8 * 11 - got["delivered"]] and got["excused_seconds"] == max(costs) / 8 > 0
    assert got["rate"] < 8 and got["verdicts"]["rate"] == "kept"


def test_a_preempted_demand_is_judged_by_the_time_in_which_it_had_slots():
    demands = [demand(id="low", rate=60), demand(id="high", rate=60, priority=1, start=2, stop=4)]
    network = chain("AB", capabilities=[[0.95, 100]]) | {"hardware": "ideal", "duration": 7, "preempt": True}
    low = by_id(run(network | {"demands": demands}, listen=False))["low"]
    assert low["excused_seconds"] >= 2 and low["rate"] < 45 and low["verdicts"]["rate"] == "kept"


def test_latencies_count_from_the_demands_start():
    demands = [demand(rate=2, pairs=3, start=2), demand(fidelity=0.9999)]
    served, refused = (each["latency"] for each in run(symmetric(*demands, duration=5), listen=False)["demands"])
    assert 0 < served["admitted"] < 1 < served["first_pair"] < 1.5
    assert served["completed"] == pytest.approx(served["first_pair"] + 1, abs=0.05)
    assert refused == dict.fromkeys(("admitted", "first_pair", "completed"))


def test_blocking_counts_the_arrivals_after_the_warm_up():
    generate = {"arrival_rate": 1, "lifetime": 4, "fidelity": 0.6, "rate": 40, "max_wait": 0}
    network = chain("AB", capabilities=[[0.95, 100]]) | {"hardware": "ideal", "duration": 16, "warm_up": 6}
    summary = run(network | {"generate": generate}, listen=False)
    starts = {terms.id: terms.start for terms in qnet.load_scenario(network | {"generate": generate}).demands}
    late = [each for each in summary["demands"] if starts[each["id"]] >= 6]
    served = sum(each["latency"]["admitted"] is not None for each in late)
    blocked = sum(
        (each["reason"] or "").startswith("capacity") or "(capacity" in (each["reason"] or "") for each in late
    )
    found = summary["blocking"]
    assert (found["offered"], found["blocked"]) == (served + blocked, blocked) and 0 < blocked < len(late) < len(starts)
    assert found["low"] < found["probability"] < found["high"]
    assert run(network | {"duration": 1}, listen=False)["blocking"] is None


@pytest.mark.parametrize(("servers", "load", "erlang_b"), [(2, 1, 0.2), (6, 3, 0.0522), (6, 6, 0.2649)])
def test_the_interval_of_blocking_covers_erlang_b(servers, load, erlang_b):
    def outcomes(random):
        now, busy = 0.0, []
        for _ in range(350):
            now += random.expovariate(load)
            busy = [end for end in busy if end > now]
            yield len(busy) == servers
            busy += [now + random.expovariate(1)] * (len(busy) < servers)

    intervals = [interval(list(outcomes(Random(seed)))[50:]) for seed in range(200)]
    assert 186 <= sum(low <= erlang_b <= high for low, high in intervals) <= 198
