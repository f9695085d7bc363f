"""A shared station refuses the links that it has no analyser for, whatever the schedule says."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnet
from qnet.controller.core import ControllerCore
from qnet.files import load_topology
from qnet.physics.analysers import Analysers
from qnet.wire.messages import Register
from qnet.wire.operations import Claim
from tests.helpers import demand


def network(analysers):
    links = [{"a": a, "b": b, "length_km": 5, "station": "hub"} for a, b in ("AB", "CD", "EF")]
    nodes = [{"name": name} for name in "ABCDEF"]
    return {"nodes": nodes, "links": links, "stations": [{"name": "hub", "analysers": analysers}]}


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 3), st.lists(st.tuples(st.integers(0, 20), st.integers(1, 8)), max_size=12))
def test_a_claim_is_granted_just_when_an_analyser_is_free_for_all_of_it(count, spans):
    analysers, used = Analysers(load_topology(network(count))), [0] * 30
    for pair, (start, length) in enumerate(spans):
        free = max(used[start : start + length]) < count
        assert analysers.grant("A", Claim("d", pair, 0, "B", start, start + length)) == free
        for time in range(start, start + length * free):
            used[time] += 1


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_a_controller_that_does_not_know_of_the_station_gets_only_what_one_analyser_can_do(monkeypatch, provision):
    receive = ControllerCore.receive

    def without_stations(core, sender, message, now):
        if isinstance(message, Register):
            message.links = tuple(replace(link, station=None) for link in message.links)
        receive(core, sender, message, now)

    demands = [demand(a, b, rate=40) for a, b in ("AB", "CD", "EF")]
    scenario = {"topology": network(1), "hardware": "ideal", "provision": provision, "duration": 3, "demands": demands}
    monkeypatch.setattr(ControllerCore, "receive", without_stations)
    got = qnet.run(scenario)["demands"]
    fastest = max(rate for _, rate in load_topology(network(1)).links[0].capabilities)
    assert sum(each["failures"].get("no_analyser", 0) for each in got) > 10
    assert 40 < sum(each["delivered"] for each in got) <= 2 * fastest * 1.1
