"""Handing messages over without decoding them changes nothing."""

import pytest

import qnet
from qnet.chaos import with_random_faults
from qnet.trace.file import TraceFile
from qnet.wire.codec import FLAT_NAMES, decode, encode
from tests.helpers import deliveries, demand, run, symmetric

DEMANDS = demand(), demand("C", "D", fidelity=0.7, rate=0.3), demand("B", "C", rate=0.5, use="keep", pairs=3)
FLAT = set(FLAT_NAMES.values()) - {""}
RUNS = {
    "slots": {},
    "windows": {"provision": "adaptive"},
    "distributed": {"control": "distributed", "duration": 3, "faults": ["drop probability=0.1 at=1"]},
}


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
@pytest.mark.parametrize("seed", range(2))
def test_a_run_with_faults_is_the_same_when_everything_is_decoded(tmp_path, monkeypatch, provision, seed):
    scenario = qnet.load_scenario(symmetric(*DEMANDS, hardware="nv", provision=provision, duration=6))
    scenario = with_random_faults(scenario, seed, 5)
    untimed = {"wall_seconds": None, "startup_seconds": None}
    quick = run(scenario, tmp_path / "quick") | untimed
    monkeypatch.setattr("qnet.bus.broker.FLAT_NAMES", dict.fromkeys(FLAT_NAMES, ""))
    assert run(scenario, tmp_path / "decoded") | untimed == quick
    assert deliveries(tmp_path / "decoded") == deliveries(tmp_path / "quick") != []


def test_a_flat_type_decodes_to_what_was_encoded(tmp_path):
    bodies = []
    for name, keys in RUNS.items():
        qnet.run(symmetric(*DEMANDS, duration=12) | keys, out=tmp_path / name)
        bodies += [(name, body) for *_, name, _, _, body in TraceFile(tmp_path / name) if name in FLAT]
    assert {name for name, _ in bodies} >= FLAT - {"probe"}  # a probe needs a rare loss
    assert [encode(decode(name, body)) for name, body in bodies] == [body for _, body in bodies]
