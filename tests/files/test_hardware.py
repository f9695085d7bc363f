"""Profiles, the capabilities that follow from hardware, and what older formats mean by them."""

import json
from dataclasses import asdict, replace

import pytest

import qnet
from qnet.files import dump_scenario, load_topology, parse_fault
from qnet.model import PROFILES, LinkHardware
from tests.helpers import chain, demand, run

TABLE_I = (14.16, 20.84, 27.83, 33.98, 39.18, 45.60, 51.26, 57.73)


def rates(hardware, km):
    return [rate for _, rate in hardware.capabilities(km)]


@pytest.mark.parametrize(("profile", "db_per_km"), [("nv", 0.2), ("ideal", 0)])
def test_five_km_give_the_papers_table_and_longer_links_lose_what_their_fibre_does(profile, db_per_km):
    link = PROFILES[profile].link
    assert rates(link, 5) == pytest.approx(TABLE_I, rel=0.035)
    near, far = (rates(link, km)[0] * link.attempt_time(km) for km in (5, 105))
    assert far / near == pytest.approx(10 ** (-db_per_km * 50 / 10), rel=2e-3)


def test_double_click_needs_both_photons_and_modes_give_more_chances():
    link = LinkHardware(scheme="double-click", detection=0.4, visibility=0.9, loss_db_per_km=0.2)
    chance = (0.4 / 10) ** 2 / 2
    ((fidelity, rate),) = link.capabilities(100)
    assert (fidelity, rate * link.attempt_time(100)) == pytest.approx((0.95, chance), rel=1e-3)
    (rate,) = rates(replace(link, modes=1000), 100)
    assert rate * link.attempt_time(100) == pytest.approx(1 - (1 - chance) ** 1000, rel=1e-3)


@pytest.mark.parametrize("profile", ["nv-baseline", "ion-baseline"])
def test_dark_counts_take_over_on_a_long_link(profile):
    near, far = (PROFILES[profile].link.capabilities(km)[0][0] for km in (1, 500))
    assert near > 0.85 > 0.26 > far >= 0.25


def test_nv_2019_gives_about_what_its_experiment_measured():
    """Humphreys et al. had 0.81 at 6 pairs/s, and 0.60 at 39."""
    for alpha, fidelity, rate in ((0.05, 0.81, 6), (0.3, 0.60, 39)):
        ((got_fidelity, got_rate),) = replace(PROFILES["nv-2019"].link, bright_state=alpha).capabilities(0.002)
        assert (got_fidelity, got_rate) == (pytest.approx(fidelity, abs=0.05), pytest.approx(rate, rel=0.1))


def test_phase_noise_harms_only_single_click_and_a_second_photon_harms_both():
    def best(**keys):
        return LinkHardware(visibility=1, bright_state=1e-9, **keys).capabilities(1)[0][0]

    assert (best(phase_noise=15), best(phase_noise=15, scheme="double-click")) == (0.9832, 1)
    assert best(double_excitation=0.1) == best(double_excitation=0.1, scheme="double-click") == 0.905


@pytest.mark.parametrize("profile", ["nv-2019", "nv-baseline"])
def test_a_move_loses_what_its_two_gates_do(profile):
    node = PROFILES[profile].node
    kept = 1 - node.gate_error
    assert 1 - 0.75 * node.move_error == pytest.approx((1 + 2 * kept**3 + kept**2) / 4, abs=1e-3)


@pytest.mark.parametrize(
    ("profile", "move_error", "five_km"),
    [("nv-2019", 0.02, (0.8769, 14.27)), ("nv-baseline", 0.06, (0.8748, 3.201)), ("ion-baseline", 0, (0.9443, 76.84))],
)
def test_a_corrected_profile_stays_as_it_was_in_format_2(profile, move_error, five_km):
    own = chain("AB", length_km=5)
    own["nodes"][0]["hardware"] = own["links"][0]["hardware"] = profile
    for document in (own, chain("AB", length_km=5) | {"hardware": profile}):
        notes = []
        old = qnet.load_scenario(document | {"format": 2}, note=notes.append)
        node, link = old.topology.nodes[0].hardware, old.topology.links[0]
        assert (node.gate_noise, node.move_error, link.capabilities[0]) == ("joint", move_error, five_km)
        assert "write format = 3" in notes[0]
        assert qnet.load_scenario(dump_scenario(old)) == qnet.load_scenario(dump_scenario(old, version=2)) == old
        assert qnet.load_scenario(document).topology.nodes[0].hardware.gate_noise == "independent"


def losses(source, **keys):
    return [link.hardware.loss_db_per_km for link in qnet.load_scenario(source, keys).topology.links]


def test_each_file_means_the_profiles_of_its_own_format(tmp_path):
    network = chain("ABC", length_km=30)
    network["links"][1]["hardware"] = "ideal"
    assert losses(network) == losses(network | {"format": 2}) == [0.2, 0]
    assert losses(network | {"format": 1}) == losses({"format": 1, "topology": network}) == [0.03, 0.03]
    assert losses(network | {"format": 1}, **{"links.*.hardware": "nv"}) == [0.03, 0.03]
    assert losses(network | {"format": 1}, **{"hardware.loss_db_per_km": 0.17}) == [0.17, 0.03]
    (old := tmp_path / "old.json").write_text(json.dumps(network | {"format": 1}))
    assert losses({"topology": str(old)}) == [0.03, 0.03]
    assert losses({"topology": str(old), "hardware": "nv"}) == [0.2, 0.03]
    migrated = dump_scenario(qnet.load_scenario(old))
    assert migrated["format"] == 3
    assert qnet.load_scenario(migrated) == qnet.load_scenario(old)


def test_a_stored_run_does_not_change_when_its_profiles_do(tmp_path, monkeypatch):
    network = chain("ABC", length_km=3)
    network["nodes"][2]["hardware"] = network["links"][1]["hardware"] = "ion-projected"
    network["nodes"][0]["calibration"] = {"period": 2, "duration": 0.1, "drift_time": 90}
    scenario = qnet.load_scenario(network | {"demands": [demand()], "duration": 1})
    run(scenario, tmp_path)
    stored = json.loads((tmp_path / "scenario.json").read_text())["hardware"]
    assert stored.keys() >= (asdict(PROFILES["nv"].node) | asdict(PROFILES["nv"].link)).keys()
    for name in PROFILES:
        monkeypatch.setitem(PROFILES, name, PROFILES["ion-baseline"])
    assert qnet.load_scenario(tmp_path / "scenario.json") == scenario


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("degrade fidelity=0.9", "or node is missing"),
        ("degrade node=A link=A,B fidelity=0.9", "not both"),
        ("degrade node=A", "needs fidelity or memory"),
        ("degrade node=A rate=0.5", "belongs to a link"),
        ("degrade link=A,B memory=0.5", "belongs to a node"),
        ("degrade node=A memory=0.5", "never decay"),
        ("degrade node=controller fidelity=0.5", "no quantum hardware"),
    ],
)
def test_a_degrade_that_cannot_act_is_refused(spec, cause):
    with pytest.raises(qnet.InputError, match=cause):
        parse_fault(spec, load_topology(chain("AB", length_km=1), "ideal"))
