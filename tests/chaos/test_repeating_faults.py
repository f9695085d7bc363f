"""Faults with `every`, `mtbf` and `mttr`, and healing."""

from itertools import islice, pairwise
from random import Random
from statistics import fmean, stdev

import pytest

import qnet
from qnet.bus.injector import occurrences
from qnet.model import Fault
from tests.api.helpers import asynchronous
from tests.helpers import demand, symmetric

RANDOM = "kill node=R3 at=1 mtbf=1 mttr=0.3"


def spans(summary):
    return [(fault["at"], fault["ended"]) for fault in summary["faults"]]


def replayed(folder):
    return qnet.run(folder / "scenario.json", listen=False)["digest"]


def test_each_occurrence_is_a_fault_of_the_summary():
    summary = qnet.run(symmetric(demand(), duration=8, faults=["cut link=R1,R2 at=1.5 duration=1 every=3"]))
    assert spans(summary) == [(1.5, 2.5), (4.5, 5.5), (7.5, None)]
    assert [(fault["id"], fault["spec"]) for fault in summary["faults"]] == [(n, "cut link=R1,R2") for n in (1, 2, 3)]


def test_the_times_up_and_down_are_exponential():
    drawn = list(islice(occurrences(Fault("kill", 5, node="A", mtbf=60, mttr=2), Random(1)), 4000))
    up = [drawn[0].at - 5, *(after.at - before.at - before.duration for before, after in pairwise(drawn))]
    for times, mean in ((up, 60), ([fault.duration for fault in drawn], 2)):
        assert min(times) > 0
        assert (fmean(times), stdev(times)) == pytest.approx((mean, mean), rel=0.07)


def test_random_times_follow_the_seed_and_differ_between_faults(tmp_path):
    scenario = symmetric(duration=6, faults=[RANDOM, RANDOM.replace("R3", "R4")])
    summary = qnet.run(scenario, out=tmp_path, listen=False)
    assert len({fault["at"] for fault in summary["faults"]}) == len(summary["faults"]) > 2
    assert qnet.load_scenario(tmp_path / "scenario.json").faults[0].mtbf == 1
    assert replayed(tmp_path) == summary["digest"]
    assert spans(qnet.run(scenario, seed=2, listen=False)) != spans(summary)


@asynchronous
async def test_healing_any_occurrence_ends_the_series_and_the_run_replays(tmp_path):
    scenario = symmetric(demand(), duration=9, faults=["pause node=A at=8 duration=1", RANDOM])
    async with qnet.Emulation(scenario, in_process=True, listen=False, out=tmp_path) as network:
        await network.advance(1)
        await network.heal(1)  # it has not begun, and the faults after it must keep their numbers in the replay
        first = await network.inject("cut link=R1,R2 duration=0.5 every=2")
        await network.advance(3)
        [healed] = await network.heal(first)
        assert healed["id"] != first["id"] and healed["every"] == 2
        await network.advance(1)
        assert [fault["kind"] for fault in await network.heal()] == ["kill"]
        await network.advance()
        summary = await network.summary()
    assert [fault["at"] for fault in summary["faults"] if fault["kind"] == "cut"] == pytest.approx([1, 3], abs=1e-3)
    assert max(fault["ended"] for fault in summary["faults"]) < 5.001
    assert replayed(tmp_path) == summary["digest"]


@asynchronous
async def test_a_healed_fault_is_ended_at_once():
    async with qnet.Emulation("star", in_process=True, listen=False) as network:
        fault = await network.inject("kill node=A")
        await network.advance(1)
        assert [each["state"] for each in (*await network.heal(), *await network.faults())] == ["ended", "ended"]
        with pytest.raises(qnet.InputError, match="none is left"):
            await network.heal(fault)
