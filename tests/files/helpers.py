import pytest

from qnet.errors import InputError
from qnet.files import load_scenario, load_topology

DEMAND = {"src": "A", "dst": "B", "fidelity": 0.6, "rate": 1}


def write(folder, name, text, encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def problems(source, overrides=None):
    with pytest.raises(InputError) as caught:
        load_scenario(source, overrides)
    return list(caught.value.problems)


def scenario(**keys):
    return load_scenario({"topology": "symmetric", **keys})


def with_notes(source):
    notes = []
    return load_topology(source, note=notes.append), "\n".join(notes)


def lengths(topology):
    return {(link.a, link.b): link.length_km for link in topology.links}
