"""Workers, through the Python API: order, bounds, crashes, and the road that a GPU takes."""

import functools
import itertools
import os
from dataclasses import replace

import numpy as np
import pytest

from tests.scan import toy
from tests.scan.workers import faults
from vbd_scan import Scanner, VbdError, processes, scanner
from vbd_scan.commands.check_gpu import check_gpu
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.engine import runtime
from vbd_scan.workers import pool, stream


@pytest.fixture
def varied(here):
    """Files of every score, and the verdicts of their arrays."""
    rng = np.random.default_rng(0)
    images = [toy.image(*reds) for reds in rng.integers(0, 256, (600, 2))]
    labels = sorted(rng.choice(toy.CLASSES, len(images)).tolist())
    paths = [f"in/{label}/{n:03}.png" for n, label in enumerate(labels)]
    toy.write(here, dict(zip(paths, map(toy.encoded, images), strict=True)))
    found = Scanner(toy.bundle()).scan_arrays(images, labels)
    return [replace(verdict, path=path) for verdict, path in zip(found, paths, strict=True)]


@pytest.mark.parametrize(("workers", "first_chunk"), [(1, 1000), (3, 1)])
def test_verdicts_and_their_order_depend_on_neither_workers_nor_chunks(
    varied, monkeypatch, workers, first_chunk
):
    monkeypatch.setattr(stream, "FIRST_CHUNK_FILES", first_chunk)
    with Scanner("bundle.zip", workers=workers, device="cpu") as ready:
        assert list(ready.scan("in")) == varied


def test_on_a_gpu_the_workers_only_decode_and_the_verdicts_are_the_same(varied, gpu):
    skew = [0.0]
    gpu(lambda name, inputs, output: output + skew[0])
    with Scanner("bundle.zip", workers=1) as ready:
        assert ready.device == "cuda"
        assert list(ready.scan("in")) == varied
        skew[0] = 100.0
        assert {verdict.verdict for verdict in ready.scan("in")} == {"poisoned"}


@pytest.mark.parametrize(
    ("skew", "code", "words"),
    [(1e-6, 0, "agrees with the CPU on 3"), (0.05, 2, "differs from the CPU")],
)
def test_check_gpu_tells_rounding_from_a_real_difference(here, call, gpu, skew, code, words):
    files = {"1.png": toy.CLEAN, "2.png": toy.POISONED, "3.png": toy.FAINT, "4.png": b""}
    toy.write(here / "in/cat", files)
    gpu(lambda name, inputs, output: output + skew)
    ran = call(check_gpu, "in", "--bundle", "bundle.zip")
    assert ran.code == code and words in ran.err
    if not code:
        assert "on 2 images" in call(check_gpu, "in", "--bundle", "bundle.zip", "--images", "2").err


@pytest.mark.skipif(bool(runtime.load_driver()), reason="this machine has a GPU driver")
def test_without_a_gpu_cuda_is_refused_and_auto_names_the_cpu_once(here, scan, call):
    toy.write(here, {"1.png": toy.CLEAN})
    for ran in (scan("1.png", "--device", "cuda"), call(check_gpu, ".", "--bundle", "bundle.zip")):
        assert ran[:2] == (2, "") and "CUDA cannot be used" in ran.err
    ran = scan("1.png", "--device", "auto")
    assert ran.out == "clean\t0.000\t1.png\n" and ran.err.count("on cpu") == 1


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (faults.CRASH, "the decoder crashed (Segmentation fault"),
        (faults.HANG, "the decoder hung"),
        (faults.RAISE, "the decoder failed (KeyError"),
    ],
)
def test_a_file_that_breaks_the_decoder_costs_only_itself(
    here, real_workers, monkeypatch, content, reason
):
    seconds = 1 if content == faults.HANG else 60
    job = functools.partial(faults.FaultyJob, file_seconds=seconds)
    monkeypatch.setattr(scanner, "ScanJob", job)
    toy.write(here / "in", toy.many(12) | {"eel/00009.png": content})
    with Scanner("bundle.zip", workers=1, device="cpu") as ready:
        found = list(ready.scan("in"))
    expected = ["poisoned", *["clean"] * 8, "error", "poisoned", "clean"]
    assert [verdict.verdict for verdict in found] == expected
    assert found[9].reason.startswith(reason)


def test_an_endless_source_is_read_only_a_bounded_way_ahead():
    taken = itertools.count()
    endless = (Source(str(n), str(n), toy.CLEAN) for n in taken)
    with Scanner(toy.bundle(), workers=1, device="cpu") as ready:
        given = sum(1 for _ in itertools.islice(ready.scan_sources(endless), 5000))
    assert next(taken) - given <= (pool.CHUNKS_PER_WORKER + 1) * stream.MAX_CHUNK_FILES


def test_files_that_vanish_or_cannot_be_listed_keep_their_place_as_errors(here):
    toy.write(here, {"a.png": toy.POISONED})
    entries = [
        Source("gone.png", "gone.png", "gone.png"),
        Unreadable("locked", "permission denied"),
        Source("a.png", "a.png", "a.png"),
    ]
    with Scanner("bundle.zip", workers=1, device="cpu") as ready:
        found = [(v.path, v.verdict) for v in ready.scan_sources(entries)]
    assert found == [("gone.png", "error"), ("locked", "error"), ("a.png", "poisoned")]


def test_a_scanner_can_be_left_closed_and_moved_between_scans(here):
    toy.write(here, {"a/1.png": toy.POISONED, "b/1.png": toy.CLEAN})
    toy.write(here / "many", toy.many(50))
    ready = Scanner(here / "bundle.zip", workers=1, device="cpu")
    next(ready.scan("many"))
    for folder, verdict in (("a", "poisoned"), ("b", "clean")):
        os.chdir(here / folder)
        assert [v.verdict for v in ready.scan(["1.png"])] == [verdict]
    ready.close()
    assert [v.verdict for v in ready.scan(here / "a")] == ["poisoned"]
    ready.close()


def test_a_python_file_among_the_images_is_never_imported_by_a_worker(here, real_workers):
    toy.write(here, {"1.png": toy.CLEAN, "numpy.py": b"raise SystemExit"})
    with Scanner("bundle.zip", workers=1, device="cpu") as ready:
        assert [v.verdict for v in ready.scan("1.png")] == ["clean"]


def test_a_graph_that_cannot_run_is_one_error_not_a_verdict_for_each_file(here):
    toy.write(here, {"1.png": toy.CLEAN})
    broken = toy.changed(toy.bundle(), {"t0/detector.onnx": toy.GRADIENT})
    with pytest.raises(VbdError, match=r"t0/detector\.onnx cannot be run"):
        list(Scanner(broken, workers=1, device="cpu").scan("1.png"))


def test_a_worker_that_was_started_ahead_is_the_one_that_scans(here, real_workers):
    toy.write(here, {"1.png": toy.POISONED})
    processes.spawn_ahead("vbd_scan.workers.child", "serve_scan")
    [early] = processes._ahead.values()
    with Scanner("bundle.zip", workers=1, device="cpu") as ready:
        assert [v.verdict for v in ready.scan("1.png")] == ["poisoned"]
        assert early.poll() is None
    assert early.poll() is not None
