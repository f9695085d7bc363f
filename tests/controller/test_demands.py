"""The life of a demand, and promises that hold while the schedule changes."""

import asyncio
from itertools import pairwise
from random import Random
from statistics import pvariance

import pytest

import qnet
from qnet.controller.store import SqliteStore
from tests.helpers import by_id, chain, deliveries, delivery_times, demand, run, symmetric


def test_standing_demands_keep_their_promises_while_200_come_and_go(tmp_path):
    random = Random(5)
    standing = [demand(id="s0", stop=595), demand("C", "D", rate=1.3, jitter=0.002, id="s1", stop=595)]
    passing = []
    for _ in range(200):
        start, lifetime = random.uniform(0, 560), random.uniform(4, 30)
        rate = random.choice((0.4, 0.7, 1, 1.3, 2.9))
        passing.append(demand(*random.sample("ABCD", 2), rate=rate, start=start, stop=start + lifetime))
    scenario = qnet.load_scenario(symmetric(*standing, *passing, duration=600))
    summary = run(scenario, tmp_path)

    assert summary["epoch"] > 200
    assert (summary["scheduled_demands"], summary["qubits_held"]) == (0, 0)
    served = {entry["id"]: [] for entry in summary["demands"] if entry["status"] == "completed"}
    assert len(served) > 120
    for (name, _), time in {(row["demand"], row["pair"]): row["time"] for row in deliveries(tmp_path)}.items():
        served[name].append(float(time))
    for terms, entry in zip(scenario.demands, summary["demands"], strict=True):
        assert (entry["failed"], entry["one_sided"]) == (0, 0)
        if len(times := served.get(terms.id, ())) > 2:
            assert times[0] <= terms.start + 2 + 1 / terms.rate
            # In no stretch, however many switches it holds, does a demand fall more than a pair behind.
            behind = [time * terms.rate - count for count, time in enumerate(times)]
            lowest = behind[0]
            for value in behind:
                assert value - lowest <= 1 + 1e-6
                lowest = min(lowest, value)
            assert terms.stop - times[-1] <= 2 / terms.rate
            assert pvariance([b - a for a, b in pairwise(times)]) <= (terms.jitter or terms.rate**-2)


@pytest.mark.parametrize("scheduler", ["pts-edf", "rcpsp-edf", "rcpsp-fpr"])
def test_the_papers_schedulers_run_live(scheduler):
    demands = [demand(rate=1), demand("A", "C", rate=0.7, start=3, stop=9), demand("B", "D", rate=1.3, start=6)]
    summary = run(symmetric(*demands, scheduler=scheduler, protocols="esss"))
    assert [entry["status"] for entry in summary["demands"]] == ["admitted", "completed", "admitted"]
    assert all(entry["failed"] == 0 and entry["rate"] > 0.95 * entry["asked"]["rate"] for entry in summary["demands"])


def test_a_count_is_met_exactly_and_in_time_and_frees_its_slots(tmp_path):
    summary = run(
        symmetric({"src": "A", "dst": "B", "fidelity": 0.55, "pairs": 10, "within": 8}, hardware="nv"), tmp_path
    )
    (got,) = summary["demands"]
    assert (got["status"], got["delivered"], got["one_sided"]) == ("completed", 10, 0)
    assert (summary["scheduled_demands"], summary["qubits_held"]) == (0, 0)
    last = delivery_times(tmp_path, "d0")[-1]
    assert last <= 1 + 8
    assert not list(qnet.read_trace(tmp_path, type="entangle", node=["A", "B"], since=last + 0.5))


def test_a_demand_waits_for_room_only_as_long_as_it_says():
    big = {"fidelity": 0.8, "rate": 15}
    demands = [
        demand(**big, id="first", stop=6),
        demand(**big, id="hasty"),
        demand(**big, id="brief", max_wait=3),
        demand(**big, id="patient", max_wait=10),
    ]
    got = by_id(run(symmetric(*demands, topology=chain("AB", capabilities=[[0.83, 20.84]]), duration=10)))
    assert got["hasty"]["reason"].startswith("capacity")
    assert got["brief"]["reason"].startswith("timeout")
    assert "capacity" in got["brief"]["reason"]
    assert got["patient"]["status"] == "admitted"


@pytest.mark.parametrize(("start", "max_wait"), [(0, 0), (0.79, 0), (0.81, 0), (0.99, 0.1)])
def test_a_demand_that_will_not_wait_is_still_planned_for_once(start, max_wait):
    big = {"fidelity": 0.8, "rate": 15, "max_wait": max_wait, "start": start}
    demands = demand(**big, id="first", stop=2.5), demand(**big, id="second")
    got = by_id(run(symmetric(*demands, topology=chain("AB", capabilities=[[0.83, 20.84]]), duration=4)))
    assert (got["first"]["status"], got["first"]["delivered"] > 0) == ("completed", True)
    assert (got["second"]["status"], "capacity:" in got["second"]["reason"]) == ("rejected", True)


