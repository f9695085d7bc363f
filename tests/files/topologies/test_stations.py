"""Heralding stations that links share."""

import pytest

from qnet.files import load_scenario, load_topology
from qnet.files.topologies.formats.export import WRITERS, export_topology
from qnet.model.topology import Station
from tests.files.helpers import problems, write

NETWORK = 'nodes = ["A", "B"]\n[[links]]\na = "A"\nb = "B"\nstation = "{joined}"\n[[stations]]\n{station}'


def test_a_scenario_changes_a_station_or_adds_one(tmp_path):
    def stations(source, keys):
        return list(load_scenario(source, keys).topology.stations.values())

    own = write(tmp_path, "own.toml", NETWORK.format(joined="hub", station='name = "hub"'))
    assert (stations("hub", {}), stations(own, {})) == ([Station("hub", 2)], [Station("hub", 1)])
    for source in ("hub", own):
        for key in ("stations.hub.analysers", "stations.*.analysers"):
            assert stations(source, {key: 3}) == [Station("hub", 3)]
    assert stations("star", {"stations.s.analysers": 2, "links.*.station": "s"}) == [Station("s", 2)]
    assert len(load_scenario("hub", {'links."A,B".station': "none"}).topology.links_of("hub")) == 14


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_stations_survive_a_conversion(tmp_path, kind):
    hub = load_topology("hub")
    assert load_topology(write(tmp_path, f"hub.{kind}", export_topology(hub, kind, print))) == hub


@pytest.mark.parametrize(
    ("joined", "station", "problem"),
    [
        ("hbu", 'name = "hub"', ":5: links[0].station: there is no station 'hbu'"),
        ("hub", 'name = "hub"\nanalysers = 0', ":8: stations[0].analysers: must be at least 1"),
        ("hub", 'name = "hub"\nanalysers = 1.5', ":8: stations[0].analysers: must be a whole number"),
        ("A", 'name = "A"', ":7: stations[0].name: 'A' is taken by a node"),
        ("none", 'name = "hub"', ":7: stations[0].name: no link uses the station 'hub'"),
        ("hub", 'name = "hub"\n[[stations]]\nname = "hub"', ":9: stations[1].name: there is already a station"),
    ],
)
def test_a_bad_station_is_named_with_its_line(tmp_path, joined, station, problem):
    (found,) = problems(write(tmp_path, "net.toml", NETWORK.format(joined=joined, station=station)))
    assert problem in found
