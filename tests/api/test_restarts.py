"""What an application tells a node that has restarted."""

import asyncio
from pathlib import Path

import pytest

import qnet
from tests.api.helpers import asynchronous


@pytest.mark.parametrize("restarted", ["A", "B", "AB"])
@asynchronous
async def test_without_a_controller_a_stream_outlasts_restarts_of_its_ends(restarted):
    faults = [f"kill node={node} at=1 duration=0.1" for node in restarted]
    keys = {"hardware": "ideal", "control": "distributed", "faults": faults}
    async with qnet.Emulation("star", in_process=True, listen=False, **keys) as network:
        ends = await asyncio.gather(network.accept("B"), network.request("A", "B", fidelity=0.55, rate=2))
        await network.advance(2)
        before = [end.delivered for end in ends]
        await network.request("C", "B", fidelity=0.55, rate=2)  # B takes these pairs itself, as nobody listens
        await network.advance(4)
        assert all(end.delivered > count for end, count in zip(ends, before, strict=True))
        assert (await network.summary())["violations"] == []


def test_without_a_controller_a_session_outlasts_a_restart_of_both_ends():
    faults = [f"kill node={node} at=0.3 duration=0.01" for node in ("alice", "bob")]
    app = Path(__file__).parents[2] / "examples" / "chsh"
    summary = qnet.run_app(app, inputs={"*.pairs": 10}, control="distributed", faults=faults, listen=False)
    assert summary["violations"] == [] and len(summary["faults"]) == 2
