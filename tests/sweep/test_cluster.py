import os
import sys
from functools import partial

import pytest

from qnet import InputError, RunError
from qnet.sweep.cluster import connect, run_on_cluster
from tests.sweep.helpers import small, untimed


@pytest.fixture(scope="module")
def address():
    distributed = pytest.importorskip("distributed")
    import dask

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # The scheduler serves its health page over HTTP even without a dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # By default, LocalCluster gives a worker up for good if it is absent 15 s after a death, as in a slow restart.
    patient = {"distributed.deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0, **patient}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **options) as cluster,
    ):
        yield cluster.scheduler_address


def test_a_cluster_gives_the_same_bytes_as_local_cores(address, planned, emulated, tmp_path):
    small(tmp_path / "plan", dask=address)
    assert untimed(tmp_path / "plan") == untimed(planned.folder)
    small(tmp_path / "run", vary={"hardware": ["ideal", "nv"]}, emulate=True, dask=address)
    assert untimed(tmp_path / "run") == untimed(emulated.folder)


def test_apps_on_the_threads_of_one_worker_do_not_meet(address, tmp_path):
    (tmp_path / "app").mkdir()
    for role in ("alice", "bob"):
        (tmp_path / "app" / f"app_{role}.py").write_text(
            "import os, random\nasync def main(node):\n  await node.sleep(1)\n  return [random.random(), os.getpid()]"
        )
    local, remote = (
        [row["result"] for row in small(tmp_path / name, tmp_path / "app", {}, seeds=2, **options).rounds()]
        for name, options in (("local", {"jobs": 1}), ("remote", {"dask": address}))
    )
    assert [number for number, _ in remote] == [number for number, _ in local] and len(local) == 4
    with connect(address, print) as client:
        assert {pid for _, pid in remote}.isdisjoint(client.run(os.getpid).values())


def test_workers_with_another_qnet_are_refused(address, tmp_path, monkeypatch):
    monkeypatch.setattr("qnet.sweep.cluster.version", lambda: "0.0.1")
    with pytest.raises(RunError, match=r"has qnet 0\.1\.\d{8}\+g.*; every worker needs qnet 0\.0\.1"):
        small(tmp_path, dask=address)


def test_a_dead_worker_fails_only_the_point_that_kills_it(address):
    # The killer goes first: Dask takes 30 s to give up on fetching a result from a worker that has just died.
    calls = [partial(os._exit, 1), partial(dict, n=1), partial(dict, n=2), partial(int, "x")]
    with connect(address, print) as client:
        outcomes = dict(run_on_cluster(enumerate(calls), client))
    assert [outcomes[1], outcomes[2]] == [{"n": 1}, {"n": 2}]
    assert outcomes[0] == {"status": "failed", "error": "its worker died"}
    assert outcomes[3]["error"].startswith("ValueError")


def test_a_row_counts_although_its_worker_has_died_since(address, monkeypatch):
    with connect(address, print) as client:
        gather = client.gather

        def gather_and_lose(*arguments, **options):
            rows = gather(*arguments, **options)
            monkeypatch.setattr("distributed.Future.status", "lost")
            return rows

        monkeypatch.setattr(client, "gather", gather_and_lose)
        assert list(run_on_cluster(enumerate([partial(dict, n=0)]), client)) == [(0, {"n": 0})]


def test_without_the_extra_it_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'distributed>="):
        small(tmp_path / "out", dask="")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("malformed", ["", "8786", "tcp://127.0.0.1:x"])
def test_a_malformed_address_is_bad_input(tmp_path, malformed):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="an address looks like"):
        small(tmp_path, dask=malformed)
