"""Verdicts on promises, and the intervals that they rest on."""

from math import comb
from random import Random

import pytest

import qnet
from qnet.auditing.intervals import Spacing
from qnet.auditing.tally import Tally
from qnet.auditing.verdict import verdicts
from qnet.model import Demand
from qnet.report.content import content
from qnet.trace.file import TraceFile, TraceWriter
from tests.helpers import demand, run
from tests.trace.runs import command


def star(terms, **keys):
    return run({"topology": "star", "hardware": "ideal", "duration": 10, "demands": [terms], **keys}, listen=False)


@pytest.mark.parametrize(
    ("terms", "faults", "rate", "jitter", "overall"),
    [
        (demand(rate=8), [], "kept", "kept", "kept"),
        (demand(rate=0.3), [], "undecided", "undecided", "undecided"),
        (demand(rate=8), ["kill node=R1 at=4 duration=1"], "broken", "broken", "broken"),
        (demand(rate=8), ["cut link=A,R1 at=8"], "broken", "kept", "broken"),
        (demand(rate=None, pairs=40, within=5), [], "kept", "kept", "kept"),
        (demand(rate=None, pairs=40, within=5), ["kill node=R1 at=4 duration=1"], "broken", "undecided", "broken"),
        (demand(fidelity=0.9999), [], None, None, None),
    ],
)
def test_a_verdict_on_each_promise(terms, faults, rate, jitter, overall):
    (got,) = star(terms, faults=faults)["demands"]
    assert (got["verdicts"]["rate"], got["verdicts"]["jitter"], got["verdict"]) == (rate, jitter, overall)


def test_noise_that_the_ends_do_not_know_of_breaks_the_fidelity_although_they_expect_it_kept():
    @qnet.plugin("device", "dephasing")
    class Dephasing(qnet.EmulatedDevice):
        def entangle(self, instance, step, setting):
            heralded = super().entangle(instance, step, setting)
            self.apply(step.qubits[1], self.random.choice("IZ"))
            return heralded

    (got,) = star(demand(rate=8, fidelity=0.6), hardware={"base": "ideal", "device": "dephasing"})["demands"]
    assert got["fidelity"]["expected"] >= 0.6 > got["fidelity"]["high"]
    assert (got["verdicts"]["fidelity"], got["verdict"]) == ("broken", "broken")


def test_in_windows_the_expected_fidelity_is_what_many_pairs_measure():
    nodes = [{"name": name} for name in "ARB"]
    links = [{"a": a, "b": "R", "length_km": 1, "capabilities": [[0.99, 1000]]} for a in "AB"]
    hardware = {"base": "nv", "storage_t2": 0.01, "comm_t2": 0.01}
    keys = {"nodes": nodes, "links": links, "hardware": hardware, "provision": "adaptive", "duration": 9}
    fidelity = run(keys | {"demands": [demand(rate=60)]}, listen=False)["demands"][0]["fidelity"]
    assert fidelity["promised"] < fidelity["low"] < fidelity["expected"] < fidelity["high"] < 0.95


@pytest.mark.parametrize(("pairs", "promised"), [(7, 0.996), (28, 0.996), (28, 0.9), (200, 0.55)])
def test_chance_breaks_at_most_one_kept_promise_of_fidelity_in_a_thousand(pairs, promised):
    def is_broken(good):
        tally = Tally(Demand("d", "A", "B", promised, 1), 0, promised_fidelity=promised, checked=pairs, good=good)
        return verdicts(tally, 0, {}, cut_short=False)["verdicts"]["fidelity"] == "broken"

    chances = [comb(pairs, n) * promised**n * (1 - promised) ** (pairs - n) for n in range(pairs + 1)]
    failing = sum(map(is_broken, range(pairs + 1)))
    assert sum(chances[:failing]) < 0.001 <= sum(chances[: failing + 1])


def test_an_interrupted_run_claims_nothing_about_what_it_did_not_see(tmp_path, capsys):
    scenario = {"topology": "star", "hardware": "ideal", "duration": 20, "demands": [demand(rate=8)]}
    whole = qnet.run(scenario, faults=["cut link=A,R1 at=12 duration=1"], out=tmp_path / "whole", listen=False)
    assert whole["complete"] and whole["faults"][0]["time_to_recover"] < 3
    trace = TraceFile(tmp_path / "whole")
    writer = TraceWriter(tmp_path / "trace.qnet", trace.header)
    for _, *record in (record for record in trace if record[1] <= 12.5e9):
        writer.write(*record)
    writer.flush()
    writer.close()

    summary, shown = qnet.audit(tmp_path), content(TraceFile(tmp_path))["summary"]
    assert summary["demands"][0]["verdict"] != "kept" and summary["faults"][0]["ended"] is None
    assert not shown["complete"] and "interrupted at 12.5 s" in shown["error"] == summary["error"]
    _, output, _ = command(capsys, "trace", tmp_path, "--audit")
    assert "was interrupted" in output and "not seen" in output and "never" not in output


def spaced(times):
    spacing = Spacing()
    for time in times:
        spacing.add(time)
    return spacing


def test_no_pair_bounds_the_rate_by_how_long_the_demand_waited():
    assert Spacing().rate_interval(0, 10) == (0, pytest.approx(0.369, abs=0.001))
    assert Spacing().rate_interval(0, 0) is None


def test_the_intervals_of_rate_and_jitter_cover_the_truth():
    """Instances every 0.1 s that succeed half of the time give 5 pairs/s and a jitter of 0.02 s²."""
    random, covered = Random(1), [0, 0]
    for _ in range(200):
        spacing = spaced(instance / 10 for instance in range(600) if random.random() < 0.5)
        rate = (spacing.count - 1) / (spacing.last - spacing.first)
        for index, (low, high) in enumerate((spacing.rate_interval(rate, 60), spacing.variance_interval())):
            covered[index] += low <= (5, 0.02)[index] <= high
    assert all(176 <= count <= 197 for count in covered), covered


@pytest.mark.parametrize(("pairs", "limits"), [(1, (0.0253, 5.572)), (6, (1.623 / 5, 11.668 / 5))])
def test_a_few_pairs_give_the_rate_poisson_limits(pairs, limits):
    spacing = spaced(range(pairs))
    assert (spacing.rate_interval(1, 60), spacing.variance_interval()) == (pytest.approx(limits, abs=0.015), None)
