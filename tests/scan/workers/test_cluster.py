"""Scans on real `dask scheduler` and `dask worker` processes, all on 127.0.0.1.

The last tests take the cluster apart, so their order matters.
"""

import socket

import pytest

from tests.scan import toy
from tests.scan.workers import faults
from vbd_scan import Scanner, VbdError, scanner
from vbd_scan.datasets.sources import Source
from vbd_scan.workers import stream
from vbd_train.lab.speed.loopback import HOST
from vbd_train.lab.speed.timing import chunk_of

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
cluster = pytest.importorskip("vbd_scan.workers.cluster")


def small_chunks(monkeypatch):
    monkeypatch.setattr(stream, "MAX_CHUNK_FILES", 10)


def test_the_test_cluster_listens_on_loopback_only(dask):
    for process in (dask.scheduler, *dask.workers):
        sockets = psutil.Process(process.pid).net_connections()
        assert {each.laddr.ip for each in sockets} == {HOST}


def test_a_resumed_scan_on_a_cluster_leaves_what_a_local_one_does(here, scan, dask, monkeypatch):
    small_chunks(monkeypatch)
    files = toy.many(100) | {"cat/1.png": toy.FAINT, "bad.png": b""}
    places = ("--output", "out.jsonl", "--resume", "--overlays", "drawn", "--quarantine", "held")
    left = []
    for folder, where in (("local", ()), ("remote", ("--scheduler", dask.address))):
        monkeypatch.chdir(toy.write(here / folder, {f"in/{n}": data for n, data in files.items()}))
        assert scan("in/cat", *places[:3], "--bundle", "../bundle.zip", *where).code == 1
        assert scan("in", *places, "--bundle", "../bundle.zip", *where).code == 1
        left.append(toy.tree(here / folder))
        del left[-1]["held/vbd-quarantine.jsonl"]
    assert left[0] == left[1]
    assert len(toy.outcomes(left[1]["out.jsonl"].decode())) == len(files)


def test_tasks_carry_no_bundle_and_a_scan_leaves_nothing_on_the_workers(here, dask, monkeypatch):
    sizes, submit = [], cluster.ClusterPool.submit
    spy = lambda pool, chunk: sizes.append(len(chunk)) or submit(pool, chunk)  # noqa: E731
    monkeypatch.setattr(cluster.ClusterPool, "submit", spy)
    toy.write(here / "in", toy.many(20))
    heavy = toy.changed(toy.bundle(), {"m0.onnx": bytes(100_000)})
    with Scanner(heavy, scheduler=dask.address) as ready:
        assert len(list(ready.scan("in"))) == 20
    assert 0 < max(sizes) < 2000
    workers = [psutil.Process(worker.pid) for worker in dask.workers]
    toy.eventually(lambda: not any(worker.children() for worker in workers))


def test_a_crashing_decoder_costs_one_file_and_no_dask_worker(here, dask, monkeypatch):
    monkeypatch.setattr(scanner, "ScanJob", faults.FaultyJob)
    toy.write(here / "in", {"1.png": toy.POISONED, "2.png": faults.CRASH, "3.png": toy.CLEAN})
    with Scanner("bundle.zip", scheduler=dask.address) as ready:
        assert [v.verdict for v in ready.scan("in")] == ["poisoned", "error", "clean"]
    assert all(worker.poll() is None for worker in dask.workers)


def test_a_worker_that_cannot_see_the_files_is_the_clusters_fault(here, scan, dask, monkeypatch):
    toy.write(here / "in", toy.many(3))
    monkeypatch.setattr(stream, "current_folder", lambda: str(here / "not mounted there"))
    ran = scan("in", "--scheduler", dask.address)
    assert ran[:2] == (2, "") and "A worker cannot see in/eel/00000.png" in ran.err


def test_the_cost_of_a_task_is_measured(dask, monkeypatch):
    from vbd_train.lab.speed import tasks

    monkeypatch.setattr(tasks, "TASKS", 10)
    chunk = chunk_of([Source("a", "a", "a")], [])
    cost = tasks.time_tasks(dask.address, chunk)
    assert cost.task_bytes == len(chunk) and min(cost.client_seconds, cost.scheduler_seconds) > 0


def test_a_worker_killed_mid_scan_loses_and_doubles_nothing(here, dask, monkeypatch):
    small_chunks(monkeypatch)
    files = toy.many(400)
    toy.write(here / "in", files)
    found = []
    with Scanner("bundle.zip", scheduler=dask.address) as ready:
        for verdict in ready.scan("in"):
            found.append((verdict.path, verdict.verdict == "poisoned"))
            if len(found) == 100:
                dask.workers[0].kill()
    assert found == [(f"in/{name}", data == toy.POISONED) for name, data in files.items()]


def test_losing_the_last_worker_and_then_the_scheduler_are_clear_errors(here, dask, monkeypatch):
    small_chunks(monkeypatch)
    toy.write(here / "in", toy.many(400))
    with Scanner("bundle.zip", scheduler=dask.address) as first:
        second = Scanner("bundle.zip", scheduler=dask.address)
        scans = [first.scan("in"), second.scan("in")]
        for each in scans:
            next(each)
        for worker in dask.workers:
            worker.kill()
        monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 1)
        monkeypatch.setattr(cluster, "CENSUS_SECONDS", 0.2)
        with pytest.raises(VbdError, match="has no workers"):
            list(scans[0])
        with pytest.raises(VbdError, match="has no workers"):
            list(first.scan("in"))
        dask.scheduler.kill()
        with pytest.raises(VbdError, match="went away"):
            list(scans[1])


@pytest.mark.parametrize("listening", [False, True])
def test_an_absent_or_silent_scheduler_is_a_clear_error(here, scan, monkeypatch, listening):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    toy.write(here / "in", toy.many(1))
    with socket.socket() as reserved:
        reserved.bind((HOST, 0))
        if listening:
            reserved.listen()
        ran = scan("in", "--scheduler", f"tcp://{HOST}:{reserved.getsockname()[1]}")
    assert ran[:2] == (2, "") and "Error: No Dask scheduler answers" in ran.err


def test_tls_without_a_certificate_is_one_line(here, start):
    with socket.socket() as reserved:
        reserved.bind((HOST, 0))
        process = start("bundle.zip", "--scheduler", f"tls://{HOST}:{reserved.getsockname()[1]}")
        toy.eventually(lambda: process.poll() is not None)
    assert process.returncode == 2
    assert process.stderr.read().endswith("check the address and the TLS settings.\n")


@pytest.mark.parametrize("address", ["", ":8786", "tcp://", "nonsense://a", "tcp://a:b"])
def test_an_address_without_a_host_never_reaches_dask(monkeypatch, address):
    monkeypatch.setattr(cluster, "_Client", lambda *given, **options: pytest.fail("it was used"))
    with pytest.raises(VbdError, match="not a scheduler's address"), cluster.connect(address):
        pass
