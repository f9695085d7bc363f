"""The network finds faults by itself, and gets over them."""

import pytest

import qnet
from tests.helpers import by_id, delivery_times, demand, run, symmetric

AB, CD = demand(id="ab"), demand("C", "D", id="cd")


def under(folder, *faults, demands=(AB, CD), **keys):
    return run(symmetric(*demands, faults=list(faults), **keys), folder)


def statuses(folder, demand_id):
    return [
        (r.fields["status"], r.fields.get("reason", ""))
        for r in qnet.read_trace(folder, type="status", demand=demand_id)
    ]


def first_after(folder, demand_id, time):
    return min(t for t in delivery_times(folder, demand_id) if t > time)


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calm")
    under(folder)
    return {demand_id: delivery_times(folder, demand_id) for demand_id in ("ab", "cd")}


@pytest.mark.parametrize("at", [5.0, 5.26, 5.51, 5.76, 5.99])
def test_a_demand_moves_round_a_cut_and_others_lose_nothing(tmp_path, calm, at):
    summary = under(tmp_path, {"kind": "cut", "link": ["R1", "R2"], "at": at})
    (fault,) = summary["faults"]
    resumed = first_after(tmp_path, "ab", at + 0.5)
    assert resumed <= at + 3
    assert fault["time_to_detect"] <= 0.25
    # A cut that comes between two instances, and is routed round in time, does no harm.
    assert fault["time_to_recover"] == pytest.approx(resumed - at if fault["demands"] else 0)
    assert fault["pairs_lost"] == pytest.approx(len(calm["ab"]) - by_id(summary)["ab"]["delivered"], abs=1)
    assert delivery_times(tmp_path, "cd") == calm["cd"]


@pytest.mark.parametrize("duration", [0.1, 3.0, 3.77])
def test_a_killed_repeater_registers_again_and_its_demand_resumes(tmp_path, calm, duration):
    under(tmp_path, {"kind": "kill", "node": "R1", "at": 5, "duration": duration})
    assert first_after(tmp_path, "ab", 5.3) <= 5 + duration + 3
    assert delivery_times(tmp_path, "cd") == calm["cd"]
    if duration > 2:
        status, reason = statuses(tmp_path, "ab")[2]
        assert status == "suspended"
        assert reason.startswith("no_path")
        assert "R1 is silent" in reason


def test_standing_demands_lose_no_pair_while_the_controller_is_dead(tmp_path, calm):
    later = demand("C", "D", rate=0.5, id="later", start=8)
    summary = under(tmp_path, {"kind": "kill", "node": "controller", "at": 4, "duration": 10}, demands=(AB, CD, later))
    assert delivery_times(tmp_path, "ab") == calm["ab"]
    assert len(delivery_times(tmp_path, "cd")) == len(calm["cd"])
    assert [entry["status"] for entry in summary["demands"]] == ["admitted"] * 3
    assert 14 < delivery_times(tmp_path, "later")[0] < 18
    assert (summary["faults"][0]["demands"], summary["faults"][0]["pairs_lost"]) == (["later"], 3)  # 6 s late


@pytest.mark.parametrize("at", [0.3, 0.56, 0.575, 0.591, 0.9])
def test_the_controller_may_die_at_any_point_of_a_switch(tmp_path, at):
    summary = under(tmp_path, {"kind": "kill", "node": "controller", "at": at, "duration": 0.5}, duration=6)
    assert all(entry["status"] == "admitted" and entry["delivered"] >= 6 for entry in summary["demands"])
    installed = [r.fields["epoch"] for r in qnet.read_trace(tmp_path, type="install")]
    assert installed == sorted(installed)


@pytest.mark.parametrize("seed", range(4))
def test_every_demand_is_admitted_over_a_bad_control_network(tmp_path, seed):
    bad = [
        {"kind": kind, "probability": 0.2, "type": layer}
        for kind in ("drop", "duplicate")
        for layer in ("control", "reservation")
    ]
    bad.append({"kind": "delay", "probability": 0.2, "spread": 0.3, "type": "control"})
    demands = [
        demand(src, dst, rate=0.5, start=start) for start, (src, dst) in enumerate(("AB", "CD", "AC", "BD", "DA", "BC"))
    ]
    summary = under(tmp_path, *bad, demands=demands, seed=seed)
    assert all(entry["status"] == "admitted" and entry["delivered"] >= 5 for entry in summary["demands"])
    assert not any(
        status == "suspended" for entry in summary["demands"] for status, _ in statuses(tmp_path, entry["id"])
    )


