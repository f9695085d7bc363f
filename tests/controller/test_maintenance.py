"""Downtime that the controller knows ahead."""

import asyncio

import pytest

import qnet
from tests.files.helpers import problems, write
from tests.helpers import by_id, chain, delivery_times, demand, run, symmetric

LINK, NODE = {"link": "R1,R2", "at": 6, "duration": 4}, {"node": "R1", "at": 6, "duration": 4}


def statuses(folder, name):
    records = qnet.read_trace(folder, type="status", demand=name)
    return [(record.fields["status"], record.fields["reason"]) for record in records]


def busy_times(folder, node, peer=None):
    """When each link operation of a node began and ended."""
    operations = (record.fields for record in qnet.read_trace(folder, type="entangle", node=node))
    return [(op["slot"] / 100, op["end"] / 100) for op in operations if peer in (None, op["peer"])]


def overlaps(times, first, end):
    return [time for time in times if time[0] < end and time[1] > first]


@pytest.mark.parametrize("at", [6, 6.01, 6.5, 6.99])
def test_a_demand_moves_before_its_link_goes_down_and_no_attempt_fails(tmp_path, at):
    demands = demand(id="ab"), demand("C", "D", rate=1, id="cd")
    got = by_id(run(symmetric(*demands, maintenance=[LINK | {"at": at}], duration=12), tmp_path))
    assert {status for status, _ in statuses(tmp_path, "ab")} == {"pending", "admitted"}
    assert (got["ab"]["failed"], got["cd"]["failed"], got["ab"]["delivered"] >= 21) == (0, 0, True)
    assert not overlaps(busy_times(tmp_path, "R1", "R2"), at, at + 4)


def test_without_notice_the_same_downtime_fails_attempts():
    (got,) = run(symmetric(demand(), maintenance=[LINK | {"announced": 6}], duration=12))["demands"]
    assert got["failed"] > 0


@pytest.mark.parametrize(
    "faults", [[], ["kill node=controller at=2 duration=1", "kill node=controller at=7 duration=1"]]
)
def test_a_demand_without_another_path_is_suspended_and_resumes_on_time(tmp_path, faults):
    demands = demand(id="ab"), demand("A", "C", rate=0.5, id="late", start=6), demand(id="hasty", start=6, max_wait=0)
    got = by_id(run(symmetric(*demands, maintenance=[NODE | {"duration": 13}], faults=faults, duration=22), tmp_path))
    reason = "maintenance: R1 is down from 6 s to 19 s"
    assert ("suspended", reason) in statuses(tmp_path, "ab")
    assert ("pending", reason) in statuses(tmp_path, "late")  # for longer than a demand waits for a fault to end
    assert (got["hasty"]["status"], got["hasty"]["reason"]) == ("rejected", reason)
    assert [(got[name]["status"], got[name]["failed"]) for name in ("ab", "late")] == [("admitted", 0)] * 2
    assert 19 < min(time for time in delivery_times(tmp_path, "ab") if time > 6) < 20


def test_a_suspended_demand_lends_its_room_only_until_the_downtime_ends():
    topology = chain("BAC", length_km=1, capabilities=[[0.9, 20]])
    others = [demand("A", "C", rate=10, start=3, **keys) for keys in ({}, {"stop": 6}, {"max_wait": 20})]
    maintenance = {"link": "A,B", "at": 2, "duration": 5}
    got = run(symmetric(demand(rate=15), *others, topology=topology, maintenance=maintenance, duration=9))["demands"]
    assert [entry["status"] for entry in got] == ["admitted", "rejected", "completed", "pending"]
    assert got[1]["reason"] == "capacity: the room is kept for d0 until the maintenance is over"


def test_a_demand_that_is_refused_for_another_cause_does_not_wait_for_the_downtime_to_end():
    (got,) = run(symmetric(demand(fidelity=0.9999, start=6), maintenance=[NODE], duration=8))["demands"]
    assert (got["status"], got["reason"].split(":")[0]) == ("rejected", "fidelity")


