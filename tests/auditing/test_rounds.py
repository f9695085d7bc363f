"""The auditor finds a node that acts outside its window or before it could know, in a tampered trace."""

import pytest
from msgspec.structs import replace

import qnet
from qnet.auditing.auditor import Auditor
from qnet.trace.file import TraceFile
from qnet.wire.codec import decode, encode
from qnet.wire.round_messages import ROUND_TYPES
from tests.helpers import demand, run, symmetric


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    summary = run(symmetric(demand(rate=5), hardware="nv", provision="adaptive", duration=3), folder)
    assert qnet.audit(folder)["demands"] == summary["demands"]
    trace = TraceFile(folder)
    return trace.header.scenario, list(trace)


def violations(sound, type_name, *, event=None, fate="", delay=0):
    """Every record of that type gets this fate and this much more delay, or is changed by `event`."""
    scenario, records = sound
    auditor = Auditor(scenario)
    for _, time, sender, receiver, name, _, takes, body in records:
        hit = name == type_name
        if hit and not receiver:
            body = encode(event(decode(name, body)))
        auditor.add([(0, time, sender, receiver, name, fate * hit, takes + delay * hit, body)])
    return {violation["kind"] for violation in auditor.violations}


def test_a_sound_trace_is_clean(sound):
    assert violations(sound, "ready") == set()


@pytest.mark.parametrize("type_name", sorted(ROUND_TYPES))
@pytest.mark.parametrize("change", [{"fate": "dropped"}, {"fate": "delayed", "delay": 50_000}], ids=["lost", "late"])
def test_a_node_that_acts_on_a_message_which_it_cannot_have(sound, type_name, change):
    assert violations(sound, type_name, **change) == {"too_early"}


def shifted(nanoseconds):
    return lambda event: replace(event, interval=tuple(time + nanoseconds for time in event.interval))


def test_a_swap_before_its_herald(sound):
    assert "too_early" in violations(sound, "swap", event=shifted(-1_500_000))


def test_a_link_that_is_recorded_before_it_has_heralded(sound):
    assert "too_early" in violations(sound, "entangle", event=shifted(2_000_000))


@pytest.mark.parametrize(
    "change",
    [shifted(10**9), shifted(-(10**9)), lambda e: replace(e, interval=None), lambda e: replace(e, op=0)],
    ids=["after", "before", "untimed", "operation"],
)
def test_an_operation_outside_its_window(sound, change):
    assert "outside_schedule" in violations(sound, "swap", event=change)
