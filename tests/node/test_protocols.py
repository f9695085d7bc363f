"""Each protocol between two real nodes, while chosen messages are lost, repeated or overtaken."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnet.model import Demand
from qnet.wire.messages import Listen, PairRequest, Reply
from qnet.wire.program_messages import HalfReady, QubitRequest, WantPairs
from tests.node.pump import INTACT, LOST, MISHAPS, Pump, nth, two_nodes

each_mishap = pytest.mark.parametrize("mishap", MISHAPS)


def struck(scenario, fate, seconds, programs=None):
    pump = Pump(scenario, fate, programs).run(seconds)
    assert fate.struck
    return pump


@each_mishap
@pytest.mark.parametrize(
    "type_name",
    ["register", "register_ack", "propose", "answer", "submit", "decision", "install", "install_ack", "commit"],
)
def test_a_demand_is_served_whatever_happens_to_one_message_that_sets_it_up(type_name, mishap):
    pump = struck(two_nodes(basis="Z"), nth(type_name, 0, MISHAPS[mishap]), 0.5)
    assert pump.delivered("A") == pump.delivered("B")
    assert len(pump.delivered("A")) >= 5


@each_mishap
@pytest.mark.parametrize("type_name", ["close", "withdraw"])
def test_a_demand_ends_everywhere_whatever_happens_to_one_message_that_ends_it(type_name, mishap):
    pump = struck(two_nodes(stop=0.3), nth(type_name, 0, MISHAPS[mishap]), 0.6)
    assert pump.delivered("A") == pump.delivered("B") != []
    assert pump.said["controller", "epoch"][-1].removed == ("d",)
    assert max(event.slot for node in "AB" for event in pump.said[node, "entangle"]) <= 30


@each_mishap
def test_with_fixed_slots_only_a_lost_handshake_costs_a_pair_and_only_its_own(mishap):
    scenario = two_nodes(basis="Z")
    clean = Pump(scenario).run(0.49).delivered("B")
    pump = struck(scenario, nth("link", 2, MISHAPS[mishap], sender="A"), 0.49)
    assert pump.delivered("A") == clean
    assert sorted(pump.delivered("B")) == (clean[:2] + clean[3:] if mishap == "lost" else clean)
    assert [event.cause for event in pump.said["B", "fail"]] == ["silence"] * (mishap == "lost")


@each_mishap
@pytest.mark.parametrize("number", [0, 1, 4])
@pytest.mark.parametrize("type_name", ["ready", "attempting", "round_report", "round_end"])
def test_a_window_goes_on_whatever_happens_to_one_message_of_a_round(type_name, number, mishap):
    scenario = two_nodes("adaptive", basis="Z", rate=150)
    pump = struck(scenario, nth(type_name, number, MISHAPS[mishap]), 0.4)
    at_a, at_b = pump.delivered("A"), pump.delivered("B")
    assert len(set(at_a) ^ set(at_b)) <= 1  # the run may end between the two
    assert len(at_a) >= 40


@each_mishap
@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize("type_name", ["confirm", "confirm_ack"])
@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_a_count_ends_with_the_same_pairs_whatever_happens_to_one_confirmation(provision, type_name, number, mishap):
    pump = struck(two_nodes(provision, basis="Z", pairs=3), nth(type_name, number, MISHAPS[mishap]), 0.6)
    assert pump.delivered("A") == pump.delivered("B")
    assert len(pump.delivered("A")) == 3
    assert pump.said["B", "status"][-1].status == "completed"


@pytest.mark.parametrize("order", ["AB", "BA"])
def test_a_count_outlasts_a_restart_of_both_ends(order):
    pump = Pump(two_nodes(basis="Z", pairs=6)).run(0.24)
    assert 0 < len(pump.delivered("B")) < 6
    pump.restart(order[0])
    pump.run(0.2402).restart(order[1])
    assert pump.run(1).delivered("A") == pump.delivered("B")
    assert len(pump.delivered("B")) == 6


class Program:
    """One end of a session. It asks for one pair after another, as the library in qnet.api does."""

    def __init__(self, node, pairs):
        self.node, self.pairs, self.halves = node, pairs, []

    def want(self, pump):
        got, last = len(self.halves), self.halves[-1].pair if self.halves else None
        pump.tell(f"@{self.node}", self.node, WantPairs("d", "s", min(self.pairs, got + 1), got, last))

    def __call__(self, pump, message):
        if isinstance(message, HalfReady):
            assert message.index == len(self.halves)
            self.halves.append(message)
            pump.tell(f"@{self.node}", self.node, QubitRequest("free", (message.qubit,)))
            self.want(pump)
        elif message.TYPE == "incoming":
            pump.tell("@B", "B", Reply("d", True))


def session(fate, pairs, provision="confidence"):
    alice, bob = Program("A", pairs), Program("B", pairs)
    pump = Pump(two_nodes(provision), fate, {"@A": alice, "@B": bob})
    pump.tell("@B", "B", Listen("s"))
    pump.tell("@A", "A", PairRequest("d", Demand("d", "A", "B", 0.9, 40.0, use="keep", hold=0.001), "s"))
    alice.want(pump), bob.want(pump)
    return pump, alice, bob


def ids(program):
    return [half.pair for half in program.halves]


@each_mishap
@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize("type_name", ["confirm", "confirm_ack", "link"])
def test_two_programs_get_the_same_pairs_whatever_happens_to_one_message(type_name, number, mishap):
    pump, alice, bob = session(fate := nth(type_name, number, MISHAPS[mishap]), 4)
    pump.run(0.5)
    assert fate.struck
    assert ids(alice) == ids(bob)
    assert [bool(half.qubit) for half in alice.halves + bob.halves] == [True] * 8


def test_two_programs_agree_though_every_offer_comes_after_the_next_pair():
    pump, alice, bob = session(lambda _, message: (0.04,) if "confirm" in message.TYPE else INTACT, 4)
    pump.run(3)
    assert ids(alice) == ids(bob)
    assert len(ids(bob)) == 4


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    st.integers(0, 2**16),
    st.sampled_from(["confidence", "adaptive"]),
    st.lists(st.tuples(st.sampled_from([0.0, 0.0003, 0.021, 0.12]), st.sampled_from("AB")), max_size=3),
)
def test_two_programs_get_the_same_pairs_through_any_mishaps_and_restarts(seed, provision, restarts):
    random = Random(seed)

    def fate(sender, message):
        harmed = pump.now < 6e8 and message.LAYER != "control" and random.random() < 0.2
        return random.choice(list(MISHAPS.values())) if harmed else INTACT

    pump, alice, bob = session(fate, 8, provision)
    time = 0.25
    for after, node in restarts:
        pump.run(time := time + after).restart(node)
        (alice if node == "A" else bob).want(pump)
    pump.run(1.3)
    assert ids(alice) == ids(bob)
    assert len(ids(bob)) == 8
    assert all(half.qubit for half in alice.halves + bob.halves * ("B" not in [node for _, node in restarts]))


def test_a_destination_that_restarts_before_the_answer_gives_its_program_a_lost_qubit():
    pump, alice, bob = session(lambda _, m: LOST if m.TYPE == "confirm_ack" and pump.now < 2e8 else INTACT, 2)
    pump.run(0.2).restart("B")
    assert (len(alice.halves), len(bob.halves)) == (1, 0)
    bob.want(pump)
    pump.run(0.6)
    assert ids(alice) == ids(bob)
    assert [bool(half.qubit) for half in bob.halves] == [False, True]