@pytest.mark.parametrize("faults", [[], ["kill node=A at=2"], ["kill node=A at=2", "kill node=B at=2"]])
def test_a_demand_that_stops_before_it_has_a_schedule_says_so(faults):
    big = {"fidelity": 0.8, "rate": 15}
    demands = demand(**big, id="first", stop=4), demand(**big, stop=3, max_wait=9), demand(start=1.1, stop=1.9)
    topology = chain("AB", capabilities=[[0.83, 20.84]])
    served, waiting, brief = run(symmetric(*demands, topology=topology, faults=faults, duration=5))["demands"]
    assert [each["status"] for each in (served, waiting, brief)] == ["completed", "rejected", "rejected"]
    assert waiting["reason"].startswith("timeout: never served: it stopped at 3 s, while it waited (")
    assert brief["reason"] == "timeout: never served: it stopped at 1.9 s, before its first schedule"


def test_a_source_that_comes_back_after_the_stop_does_not_say_never_served():
    faults = ["kill node=A at=3 duration=2", "kill node=B at=3", "kill node=controller at=3"]
    (got,) = run(symmetric(demand(stop=4), faults=faults, duration=6))["demands"]
    assert got["status"] == "completed"


def test_a_demand_that_has_expired_stays_so_when_it_is_cancelled():
    async def cancel_too_late():
        async with qnet.Emulation(symmetric(duration=30), in_process=True) as network:
            stream = await network.request("A", "B", fidelity=0.55, rate=1)
            await network.inject("kill node=A")
            await network.advance(15)
            await stream.cancel()
            await network.advance(1)
            return await network.stop()

    assert asyncio.run(cancel_too_late())["demands"][0]["status"] == "expired"


def test_hold_keeps_the_end_nodes_free_after_each_pair(tmp_path):
    run(symmetric(demand(rate=1, hold=0.2, id="held"), demand("A", "C"), duration=10), tmp_path)
    links = [(r.fields["slot"], r.fields["end"]) for r in qnet.read_trace(tmp_path, type="entangle", node="A")]
    ready = [round(time * 100) for time in delivery_times(tmp_path, "held")]
    assert len(links) > 2 * len(ready) > 10
    assert not [link for link in links for slot in ready if link[0] < slot + 20 and slot < link[1]]


def test_no_operation_falls_in_a_calibration_window(tmp_path):
    topology = chain("ARB")
    topology["nodes"][1]["calibration"] = {"period": 0.7, "duration": 0.2}
    (got,) = run(symmetric(demand(rate=3), topology=topology), tmp_path)["demands"]
    assert (got["failed"], got["delivered"] >= 56) == (0, True)
    for record in qnet.read_trace(tmp_path, type=["entangle", "swap"], node="R"):
        assert all(slot % 70 >= 20 for slot in range(record.fields["slot"], record.fields["end"]))


def test_a_failed_link_reaches_both_ends_and_frees_its_qubits(tmp_path):
    summary = run(symmetric(demand(stop=28), hardware="nv", duration=30), tmp_path)
    failed = [{r.fields["pair"] for r in qnet.read_trace(tmp_path, type="fail", node=end)} for end in "AB"]
    assert failed[0] == failed[1]
    assert summary["demands"][0]["failures"] == {"no_herald": len(failed[0])}
    assert summary["qubits_held"] == 0


def test_nobody_hears_of_a_failed_link_before_its_window_has_closed(tmp_path):
    run(symmetric(demand(), hardware="nv", duration=10), tmp_path)
    closes = {}
    for record in qnet.read_trace(tmp_path, type="entangle"):
        if record.fields["herald"] is None:
            closes[record.fields["pair"], record.fields["op"]] = record.fields["end"]
    failures = list(qnet.read_trace(tmp_path, type="fail"))
    assert failures and all(r.slot >= closes[r.fields["pair"], r.fields["op"]] for r in failures)


def test_a_cut_that_one_end_of_a_link_sees_first_gives_neither_a_pair(tmp_path):
    scenario = symmetric(demand(), topology=chain("AB"), duration=4)
    run(scenario, tmp_path)
    opens = min(record.time for record in qnet.read_trace(tmp_path, type="entangle", since=2.1))
    faults = [
        {"kind": "pause", "node": "A", "at": opens - 0.001, "duration": 0.003},
        {"kind": "cut", "link": ["A", "B"], "at": opens + 0.001, "duration": 0.1},
    ]
    (got,) = run(scenario | {"faults": faults})["demands"]
    assert (got["failures"], got["one_sided"]) == ({"no_herald": 1}, 0)


def test_long_fibres_delay_a_kept_pair_until_its_outcomes_have_come():
    topology = chain("ARB", length_km=6000, capabilities=[[0.95, 20]])
    (got,) = run(symmetric(demand(use="keep", hold=0.01), topology=topology))["demands"]
    assert (got["failed"], got["delivered"] > 30) == (0, True)


def test_nv_keeps_its_promise_without_waste():
    (got,) = run(symmetric(demand(), hardware="nv", duration=300))["demands"]
    assert 2 <= got["rate"] <= 3
    assert got["delivered"] / (got["delivered"] + got["failed"]) == pytest.approx(got["success_probability"], abs=0.05)


def test_the_store_comes_back_with_what_was_written_and_a_higher_term(tmp_path):
    store = SqliteStore(tmp_path / "state")
    first, stored = store.open()
    store.write({"a": b"1", "b": b"2"})
    store.write({"a": None, "b": b"3"})
    store.close()
    second, stored = store.open()
    store.close()
    assert second > first
    assert stored == {"b": b"3"}
