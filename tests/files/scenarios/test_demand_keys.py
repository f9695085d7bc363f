"""What is derived from the declaration of a demand's keys."""

import math
import tomllib
from dataclasses import replace

import pytest

from qnet.errors import InputError
from qnet.files import dump_scenario, load_scenario
from qnet.model import Demand
from qnet.model.demand import DEMAND_KEYS, is_possible
from tests.docs.demand_tables import PAGE, rewritten

DEMAND = {"src": "A", "dst": "B", "fidelity": 0.6, "rate": 1}
EXAMPLES = {name: tomllib.loads(f"v = {key.example}")["v"] for name, key in DEMAND_KEYS.items() if key.example}
NUMBERS = [name for name, key in DEMAND_KEYS.items() if key.quantity not in ("text", "end node", "choice")]


def test_the_manual_has_the_declared_keys():
    page = PAGE.read_text(encoding="utf-8")
    assert page == rewritten(page), "run python -m tests.docs.demand_tables"


def test_a_table_a_csv_file_and_overrides_give_the_same_demand(tmp_path):
    terms = DEMAND | EXAMPLES
    (tmp_path / "d.csv").write_text(f"{','.join(terms)}\n{','.join(map(str, terms.values()))}\n")
    network = {"topology": "symmetric", "provision": "adaptive"}
    listed = load_scenario(network | {"demands": [terms]})
    assert listed.demands == (Demand("d0", **terms),)
    assert load_scenario(network | {"demands": str(tmp_path / "d.csv")}).demands == listed.demands
    overrides = {f"demands.0.{name}": value for name, value in EXAMPLES.items()}
    assert load_scenario(network | {"demands": [DEMAND]}, overrides).demands == listed.demands
    assert load_scenario(dump_scenario(listed)).demands == listed.demands


@pytest.mark.parametrize("name", NUMBERS)
def test_a_number_out_of_range_is_refused_in_a_file_and_in_a_message(name):
    sound = Demand("d", **DEMAND)
    assert is_possible(sound)
    for value in (min(0, DEMAND_KEYS[name].least) - 1, math.nan):
        assert not is_possible(replace(sound, **{name: value}))
        with pytest.raises(InputError, match=rf"demands\[0\].{name}: must be"):
            load_scenario({"topology": "symmetric", "demands": [DEMAND | {name: value}]})


def read(**terms):
    [demand] = load_scenario({"topology": "symmetric", "demands": [DEMAND | terms]}).demands
    return demand


def test_packets_set_the_count_and_the_rate():
    demand = read(rate=None, packet_size=3, packets=10, within=5)
    assert (demand.min_rate, demand.total_pairs) == (2, 30)
    assert read(packets=4) == read(pairs=4)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"pairs": 4, "packets": 2}, "not both"),
        ({"pairs": 4, "packet_size": 2}, "give the count as packets"),
        ({"packet_window": 1}, "needs a packet_size above 1"),
        ({"packet_window": 1, "packet_size": 0}, "at least 1"),
        ({"rate": None, "packets": 2, "packet_size": 2}, "packets together with within"),
    ],
)
def test_packet_keys_that_do_not_go_together(terms, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(**terms)
    assert len(caught.value.problems) == 1


def generated(**keys):
    return load_scenario({"topology": "symmetric", "duration": 400, "generate": {"fidelity": 0.6, **keys}}).demands


def test_generated_priorities_follow_their_list_and_change_nothing_else():
    plain, ranked = (generated(arrival_rate=2, lifetime=5, **more) for more in ({}, {"priority": [0, 0, 0, 1]}))
    assert [replace(demand, priority=0) for demand in ranked] == list(plain)
    assert sum(demand.priority for demand in ranked) / len(ranked) == pytest.approx(0.25, abs=0.05)


def test_generated_demands_may_end_at_a_count():
    demands = generated(arrival_rate=1, pairs=[10, 20], within=5)
    assert {(d.rate, d.min_rate, d.stop) for d in demands} == {(None, 2, None), (None, 4, None)}


def test_a_generated_load_counts_the_pairs_of_packets():
    demands = generated(load=60, packet_size=[1, 3], packet_window=0.5, packets=4, within=4)
    assert sum(d.min_rate * d.packet_size for d in demands) == 60
    forms = {(d.packet_size, d.packet_window, d.pairs, d.packets) for d in demands}
    assert forms == {(1, None, 4, None), (3, 0.5, None, 4)}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"within": 5}, "needs a count"),
        ({"within": 5, "pairs": 5, "rate": 1}, "not both"),
        ({"pairs": 5, "packet_size": [1, 2]}, "as packets"),
        ({"packet_size": [2, "x"], "packet_window": 1}, r"packet_size\[1\]: must be a number"),
    ],
)
def test_generated_keys_that_do_not_go_together(keys, cause):
    with pytest.raises(InputError, match=cause) as caught:
        generated(load=20, **keys)
    assert len(caught.value.problems) == 1


def test_a_resolved_scenario_still_knows_its_arrivals():
    keys = {"topology": "symmetric", "demands": [DEMAND], "warm_up": "0.5 min"}
    scenario = load_scenario(keys | {"generate": {"fidelity": 0.6, "arrival_rate": 1, "lifetime": 2}})
    assert scenario.arrivals == tuple(demand.id for demand in scenario.demands[1:]) != ()
    assert scenario.warm_up == 30 and load_scenario(dump_scenario(scenario)) == scenario
    notes = []
    assert load_scenario(keys | {"generate": {"fidelity": 0.6, "load": 1}}, note=notes.append).arrivals == ()
    assert "changes nothing" in notes[0]


def test_the_rate_may_be_max():
    assert read(rate="Max", pairs=5).unlimited and not read(rate="2 Hz").unlimited
    assert {demand.rate for demand in generated(arrival_rate=1, pairs=5, rate=["max", 1])} == {"max", 1}
    with pytest.raises(InputError, match="a number or max"):
        read(rate="most")
    with pytest.raises(InputError, match="adds up to no load"):
        generated(load=3, rate="max")