def test_a_node_that_misses_a_switch_makes_no_wrong_pair_and_catches_up(tmp_path):
    deaf = {"kind": "drop", "node": "R1", "type": "commit", "at": 4, "duration": 6}
    summary = under(tmp_path, deaf, {"kind": "cut", "link": ["R1", "R2"], "at": 5})
    assert 10 < first_after(tmp_path, "ab", 5.5) < 11.5
    assert by_id(summary)["ab"]["failed"] >= 6


def test_a_degraded_link_is_planned_again_or_suspends_its_demand(tmp_path):
    mild = {"kind": "degrade", "link": ["A", "R1"], "fidelity": 0.95, "rate": 0.7, "at": 3, "duration": 5}
    severe = {"kind": "degrade", "link": ["A", "R1"], "fidelity": 0.5, "at": 10, "duration": 4}
    under(tmp_path, mild, severe)
    assert len([t for t in delivery_times(tmp_path, "ab") if 5 < t <= 10]) >= 9
    assert not [t for t in delivery_times(tmp_path, "ab") if 10.6 < t < 14]
    (suspension,) = [reason for status, reason in statuses(tmp_path, "ab") if status == "suspended"]
    assert suspension.startswith("fidelity")
    assert first_after(tmp_path, "ab", 14) < 17


@pytest.mark.parametrize("seconds", [0.03, -0.4])
def test_a_node_corrects_its_clock(tmp_path, calm, seconds):
    under(tmp_path, {"kind": "skew", "node": "R1", "seconds": seconds, "at": 5})
    assert [t for t in delivery_times(tmp_path, "ab") if t > 7] == [t for t in calm["ab"] if t > 7]
    *_, beat = qnet.read_trace(tmp_path, type="heartbeat", node="R1")
    assert beat.fields["offset"] == pytest.approx(seconds * 1e9, abs=1e6)


@pytest.mark.parametrize("seconds", [5000, -3])
def test_a_node_too_far_off_sits_out_and_says_so(tmp_path, seconds):
    under(tmp_path, {"kind": "skew", "node": "R1", "seconds": seconds, "at": 5, "duration": 5})
    assert any(status == "suspended" and "R1 sits out: its clock" in why for status, why in statuses(tmp_path, "ab"))
    assert 10 < first_after(tmp_path, "ab", 5.5) < 13


def test_a_clock_that_ran_ahead_unnoticed_makes_no_wrong_pair(tmp_path):
    ahead = {"kind": "skew", "node": "A", "seconds": 8, "at": 3.1, "duration": 4}
    under(tmp_path, {"kind": "kill", "node": "controller", "at": 3, "duration": 5}, ahead)
    assert first_after(tmp_path, "ab", 3.5) < 9


def test_slots_that_a_clock_ran_through_early_are_not_lost(tmp_path):
    under(tmp_path, {"kind": "skew", "node": "R1", "seconds": 6, "at": 3.1, "duration": 1})
    assert len([t for t in delivery_times(tmp_path, "ab") if 7 < t <= 12]) == 10


def test_corrupt_messages_are_counted_and_spoil_no_pair(tmp_path):
    topology = {
        "nodes": [{"name": n} for n in "ARB"],
        "links": [{"a": "R", "b": b, "capabilities": [[1, 200]]} for b in "AB"],
    }
    summary = under(tmp_path, {"kind": "corrupt", "probability": 0.1}, demands=[demand(rate=10)], topology=topology)
    assert summary["discarded_messages"]["corrupt"] > 50
    assert summary["demands"][0]["delivered"] > 50
    assert summary["demands"][0]["fidelity"]["measured"] == 1


def test_a_dead_end_nodes_demand_expires_and_comes_back_with_it(tmp_path):
    under(tmp_path, {"kind": "kill", "node": "A", "at": 3, "duration": 13})
    assert [status for status, _ in statuses(tmp_path, "ab")][2:] == ["suspended", "expired", "suspended", "admitted"]


def test_a_restarted_source_goes_on_counting(tmp_path):
    summary = under(tmp_path, {"kind": "kill", "node": "A", "at": 4.01, "duration": 1}, demands=[demand(pairs=12)])
    assert (
        summary["demands"][0]["status"],
        summary["demands"][0]["delivered"] + summary["demands"][0]["one_sided"],
    ) == ("completed", 12)