def test_instances_that_are_longer_than_a_period_stop_early_enough(tmp_path):
    slow = chain("AB", length_km=1, capabilities=[[0.9, 0.3]])
    maintenance = {"link": "A,B", "at": 12, "duration": 2, "every": 20}
    (got,) = run(symmetric(demand(rate=0.25), topology=slow, maintenance=maintenance, duration=45), tmp_path)["demands"]
    times = busy_times(tmp_path, "A")
    assert (got["failed"], got["delivered"] >= 6, times[0][1] - times[0][0] > 3) == (0, True, True)
    assert not overlaps(times, 12, 14) + overlaps(times, 32, 34)


def test_maintenance_that_is_announced_and_cancelled_in_a_live_run_replays(tmp_path):
    async def operate():
        async with qnet.Emulation(symmetric(demand(), duration=24), in_process=True, out=tmp_path) as network:
            await network.advance(2.3)
            await network.inject("maintenance node=R1 duration=2 every=8")
            never = await network.inject("maintenance node=R2 at=9 duration=2")
            await network.advance(2)
            await network.heal(never["id"])
            await network.advance(9.2)
            await network.heal()  # the second downtime ends early, and no third comes
            await network.advance()
            return await network.stop()

    summary = asyncio.run(operate())
    reasons = [reason for status, reason in statuses(tmp_path, "d0") if status == "suspended"]
    assert reasons == [f"maintenance: R1 is down from {first} s to {first + 2} s" for first in (5, 13)]
    assert (summary["violations"], summary["demands"][0]["failed"]) == ([], 0)
    assert [time for time in delivery_times(tmp_path, "d0") if 14 < time < 15]
    assert qnet.run(tmp_path / "scenario.json")["digest"] == summary["digest"]


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ('node = "R9"\nat = 1\nduration = 1', ":3: maintenance[0].node: there is no node 'R9'"),
        ('link = "A,B"\nat = 1\nduration = 1', ":3: maintenance[0].link: there is no link between"),
        ('node = "R1"\nat = 1', ":2: maintenance[0]: duration is missing"),
        ('node = "R1"\nduration = 1', ":2: maintenance[0]: at is missing"),
        ("at = 1\nduration = 1", ":2: maintenance[0]: node or link is missing"),
        ('node = "R1"\nat = 1\nduration = 0', ":5: maintenance[0].duration: must be above 0"),
        ('node = "R1"\nat = 1\nduration = 5\nevery = 5', ":6: maintenance[0].every: must be longer than"),
    ],
)
def test_bad_maintenance_is_named_with_its_line(tmp_path, table, problem):
    (found,) = problems(write(tmp_path, "s.toml", f'topology = "symmetric"\n[[maintenance]]\n{table}'))
    assert problem in found


def test_a_long_calibration_costs_about_its_share_of_the_time(tmp_path):
    def delivered(**keys):
        (got,) = run(symmetric(demand(rate=1), duration=200, **keys), tmp_path / str(len(keys)))["demands"]
        assert got["failed"] == 0
        return got["delivered"]

    calibration = {"period": 100, "duration": 10, "offset": 30}
    assert 20 <= delivered() - delivered(nodes={"R1": {"calibration": calibration}}) <= 22
    assert ("suspended", "maintenance: R1 calibrates from 130 s to 140 s") in statuses(tmp_path / "1", "d0")


@pytest.mark.parametrize(
    ("calibration", "reconfiguration", "maintenance"),
    [
        ({"period": "24 h", "duration": "10 min"}, 1, True),
        ({"period": 3600, "duration": 0.1}, 60, True),
        ({"period": 60, "duration": 5}, 1, True),
        ({"period": 60, "duration": 5}, 10, None),
        ({"period": 10, "duration": 0.5}, 0.1, None),
        ({"period": 120, "duration": 1, "maintenance": False}, 1, False),
    ],
)
def test_which_calibrations_are_maintenance(calibration, reconfiguration, maintenance):
    scenario = qnet.load_scenario(
        symmetric(nodes={"R1": {"calibration": calibration}}, reconfiguration=reconfiguration)
    )
    assert scenario.topology.node["R1"].calibration.maintenance is maintenance
    assert qnet.load_scenario(scenario) == scenario
