"""What faults are charged. On ideal hardware nothing fails by chance, so a run without them gives the exact loss."""

import asyncio
from functools import cache
from statistics import fmean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnet
from qnet.auditing.explanation.explain import explain, explanation_lines
from qnet.auditing.harm import whole_numbers
from qnet.trace.file import TraceFile
from qnet.watch.playback import Playback
from tests.helpers import demand, run, symmetric

DEMANDS = demand(id="ab", rate=4), demand("C", "D", id="cd", rate=4, start=4)


def under(*faults, demands=DEMANDS, out=None, **keys):
    return run(symmetric(*demands, faults=list(faults), duration=12) | keys, out, listen=False)


def pairs(summary):
    return sum(entry["delivered"] for entry in summary["demands"])


def charges(summary):
    return [fault["pairs_lost"] for fault in summary["faults"]]


@cache
def calm():
    return pairs(under())


@pytest.mark.parametrize(
    "faults",
    [
        ["kill node=R1"],
        ["kill node=A", "kill node=B"],
        ["kill node=C"],
        ["pause node=R2"],
        ["kill node=controller"],
        ["cut link=A,R1", "kill node=R1"],
        ["cut link=C,R3"],
        ["degrade node=R1 fidelity=0.3"],
        ["partition nodes=A,R1"],
        ["partition nodes=controller"],
        ["drop probability=0.2"],
        ["drop type=heartbeat node=R1"],
        ["drop type=install"],
        ["corrupt probability=0.3", "cut link=R1,R2"],
        ["delay seconds=0.6 node=B"],
        ["skew node=R2 seconds=0.2"],
    ],
    ids=" and ".join,
)
def test_the_charges_add_up_to_what_was_lost(faults):
    summary = under(*(f"{fault} at=3.3 duration=3" for fault in faults))
    assert calm() > pairs(summary)
    assert sum(charges(summary)) == pytest.approx(calm() - pairs(summary), abs=1)


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_harmless_faults_cost_nothing_beside_bad_luck_and_a_fault_that_does_harm(provision):
    harmless = [
        "duplicate at=0.5",
        "delay type=heartbeat seconds=0.0001 at=0.5",
        "drop type=heartbeat_ack probability=0.1 at=0.5",
        "cut link=R2,R4 at=2",
        "kill node=controller at=2 duration=1",
    ]
    demands = [demand(fidelity=0.52, rate=2)]
    summary = under(*harmless, "cut link=A,R1 at=6 duration=3", demands=demands, hardware="nv", provision=provision)
    *others, cut = summary["faults"]
    assert {(fault["pairs_lost"], fault["time_to_recover"], *fault["demands"]) for fault in others} == {(0, 0)}
    assert cut["pairs_lost"] >= 6 and 3 < cut["time_to_recover"] < 6


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_the_mean_charge_is_the_mean_loss_where_instances_also_fail_by_chance(provision):
    keys = {"topology": "star", "hardware": "nv", "provision": provision, "demands": [demand(fidelity=0.52, rate=3)]}
    both = [(under(**keys, seed=seed), under("drop probability=0.7 at=2", **keys, seed=seed)) for seed in range(3)]
    lost = fmean(pairs(without) - pairs(struck) for without, struck in both)
    assert lost > 10 and fmean(charges(struck)[0] for _, struck in both) == pytest.approx(lost, rel=0.25)


def test_a_dead_controller_shares_the_loss_only_where_it_could_have_found_another_path():
    dead = "kill node=controller at=3 duration=4"
    detour = under(dead, "cut link=R1,R2 at=3.3 duration=6", demands=DEMANDS[:1])
    no_way = under(dead, "cut link=A,R1 at=3.3 duration=6", demands=DEMANDS[:1])
    assert 0 < charges(detour)[0] < charges(detour)[1] and charges(no_way)[0] == 0


def test_a_demand_that_waits_is_charged_only_if_it_would_have_been_served():
    waiting = [demand(id="late", start=4), demand(id="greedy", fidelity=0.9999, start=4)]
    (fault,) = under("kill node=controller at=3 duration=4", demands=waiting)["faults"]
    assert (fault["demands"], fault["pairs_lost"]) == (["late"], 6)  # it starts at 8 s in place of 5 s


def test_a_refusal_is_charged_to_a_degraded_link_only_if_the_sound_one_would_do():
    refused = [demand(id="modest", start=4), demand(id="greedy", fidelity=0.9999, start=4)]
    (fault,) = under("degrade link=A,R1 fidelity=0.5 at=1", demands=refused)["faults"]
    assert (fault["demands"], fault["pairs_lost"]) == (["modest"], 14)


def test_a_demand_that_still_gets_its_count_loses_only_time():
    (fault,) = under("kill node=R1 at=2 duration=2", demands=[demand(rate=4, pairs=16)])["faults"]
    assert fault["pairs_lost"] == 0 and fault["time_to_recover"] > 2


def test_a_long_series_of_faults_is_charged_like_each_one_and_however_often_one_looks(tmp_path):
    summary = under("cut link=A,R1 at=2.3 duration=1 every=8", demands=DEMANDS[:1], duration=40, out=tmp_path)
    assert len(summary["faults"]) == 5 and len(set(charges(summary))) == 1
    assert sum(charges(summary)) == 4 * 39 - pairs(summary)

    async def looked_at_often():
        playback = Playback(tmp_path)
        return [(await playback.moment(time)).summary["faults"] for time in range(41)][-1]

    assert asyncio.run(looked_at_often()) == summary["faults"]


def test_an_explanation_names_only_the_faults_that_touched_it(tmp_path):
    faults = ["cut link=A,R1 at=3.001 duration=0.5", "drop type=heartbeat_ack probability=0.1", "cut link=R3,R4 at=1"]
    under(*faults, "duplicate", "pause node=R2 at=3.2 duration=0.001", demands=DEMANDS[:1], out=tmp_path)
    failed = next(qnet.read_trace(tmp_path, type="fail")).fields["pair"]
    for subject in ("ab", f"ab:{failed}"):
        told = [line for line in explanation_lines(explain(TraceFile(tmp_path), subject)) if "fault" in line]
        assert told and all("cut link=A,R1" in line for line in told)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 100)))
def test_rounded_charges_keep_their_sum_and_their_zeros(shares):
    whole = whole_numbers(shares)
    assert abs(sum(whole) - sum(shares)) <= 0.5 + 1e-6
    assert all(abs(each - share) < 1 and (share or not each) for each, share in zip(whole, shares, strict=True))


def test_a_delay_in_windows_costs_no_more_than_its_length_allows_however_unlucky_they_are():
    keys = {"topology": "star", "hardware": "nv", "provision": "adaptive", "demands": [demand(fidelity=0.52, rate=3)]}
    assert [charges(under("delay seconds=0.00001", **keys, seed=seed, duration=6)) for seed in range(3)] == [[0]] * 3
