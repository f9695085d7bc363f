"""Packets of pairs for programs, and for the NetQASM requests that need them."""

from pathlib import Path

import pytest
from pytest import approx

import qnet
from qnet import ProgramError
from qnet.chaos.apps import misaligned_pairs
from tests.programs.netqasm.conftest import sdk  # noqa: F401
from tests.programs.netqasm.helpers import pair_app
from tests.programs.test_running import app

DISTIL = Path(__file__).parents[2] / "examples/distil"
TAKER = """
    import qnet

    async def main(node, peer, size=3, packets=2):
        got = []
        async with node.session(peer) as session:
            for _ in range(packets):
                halves = await session.packet(size, window=0.5)
                try:
                    got.append([[half.pair, await half.measure()] for half in halves])
                except qnet.QubitLost:
                    got.append("lost")
            return got, await (await session.pair()).measure()
"""
PEERS = {"alice.peer": "bob", "bob.peer": "alice"}


def test_distilling_from_packets_gives_what_theory_does_though_messages_are_lost():
    keys = {"formalism": "dm", "faults": ["drop probability=0.1"], "hardware.storage_t2": "none"}
    (result,) = qnet.run_app(DISTIL, inputs={"*.packets": 12}, **keys)["results"]
    good, bad = 0.8, 0.2 / 3
    assert result["alice"]["fidelity"] == approx((good**2 + bad**2) / ((good + bad) ** 2 + 4 * bad**2))


def test_both_ends_get_the_same_whole_packets_in_every_round_and_through_a_restart(tmp_path):
    folder = app(tmp_path / "app", alice=TAKER, bob=TAKER)
    faults = ["kill node=bob at=1.5 duration=0.3"]
    summary = qnet.run_app(
        folder, inputs=PEERS | {"*.packets": 4}, rounds=3, rate=4, faults=faults, out=tmp_path / "run"
    )
    assert all(each["alice"] == each["bob"] and len(each["bob"][0][3]) == 3 for each in summary["results"])
    assert len(summary["demands"]) == 2 and not summary["violations"] and not misaligned_pairs(tmp_path / "run")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": PEERS | {"bob.size": 2}}, "it asks for packets of 2, and this end for 3"),
        ({"inputs": PEERS | {"bob.packets": 0}}, "alice waits for a packet with bob; bob waits for a pair with alice"),
        ({"inputs": PEERS, "provision": "confidence"}, "cannot get pairs: .*adaptive"),
    ],
)
def test_packets_that_cannot_come_say_why(tmp_path, monkeypatch, keys, message):
    monkeypatch.setattr("qnet.programs.coordinator._DEADLOCK_GRACE", 0.01)
    with pytest.raises(ProgramError, match=message):
        qnet.run_app(app(tmp_path, alice=TAKER, bob=TAKER), **keys)


@pytest.mark.parametrize(("size", "asked"), [(3, "max_time=10**5"), (2, "min_fidelity_all_at_end=80, max_tries=2")])
def test_a_netqasm_request_with_a_limit_takes_a_packet(tmp_path, size, asked):
    body = "return [q.measure() for q in epr.{}_keep({}, {})], epr.{}_keep()[0].measure()"
    alice = body.format("create", size, asked, "create")
    bob = body.format("recv", size, asked if "fidelity" in asked else "", "recv")
    summary = qnet.run_app(pair_app(tmp_path, alice, bob), provision="adaptive", rounds=2)
    assert all(each["alice"] == each["bob"] for each in summary["results"])
    assert [demand["asked"]["packet_size"] for demand in summary["demands"]] == [1, size]
